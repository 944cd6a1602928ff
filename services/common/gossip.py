"""Passing notices on. Every service compares its own with the coordinator's and the holders'."""

import asyncio
import time
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress

from fedspn.base.errors import FedSpnError
from fedspn.base.trust.identity import ServiceRole
from fedspn.base.trust.revocation import notice_id
from fedspn.base.wire.links import Link
from fedspn.v1 import notice_pb2 as pb
from services.common.interceptors import Call
from services.common.logs import log
from services.common.rpc_client import Remote, Remotes, outcome
from services.common.storage_errors import STORAGE_ERRORS
from services.common.trust import Trust

SERVICE = pb.DESCRIPTOR.services_by_name["NoticeService"]
_CALL_SECONDS = 5
_PERIOD_SECONDS = {"gateway": 5, "relay": 5, "coordinator": 30, "party": 30, "data-only": 300}
"""A change is passed on at once. This catches up with those that missed it, or cannot be called."""
_AT_ONCE = 500
_MOST_CALLS = 200
"""In one exchange, so that no service can keep another in it for ever."""


def _first_batch(notices: Iterable[pb.Notice]) -> list[pb.Notice]:
    """Revocation lists go first, so that no withdrawal by a revoked key gets in ahead of them."""
    return sorted(notices, key=lambda notice: notice.HasField("withdrawal"))[:_AT_ONCE]


class Gossip:
    def __init__(self, trust: Trust, remotes: Remotes) -> None:
        self._trust, self._remotes, self._notices = trust, remotes, trust.notices
        self.on_change: list[Callable[[], None]] = []
        """These block, and run before a notice counts as received."""
        self._handled, self._handling = -1, asyncio.Lock()
        self._refused: dict[Link, set[bytes]] = {}
        """By link: the notices that the other service did not accept, when it was last asked."""

    async def exchange_notices(
        self, request: pb.ExchangeNoticesRequest, call: Call
    ) -> pb.ExchangeNoticesResponse:
        notices, before = self._notices, len(self._notices.known)
        notices.take(request.notices, self._trust.roster)
        await self._settle()
        if len(notices.known) > before and self._trust.me.role == "gateway":
            await self.spread()  # it has no disk
        theirs, own = set(request.known), notices.current()
        return pb.ExchangeNoticesResponse(
            notices=_first_batch(notice for key, notice in own.items() if key not in theirs),
            wanted=theirs - notices.known.keys(),
        )

    async def _settle(self) -> None:
        async with self._handling:
            if (count := len(self._notices.known)) != self._handled:
                for work in self.on_change:
                    await asyncio.to_thread(work)
                self._handled = count
            if self._notices.unsaved:
                # On a full disk it is in force all the same. The others give it back after a crash.
                with suppress(OSError):
                    await asyncio.to_thread(self._notices.save)

    async def _exchange(self, remote: Remote, required: Collection[bytes]) -> None:
        """Offers each notice once, in both directions, so one that is refused holds up no other.

        Raises if the other service cannot be reached, or does not accept one of `required`.
        """
        own, given = self._notices.current(), list[pb.Notice]()
        offered, received = set[bytes](), set[bytes]()
        for _ in range(_MOST_CALLS):
            request = pb.ExchangeNoticesRequest(known=own.keys() | received, notices=given)
            response = await remote.call(request, pb.ExchangeNoticesResponse, _CALL_SECONDS)
            self._notices.take(response.notices, self._trust.roster)
            offered.update(map(notice_id, given))
            received.update(map(notice_id, response.notices))
            wanted = set(response.wanted)
            given = _first_batch(own[key] for key in (wanted & own.keys()) - offered)
            if not given and len(response.notices) < _AT_ONCE:
                break
        if wanted - self._refused.get(remote.link, set()):
            log.warning("%s does not accept %d of the notices known here", remote.link, len(wanted))
        self._refused[remote.link] = wanted
        if not wanted.isdisjoint(required):
            raise FedSpnError(
                f"{remote.link} does not accept the notice; compare roster fingerprints"
            )

    async def spread(
        self, *, widely: bool = False, required: Collection[bytes] = ()
    ) -> dict[tuple[str, ServiceRole], str | None]:
        """For each service that was tried: why it failed, or None.

        A notice that a service refuses is a failure only if its id is in `required`.
        """
        roster, me = self._trust.roster, self._trust.me
        services: list[tuple[str, ServiceRole]] = [(roster.coordinator, "coordinator")]
        services += ((name, "party") for name in (roster.parties if widely else roster.holders))
        services += ((name, "gateway") for name in roster.running("gateway") if widely)
        services = [service for service in services if service != (me.member, me.role)]
        work = (outcome(self._exchange(self._remotes.to(*s), required)) for s in services)
        errors = await asyncio.gather(*work)
        return {s: str(error) if error else None for s, error in zip(services, errors, strict=True)}

    async def run(self) -> None:
        trust, due, spread = self._trust, 0.0, len(self._notices.known)
        while True:
            self._notices.read_state(trust.roster)
            for problem in self._notices.read_configured(trust.roster):
                log.error(problem)
            with suppress(*STORAGE_ERRORS):  # it is tried again, and other calls report it
                await self._settle()
            changed = len(self._notices.known) != spread
            if changed or time.monotonic() > due:
                spread = len(self._notices.known)
                errors = await self.spread(widely=changed and trust.me.role == "coordinator")
                period = _PERIOD_SECONDS["data-only" if trust.data_only else trust.me.role]
                due = time.monotonic() + (_CALL_SECONDS if all(errors.values()) else period)
            await asyncio.sleep(0.5)
