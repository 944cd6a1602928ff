"""What all jobs do alike at a party: stages in their declared order, attempts and sessions."""

import asyncio
import hashlib
import threading
from collections import Counter
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, TypeVar

from fedspn.base.errors import InputError, RefusedError, UnavailableError
from fedspn.base.job_record import stage_name
from fedspn.base.wire.manifests import digest
from fedspn.v1 import job_pb2 as pb
from fedspn.v1.model_pb2 import Manifest, Sharing
from fedspn.v1.party_pb2 import RunStageResponse
from services.jobs.kind import JobKind
from services.jobs.kinds import kind_of
from services.jobs.participants import MAKES_CHECKS
from services.jobs.steps import Stage
from services.party.context import PartyContext
from services.party.model_access import enforce_withdrawals
from services.party.peers import Run
from smpc.protocol_version import ProtocolVersion
from smpc.protocols.inputs import Inputs
from smpc.session import Session
from spn.secure.model.evaluation import SharedParameters

T = TypeVar("T")
_V2_STAGES = (pb.STAGE_EM, pb.STAGE_REGRESSION, pb.STAGE_FOLD, pb.STAGE_VALIDATION)
"""Release 0.1 refuses every job that has one of these stages."""


@dataclass(repr=False)
class JobAttempt:
    """Results on shares. They live in memory only: after a crash, all parties start them over."""

    id: str
    sharing: Sharing
    parts_done: Counter[Stage] = field(default_factory=Counter)
    results: dict[Stage, Any] = field(default_factory=dict)
    """What each stage's method returned last. A result on shares is a list, with one for each copy
    of the computation."""


@dataclass(frozen=True, repr=False)
class StageCall:
    """One call of the coordinator."""

    stage: Stage
    part: int
    attempt: JobAttempt
    response: RunStageResponse


@dataclass(frozen=True, repr=False)
class Computation:
    """One of the two copies of a holder's part in a stage."""

    session: Session
    inputs: Inputs
    copy: int
    attempt: JobAttempt

    def result_of(self, stage: Stage) -> Any:
        """This copy's own."""
        return self.attempt.results[stage][self.copy]


class PartyJob:
    """A subclass names its `kind`, and has a coroutine for each stage, named as the stage is.

    That coroutine takes a `StageCall`. What it returns is kept in the attempt's `results`.
    """

    kind: ClassVar[type[JobKind]]

    def __init__(
        self, party: PartyContext, spec: pb.JobSpec, request: pb.JobRequest, fitting: asyncio.Lock
    ) -> None:
        self._party, self._spec, self._request, self._fitting = party, spec, request, fitting
        self._id, self._kind = request.job_id, kind_of(request)
        self._steps, self._options = self._kind.steps, self._kind.options
        self._participants = self._kind.participants(spec, party.runtime.trust.roster)
        self._attempt: JobAttempt | None = None
        self._stopped = threading.Event()

    @property
    def _protocol(self) -> ProtocolVersion:
        """The oldest that the job uses. The coordinator cannot waive checks that its kind needs."""
        checks = self._spec.revision >= MAKES_CHECKS or self._kind.needs_checks
        return ProtocolVersion.V3 if checks else ProtocolVersion.V1

    def stop(self) -> None:
        self._stopped.set()

    def _checkpoint(self) -> None:
        if self._stopped.is_set():
            raise UnavailableError(f"site {self._party.name} stopped working on the job")

    async def run(self, stage: Stage, attempt_id: str, part: int) -> RunStageResponse:
        step = self._steps.get(stage)
        if (
            step is None
            or stage == pb.STAGE_PUBLISH
            or part >= step.parts
            or self._party.name not in self._participants.taking_part(step)
        ):
            raise InputError(f"site {self._party.name} has no such stage in this job")
        attempt = self._attempt_of(attempt_id)
        before = (self._steps[earlier] for earlier in step.after)
        needed = {s.stage: s.parts for s in before if s.on_shares and self._computes(s.stage)}
        if self._computes(stage):
            needed[stage] = part
        if not attempt.parts_done >= Counter(needed):
            raise UnavailableError(f"site {self._party.name} restarted, and lost this attempt")
        call = StageCall(stage, part, attempt, RunStageResponse())
        attempt.results[stage] = await getattr(self, stage_name(stage))(call)
        attempt.parts_done[stage] = part + 1
        if stage == pb.STAGE_STORE:
            await asyncio.to_thread(self._stored)
        return call.response

    def _stored(self) -> None:
        party = self._party
        approved = party.state.mark_stored(self._id)
        enforce_withdrawals(party)
        if not approved:
            raise RefusedError(f"site {party.name} refuses the job: a person there rejected it")

    def _computes(self, stage: Stage) -> bool:
        return self._party.name in self._participants.computing(self._steps[stage])

    def _attempt_of(self, attempt_id: str) -> JobAttempt:
        if self._attempt is None or self._attempt.id != attempt_id:
            sharing = Sharing(
                # Were the coordinator to choose this id, it could give two sharings the same one.
                id=hashlib.sha256(digest(self._spec) + attempt_id.encode()).hexdigest()[:32],
                generation=self._spec.generation,
                holders=self._participants.holders,
                threshold=self._participants.threshold,
            )
            self._attempt = JobAttempt(attempt_id, sharing)
        return self._attempt

    async def _claimed(self, call: StageCall, givers: Sequence[str] = ()) -> Run:
        """The run for this call. It is recorded on disk, so that a replay is refused."""
        work, party = stage_name(call.stage), self._party
        step = self._steps[call.stage]
        points = self._participants.points(step)
        least = ProtocolVersion.V2 if call.stage in _V2_STAGES else ProtocolVersion.V1
        run = Run(
            f"{call.attempt.id}/{work}/{call.part}" if call.part else f"{call.attempt.id}/{work}",
            work,
            digest(self._spec),
            points,
            self._participants.threshold,
            tuple(name for name in givers if name not in points),
            protocol=max(self._protocol, least),
            least_revision=MAKES_CHECKS if self._kind.needs_checks else 0,
            declared=frozenset(opening.name for opening in step.opens),
        )
        try:
            await asyncio.to_thread(party.state.claim_run, run.id, self._request.deadline)
        except RefusedError as error:
            facts = {"id": self._id, "reason": str(error)}
            await asyncio.to_thread(party.state.record, "coordinator", "job", "refused", **facts)
            raise
        return run

    async def _compute(
        self, call: StageCall, program: Callable[[Computation], Awaitable[T]]
    ) -> list[T]:
        """Among the stage's holders alone. The list has the result of each copy."""

        def start(session: Session, copy: int) -> Awaitable[T]:
            return program(Computation(session, Inputs(session, (), ()), copy, call.attempt))

        return await self._party.peers.compute(
            await self._claimed(call), call.response.traffic, start
        )

    async def _store(
        self, call: StageCall, manifest: Manifest, copies: Sequence[SharedParameters]
    ) -> None:
        manifest.sharing.CopyFrom(call.attempt.sharing)
        await asyncio.to_thread(self._party.shares.stage, manifest, copies)
        call.response.manifest.CopyFrom(manifest)
