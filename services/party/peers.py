"""The party-to-party service: it routes messages to the runs that this party has started."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass, replace
from typing import Any

from fedspn.base.errors import RefusedError, UnavailableError
from fedspn.base.trust.signing import sign
from fedspn.base.wire.manifests import digest
from fedspn.v1 import peer_pb2 as pb
from fedspn.v1.common_pb2 import Traffic
from services.common import metrics
from services.common.config import ServiceConfig
from services.common.inbound import Call
from services.common.runtime import Runtime
from services.party.channel import GrpcChannel
from smpc.channel import Channel, Kind
from smpc.inputs import Giver
from smpc.session import Session


@dataclass(frozen=True)
class Run:
    id: str
    work: str
    """`query`, or the name of a stage."""
    digest: bytes
    """Of everything that the party was told about the work."""
    points: dict[str, int]
    """Of those that compute."""
    threshold: int
    givers: tuple[str, ...] = ()
    """Sites that only give to it."""
    give_way: Callable[[], Awaitable[None]] | None = None
    lean: bool = False
    """As in `Session`. Such a run also has one stream to each peer, and not three."""

    @property
    def parties(self) -> list[str]:
        return [*self.points, *self.givers]

    def places(self, names: Sequence[str]) -> list[int]:
        numbers = {name: number for number, name in enumerate(self.parties)}
        return [numbers[name] for name in names]


class Peers:
    def __init__(self, runtime: Runtime, config: ServiceConfig) -> None:
        self._runtime, self._config = runtime, config
        self._runs: dict[str, GrpcChannel] = {}
        self._opened = asyncio.Condition()

    @asynccontextmanager
    async def session(self, run: Run, traffic: Traffic) -> AsyncIterator[Session]:
        """Starts once every peer has shown the same roster and digest. Fills in `traffic`."""
        async with self._channel(run, traffic) as (channel, me):
            session = await Session.start(channel, me, tuple(run.points.values()), run.threshold)
            yield replace(session, lean=run.lean)

    @asynccontextmanager
    async def giving(self, run: Run, traffic: Traffic) -> AsyncIterator[tuple[Giver, Channel]]:
        """The same, for one of the run's givers."""
        async with self._channel(run, traffic) as (channel, me):
            giver = Giver(channel, me, tuple(run.points.values()), run.threshold)
            await channel.delivered()
            yield giver, channel
            await channel.delivered()

    @asynccontextmanager
    async def _channel(self, run: Run, traffic: Traffic) -> AsyncIterator[tuple[GrpcChannel, int]]:
        trust, parties = self._runtime.trust, run.parties
        greeting = pb.JoinRequest(
            run_id=run.id,
            roster=trust.roster.fingerprint,
            work_digest=run.digest,
            holders=trust.roster.fingerprint_of(run.points),
            wants_proof=trust.me.member in run.givers,
        )
        channel = GrpcChannel(
            self._runtime, self._config, greeting, parties, run.give_way, one_stream=run.lean
        )
        if self._runs.setdefault(run.id, channel) is not channel:
            raise RefusedError("this run is already under way")
        try:
            async with self._opened:
                self._opened.notify_all()
            yield channel, parties.index(trust.me.member)
        except (asyncio.CancelledError, UnavailableError):
            channel.abort()
            raise
        finally:
            del self._runs[run.id]
            self._runtime.background.start(channel.flush())
            metrics.ROUNDS.labels(run.work).inc(channel.rounds)
            traffic.rounds = channel.rounds
            traffic.bytes_sent[trust.me.member] = channel.bytes_sent

    async def join(self, request: pb.JoinRequest, call: Call) -> pb.JoinResponse:
        peer, me = call.caller.member, self._runtime.trust.me.member
        try:
            async with asyncio.timeout(self._config.peer_timeout_seconds), self._opened:
                channel = await self._opened.wait_for(lambda: self._runs.get(request.run_id))
        except TimeoutError:
            raise UnavailableError(f"site {me} was never asked to join this run") from None
        assert channel is not None
        _require_member(peer, channel.parties)
        mine, sites = channel.greeting, " and ".join(sorted([me, peer]))
        if request.holders != mine.holders if request.holders else request.roster != mine.roster:
            error = RefusedError(f"sites {sites} have different rosters; compare fingerprints")
        elif request.work_digest != mine.work_digest:
            error = RefusedError(f"sites {sites} were told different things about the same run")
        else:
            channel.deliver(peer, Kind.JOIN, pb.Frame(round=1, data=request.keys))
            if not request.wants_proof:
                return pb.JoinResponse()
            proof = pb.JoinProof(greeting_digest=digest(request))
            return pb.JoinResponse(proof=sign(self._runtime.trust.credential.current(), proof))
        channel.fail(error)
        raise error

    async def _route(self, requests: AsyncIterator[Any], call: Call, kind: Kind | None) -> None:
        """Frames for a run that has ended here are dropped; its orchestrator knows why it ended."""
        peer, run_id = call.caller.member, None
        try:
            async for request in requests:
                run_id = run_id or request.frame.run_id
                if channel := self._runs.get(run_id):
                    _require_member(peer, channel.parties)
                    channel.deliver(peer, kind or Kind(request.kind), request.frame)
        finally:
            if channel := self._runs.get(run_id or ""):
                for each in [kind] if kind else (Kind.SHARE, Kind.REDUCE, Kind.OPEN):
                    channel.deliver(peer, each, None)

    async def distribute_shares(
        self, requests: AsyncIterator[pb.DistributeSharesRequest], call: Call
    ) -> pb.DistributeSharesResponse:
        await self._route(requests, call, Kind.SHARE)
        return pb.DistributeSharesResponse()

    async def reduce_degree(
        self, requests: AsyncIterator[pb.ReduceDegreeRequest], call: Call
    ) -> pb.ReduceDegreeResponse:
        await self._route(requests, call, Kind.REDUCE)
        return pb.ReduceDegreeResponse()

    async def open_values(
        self, requests: AsyncIterator[pb.OpenValuesRequest], call: Call
    ) -> pb.OpenValuesResponse:
        await self._route(requests, call, Kind.OPEN)
        return pb.OpenValuesResponse()

    async def exchange(
        self, requests: AsyncIterator[pb.ExchangeRequest], call: Call
    ) -> pb.ExchangeResponse:
        await self._route(requests, call, None)
        return pb.ExchangeResponse()


def _require_member(peer: str, parties: Sequence[str]) -> None:
    if peer not in parties:
        raise RefusedError(f"site {peer} has no part in this run")
