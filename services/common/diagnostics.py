"""The service behind `fedspn doctor`, and the probe that it and the command both use."""

import asyncio
import os
import time
from collections.abc import Awaitable, Callable, Iterable
from importlib.metadata import version

from fedspn.base.errors import FedSpnError, OverloadedError
from fedspn.base.trust.roster import Roster
from fedspn.v1 import diagnostic_pb2 as pb
from services.common.interceptors import Call
from services.common.rpc_client import Remote, ask_each
from services.common.runtime import Runtime

SERVICE = pb.DESCRIPTOR.services_by_name["DiagnosticService"]
DIAGNOSIS_SECONDS = 600
_PROBE_BYTES, _DATA_ONLY_PROBE_BYTES = 3 << 20, 1 << 18
_DATA_ONLY_AT_ONCE = 32
_PROBE_SECONDS = 10
_LARGE_PROBE_SECONDS = 60
_MOST_WAITING = 4


async def in_turn(
    roster: Roster, names: Iterable[str], work: Callable[[str], Awaitable[None]]
) -> None:
    """Run `work` for each name: holders one at a time, to measure their speed, then the other sites
    several at once.
    """
    names = list(names)
    for name in (name for name in names if name in roster.holders):
        await work(name)
    room = asyncio.Semaphore(_DATA_ONLY_AT_ONCE)

    async def when_free(name: str) -> None:
        async with room:
            await work(name)

    await asyncio.gather(*(when_free(name) for name in names if name not in roster.holders))


async def probe(source: str, remote: Remote, size: int = _PROBE_BYTES) -> pb.LinkReport:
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
        request, started = pb.EchoRequest(payload=os.urandom(size)), time.perf_counter()
        echoed = await remote.call(request, pb.EchoResponse, _LARGE_PROBE_SECONDS)
        report.bytes_per_second = 2 * size / (time.perf_counter() - started)
        if echoed.payload != request.payload:
            report.error = "the payload came back changed"
    except FedSpnError as error:
        report.error = str(error)
        if report.HasField("facts"):
            hint = "small messages pass but large ones do not; check the MTU and proxy limits"
            report.error = f"{hint}: {error}"
    return report


class Diagnostics:
    """`more` adds what only this kind of service can find out."""

    def __init__(
        self,
        runtime: Runtime,
        more: Callable[[pb.DiagnoseResponse], Awaitable[None]] | None = None,
    ) -> None:
        self._trust, self._remotes, self._more = runtime.trust, runtime.remotes, more
        self._storage = runtime.storage
        self._version = version("fedspn")
        self._turn, self._waiting = asyncio.Lock(), 0
        self._reaching = asyncio.Semaphore(_MOST_WAITING)

    async def echo(self, request: pb.EchoRequest, call: Call) -> pb.EchoResponse:
        return pb.EchoResponse(
            payload=request.payload,
            version=self._version,
            roster=self._trust.roster.fingerprint,
            storage_problem=await self._storage.report(),
            time=time.time(),
            certificate_expiry=int(self._trust.expiry()),
            warnings=self._trust.local_warnings(),
        )

    async def reach(self, request: pb.ReachRequest, call: Call) -> pb.ReachResponse:
        echo, party = pb.EchoRequest(), self._remotes.party
        async with self._reaching:
            answers, failures = await ask_each(
                self._trust.roster.holders,
                lambda name: party(name).call(echo, pb.EchoResponse, _PROBE_SECONDS),
            )
        unfit = {
            name: each.storage_problem for name, each in answers.items() if each.storage_problem
        }
        return pb.ReachResponse(
            failures={name: str(error) for name, error in failures.items()} | unfit
        )

    async def diagnose(self, request: pb.DiagnoseRequest, call: Call) -> pb.DiagnoseResponse:
        if self._waiting >= _MOST_WAITING:
            raise OverloadedError(f"{self._trust.label} is busy with other diagnoses")
        me, response = self._trust.me, pb.DiagnoseResponse()
        source = me.member if me.role == "party" else str(me)
        roster = self._trust.roster
        names = {*roster.holders} - {source}
        if me.role == "coordinator":  # a site is told about itself, and not about all the others
            names |= {call.caller.member} if call.caller.role == "party" else {*roster.parties}

        async def test(name: str) -> None:
            small = self._trust.data_only or name not in roster.holders
            size = _DATA_ONLY_PROBE_BYTES if small else _PROBE_BYTES
            response.links.append(await probe(source, self._remotes.party(name), size))

        self._waiting += 1
        try:
            async with self._turn:
                if problem := await self._storage.report(thorough=True):
                    response.problems.append(problem)
                await in_turn(roster, sorted(names), test)
                if self._more:
                    await self._more(response)
        finally:
            self._waiting -= 1
        return response
