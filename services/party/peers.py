"""The party-to-party service: it routes messages to the runs that this party has started."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from fedspn.base.errors import RefusedError, UnavailableError
from fedspn.base.trust.signing import sign
from fedspn.base.wire.manifests import digest
from fedspn.v1 import peer_pb2 as pb
from fedspn.v1.common_pb2 import Traffic
from services.common import metrics
from services.common.config import ServiceConfig
from services.common.interceptors import Call
from services.common.runtime import Runtime
from services.jobs.participants import MAKES_CHECKS, REVISION
from services.party.channel import GrpcChannel
from services.party.faults import fault
from smpc.channel import MessageKind
from smpc.errors import CorruptionError, MalformedError
from smpc.protocol_version import ProtocolVersion
from smpc.protocols.inputs import InputParty
from smpc.redundancy import COPIES_DIFFER, Copy, run_once, run_twice
from smpc.session import Session

T = TypeVar("T")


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
    protocol: ProtocolVersion = ProtocolVersion.V1
    """From V2, a run also has one stream to each peer, and not three."""
    negotiates: bool = False
    """It uses V3 if the greetings show that all its parties know it. Such a run has no givers."""
    greets_on_stream: bool = False
    """All its parties are known to take a greeting that way, which saves a call to each."""
    least_revision: int = 0
    declared: frozenset[str] = frozenset()
    """The names of the results that the run may open."""
    twice: bool = True
    """Whether this party computes its part twice, as `smpc.redundancy` has it."""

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

    async def compute(
        self, run: Run, traffic: Traffic, program: Callable[[Session, int], Awaitable[T]]
    ) -> list[T]:
        """The result of each copy of `program`, which is given a session and the copy's number.

        It starts once every peer has shown the same roster and digest. Fills in `traffic`.
        """
        async with self._channel(run, traffic) as (channel, me):

            async def start(copy: Copy) -> T:
                points, protocol = tuple(run.points.values()), run.protocol
                session = await Session.start(copy.channel, me, points, run.threshold, copy.keys)
                if run.negotiates and min(channel.revisions.values()) >= MAKES_CHECKS:
                    protocol = ProtocolVersion.V3
                return await program(
                    replace(session, protocol=protocol, declared=run.declared), copy.number
                )

            return await (run_twice if run.twice else run_once)(channel, me, start)

    async def give(
        self, run: Run, traffic: Traffic, program: Callable[[InputParty, int], Awaitable[None]]
    ) -> None:
        """The same, for one of the run's givers."""
        async with self._channel(run, traffic) as (channel, me):

            async def start(copy: Copy) -> None:
                giver = InputParty(
                    copy.channel, me, tuple(run.points.values()), run.threshold, copy.keys
                )
                await channel.delivered()  # no share leaves before every holder has been checked
                await program(giver, copy.number)

            await run_twice(channel, me, start, (UnavailableError, RefusedError))
            await channel.delivered()

    def agreed(self, results: Sequence[T]) -> T:
        """The one result of a computation's copies. Raises if they differ."""
        if any(other != results[0] for other in results[1:]):
            raise fault(COPIES_DIFFER, [self._runtime.trust.me.member])
        return results[0]

    @asynccontextmanager
    async def _channel(self, run: Run, traffic: Traffic) -> AsyncIterator[tuple[GrpcChannel, int]]:
        trust, parties = self._runtime.trust, run.parties
        greeting = pb.JoinRequest(
            run_id=run.id,
            roster=trust.roster.fingerprint,
            work_digest=run.digest,
            holders=trust.roster.fingerprint_of(run.points),
            wants_proof=trust.me.member in run.givers,
            revision=REVISION,
        )
        if (replaced := trust.roster.fingerprint_of(run.points, replaced=True)) != greeting.holders:
            greeting.next_holders = replaced
        channel = GrpcChannel(
            self._runtime,
            self._config,
            greeting,
            parties,
            run.give_way,
            one_stream=run.protocol >= ProtocolVersion.V2,
            greets_on_stream=run.greets_on_stream,
            least_revision=run.least_revision,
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
        except CorruptionError as error:
            suspects = [parties[place] for place in error.suspects]
            raise fault(str(error), suspects, list(run.points)) from None
        except MalformedError as error:
            raise fault(str(error), [], list(run.points)) from None
        finally:
            del self._runs[run.id]
            self._runtime.background.start(channel.flush())
            metrics.ROUNDS.labels(run.work).inc(channel.rounds)
            traffic.rounds = channel.rounds
            traffic.bytes_sent[trust.me.member] = channel.bytes_sent

    async def join(self, request: pb.JoinRequest, call: Call) -> pb.JoinResponse:
        await self._greet(request, call, has_had_delay=True)
        response = pb.JoinResponse(revision=REVISION)
        if request.wants_proof:
            proof = pb.JoinProof(greeting_digest=digest(request))
            response.proof.CopyFrom(sign(self._runtime.trust.credential.current(), proof))
        return response

    async def _greet(self, request: pb.JoinRequest, call: Call, *, has_had_delay: bool) -> None:
        """Hand a greeting to its run, once that has started here. Raises if the two disagree."""
        peer, me = call.caller.member, self._runtime.trust.me.member
        try:
            async with asyncio.timeout(self._config.peer_timeout_seconds), self._opened:
                channel = await self._opened.wait_for(lambda: self._runs.get(request.run_id))
        except TimeoutError:
            raise UnavailableError(f"site {me} was never asked to join this run") from None
        assert channel is not None
        _require_member(peer, channel.parties)
        mine, sites = channel.greeting, " and ".join(sorted([me, peer]))
        if not _same_roster(request, mine):
            error = RefusedError(f"sites {sites} have different rosters; compare fingerprints")
        elif request.work_digest != mine.work_digest:
            error = RefusedError(f"sites {sites} were told different things about the same run")
        else:
            try:
                channel.require_revision(peer, request.revision)
                channel.revisions[peer] = request.revision
                frame = pb.Frame(round=1, data=request.keys, checksum=request.checksum)
                channel.deliver(peer, MessageKind.JOIN, frame, has_had_delay=has_had_delay)
                return
            except RefusedError as refusal:
                error = refusal
        channel.fail(error)
        raise error

    async def _route(
        self, requests: AsyncIterator[Any], call: Call, kind: MessageKind | None
    ) -> None:
        """Frames for a run that has ended here are dropped; its orchestrator knows why it ended."""
        peer, run_id = call.caller.member, None
        try:
            async for request in requests:
                if run_id is None and kind is None and request.HasField("greeting"):
                    await self._greet(request.greeting, call, has_had_delay=False)
                    run_id = request.greeting.run_id
                    continue
                run_id = run_id or request.frame.run_id
                if channel := self._runs.get(run_id):
                    _require_member(peer, channel.parties)
                    channel.deliver(peer, kind or MessageKind(request.kind), request.frame)
        finally:
            if channel := self._runs.get(run_id or ""):
                for each in (
                    [kind] if kind else (MessageKind.SHARE, MessageKind.REDUCE, MessageKind.OPEN)
                ):
                    channel.deliver(peer, each, None)

    async def distribute_shares(
        self, requests: AsyncIterator[pb.DistributeSharesRequest], call: Call
    ) -> pb.DistributeSharesResponse:
        await self._route(requests, call, MessageKind.SHARE)
        return pb.DistributeSharesResponse()

    async def reduce_degree(
        self, requests: AsyncIterator[pb.ReduceDegreeRequest], call: Call
    ) -> pb.ReduceDegreeResponse:
        await self._route(requests, call, MessageKind.REDUCE)
        return pb.ReduceDegreeResponse()

    async def open_values(
        self, requests: AsyncIterator[pb.OpenValuesRequest], call: Call
    ) -> pb.OpenValuesResponse:
        await self._route(requests, call, MessageKind.OPEN)
        return pb.OpenValuesResponse()

    async def exchange(
        self, requests: AsyncIterator[pb.ExchangeRequest], call: Call
    ) -> pb.ExchangeResponse:
        await self._route(requests, call, None)
        return pb.ExchangeResponse()


def _same_roster(theirs: pb.JoinRequest, mine: pb.JoinRequest) -> bool:
    """Parties install rosters at different times, so those of one root's replacement agree."""
    if not theirs.holders:
        return theirs.roster == mine.roster
    return bool({theirs.holders, theirs.next_holders} & ({mine.holders, mine.next_holders} - {""}))


def _require_member(peer: str, parties: Sequence[str]) -> None:
    if peer not in parties:
        raise RefusedError(f"site {peer} has no part in this run")
