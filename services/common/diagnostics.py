"""The service behind `fedspn doctor`, and the probe that it and the command both use."""

import asyncio
import os
import time
from collections.abc import Awaitable, Callable
from importlib.metadata import version

from fedspn.base.errors import FedSpnError, OverloadedError
from fedspn.v1 import diagnostic_pb2 as pb
from services.common.inbound import Call
from services.common.outbound import Remote, Remotes
from services.common.trust import Trust

SERVICE = pb.DESCRIPTOR.services_by_name["DiagnosticService"]
DIAGNOSIS_SECONDS = 600
_PROBE_BYTES = 3 << 20
_PROBE_SECONDS = 10
_LARGE_PROBE_SECONDS = 60
_MOST_WAITING = 4


async def probe(source: str, remote: Remote) -> pb.LinkReport:
    link = remote.link
    target = link.member if link.role == "party" else f"{link.member}/{link.role}"
    report, trips = pb.LinkReport(source=source, target=target), []
    try:
        for _ in range(4):  # the first also pays for the handshake
            sent, started = time.time(), time.perf_counter()
            facts = await remote.call(pb.EchoRequest(), pb.EchoResponse, _PROBE_SECONDS)
            trip = time.perf_counter() - started
            trips.append((trip, facts.time - sent - trip / 2))
        report.round_trip_seconds, report.clock_offset_seconds = min(trips)
        report.facts.CopyFrom(facts)
        request, started = pb.EchoRequest(payload=os.urandom(_PROBE_BYTES)), time.perf_counter()
        echoed = await remote.call(request, pb.EchoResponse, _LARGE_PROBE_SECONDS)
        report.bytes_per_second = 2 * _PROBE_BYTES / (time.perf_counter() - started)
        if echoed.payload != request.payload:
            report.error = "the payload came back changed"
    except FedSpnError as error:
        large = "small messages pass but large ones do not; check the MTU and proxy limits: "
        report.error = large * report.HasField("facts") + str(error)
    return report


class Diagnostics:
    """`more` adds what only this kind of service can find out."""

    def __init__(
        self,
        trust: Trust,
        remotes: Remotes,
        more: Callable[[pb.DiagnoseResponse], Awaitable[None]] | None = None,
    ) -> None:
        self._trust, self._remotes, self._more = trust, remotes, more
        self._version = version("fedspn")
        self._turn, self._waiting = asyncio.Lock(), 0

    async def echo(self, request: pb.EchoRequest, call: Call) -> pb.EchoResponse:
        return pb.EchoResponse(
            payload=request.payload,
            version=self._version,
            roster=self._trust.roster.fingerprint,
            time=time.time(),
            certificate_expiry=int(self._trust.expiry()),
        )

    async def diagnose(self, request: pb.DiagnoseRequest, call: Call) -> pb.DiagnoseResponse:
        if self._waiting >= _MOST_WAITING:
            raise OverloadedError(f"{self._trust.label} is busy with other diagnoses")
        me, response = self._trust.me, pb.DiagnoseResponse()
        source = me.member if me.role == "party" else str(me)
        self._waiting += 1
        try:
            async with self._turn:  # one link at a time, so that they do not slow each other
                for name in self._trust.roster.parties:
                    if name != source:
                        response.links.append(await probe(source, self._remotes.party(name)))
                if self._more:
                    await self._more(response)
        finally:
            self._waiting -= 1
        return response
