"""Passing notices on. Every service compares its own with the coordinator's and the holders'."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress

from fedspn.base.errors import FedSpnError
from fedspn.base.trust.identity import ServiceRole
from fedspn.v1 import notice_pb2 as pb
from services.common.inbound import Call
from services.common.logs import log
from services.common.outbound import Remote, Remotes, outcome
from services.common.trust import Trust

SERVICE = pb.DESCRIPTOR.services_by_name["NoticeService"]
_CALL_SECONDS = 5
_PERIOD_SECONDS = {"gateway": 5, "relay": 5, "coordinator": 30, "party": 30, "data-only": 300}
"""A change is passed on at once. This catches up with those that missed it, or cannot be called."""
_AT_ONCE = 500


class Gossip:
    def __init__(self, trust: Trust, remotes: Remotes) -> None:
        self._trust, self._remotes, self._notices = trust, remotes, trust.notices
        self.on_change: list[Callable[[], None]] = []
        """These block, and run before a notice counts as received."""
        self._handled, self._handling = -1, asyncio.Lock()

    async def exchange_notices(
        self, request: pb.ExchangeNoticesRequest, call: Call
    ) -> pb.ExchangeNoticesResponse:
        notices, before = self._notices, len(self._notices.known)
        notices.take(request.notices, self._trust.roster)
        await self._settle()
        if len(notices.known) > before and self._trust.me.role == "gateway":
            await self.spread()  # it has no disk
        theirs = set(request.known)
        return pb.ExchangeNoticesResponse(
            notices=[n for key, n in notices.current().items() if key not in theirs][:_AT_ONCE],
            wanted=theirs - notices.known.keys(),
        )

    async def _settle(self) -> None:
        async with self._handling:
            if (count := len(self._notices.known)) != self._handled:
                for work in (*self.on_change, self._notices.save):
                    await asyncio.to_thread(work)
                self._handled = count

    async def _exchange(self, remote: Remote) -> None:
        """Raises unless the other service ends up with all that is known here."""
        own, wanted = self._notices.current(), list[bytes]()
        for _ in range(2 + len(own) // _AT_ONCE):
            given = [own[key] for key in wanted if key in own][:_AT_ONCE]
            request = pb.ExchangeNoticesRequest(known=own, notices=given)
            response = await remote.call(request, pb.ExchangeNoticesResponse, _CALL_SECONDS)
            self._notices.take(response.notices, self._trust.roster)
            if not (wanted := list(response.wanted)):
                return
        raise FedSpnError(f"{remote.link} does not accept a notice; compare roster fingerprints")

    async def spread(self, *, widely: bool = False) -> dict[tuple[str, ServiceRole], str | None]:
        """For each service that was tried: why it failed, or None."""
        roster, me = self._trust.roster, self._trust.me
        services: list[tuple[str, ServiceRole]] = [(roster.coordinator, "coordinator")]
        services += ((name, "party") for name in (roster.parties if widely else roster.holders))
        services += ((name, "gateway") for name in roster.running("gateway") if widely)
        services = [service for service in services if service != (me.member, me.role)]
        work = (outcome(self._exchange(self._remotes.to(*service))) for service in services)
        errors = await asyncio.gather(*work)
        return {s: str(error) if error else None for s, error in zip(services, errors, strict=True)}

    async def run(self) -> None:
        trust, due, spread = self._trust, 0.0, len(self._notices.known)
        while True:
            self._notices.read_state(trust.roster)
            for problem in self._notices.read_configured(trust.roster):
                log.error(problem)
            with suppress(OSError):  # a full disk is tried again, and other calls report it
                await self._settle()
            changed = len(self._notices.known) != spread
            if changed or time.monotonic() > due:
                spread = len(self._notices.known)
                errors = await self.spread(widely=changed and trust.me.role == "coordinator")
                period = _PERIOD_SECONDS["data-only" if trust.data_only else trust.me.role]
                due = time.monotonic() + (_CALL_SECONDS if all(errors.values()) else period)
            await asyncio.sleep(0.5)
