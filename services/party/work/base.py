"""What all jobs do alike at a party: stages in their declared order, attempts and sessions."""

import asyncio
import hashlib
import threading
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from typing import Any

from fedspn.base.errors import InputError, RefusedError, UnavailableError
from fedspn.base.records import stage_name
from fedspn.base.wire.manifests import digest, points_of
from fedspn.v1 import job_pb2 as pb
from fedspn.v1.model_pb2 import Manifest, Sharing
from fedspn.v1.party_pb2 import RunStageResponse
from services.jobs.kinds import steps_of
from services.jobs.steps import Stage
from services.party.peers import Run
from services.party.site import Site
from smpc.session import Session
from spn.secure.evaluation import SharedParameters


@dataclass(repr=False)
class Attempt:
    """Results on shares. They live in memory only: after a crash, all parties start them over."""

    id: str
    sharing: Sharing
    parts_done: Counter[Stage] = field(default_factory=Counter)
    results: dict[Stage, Any] = field(default_factory=dict)
    """What each stage's method returned last."""


@dataclass(frozen=True, repr=False)
class Turn:
    """One call of the coordinator."""

    stage: Stage
    part: int
    attempt: Attempt
    response: RunStageResponse


class SiteJob:
    """A subclass has a coroutine of a `Turn` for each of its stages, named as the stage is."""

    def __init__(
        self, site: Site, spec: pb.JobSpec, request: pb.JobRequest, fitting: asyncio.Lock
    ) -> None:
        self._site, self._spec, self._request, self._fitting = site, spec, request, fitting
        self._id, self._steps = request.job_id, steps_of(request)
        self._attempt: Attempt | None = None
        self._stopped = threading.Event()

    def stop(self) -> None:
        self._stopped.set()

    def _checkpoint(self) -> None:
        if self._stopped.is_set():
            raise UnavailableError(f"site {self._site.name} stopped working on the job")

    async def run(self, stage: Stage, attempt_id: str, part: int) -> RunStageResponse:
        step = self._steps.get(stage)
        if step is None or stage == pb.STAGE_PUBLISH or part >= step.parts:
            raise InputError(f"site {self._site.name} has no such stage in this job")
        attempt = self._attempt_of(attempt_id)
        needed = {s: self._steps[s].parts for s in step.after if self._steps[s].on_shares}
        if not attempt.parts_done >= Counter(needed | {stage: part}):
            raise UnavailableError(f"site {self._site.name} restarted, and lost this attempt")
        turn = Turn(stage, part, attempt, RunStageResponse())
        attempt.results[stage] = await getattr(self, stage_name(stage))(turn)
        attempt.parts_done[stage] = part + 1
        return turn.response

    def _attempt_of(self, attempt_id: str) -> Attempt:
        if self._attempt is None or self._attempt.id != attempt_id:
            roster = self._site.runtime.trust.roster
            sharing = Sharing(
                # Were the coordinator to choose this id, it could give two sharings the same one.
                id=hashlib.sha256(digest(self._spec) + attempt_id.encode()).hexdigest()[:32],
                generation=self._spec.generation,
                holders=roster.parties,
                threshold=roster.threshold,
            )
            self._attempt = Attempt(attempt_id, sharing)
        return self._attempt

    @asynccontextmanager
    async def _session(self, turn: Turn) -> AsyncIterator[Session]:
        sharing, work, site = turn.attempt.sharing, stage_name(turn.stage), self._site
        run_id = f"{turn.attempt.id}/{work}" + f"/{turn.part}" * bool(turn.part)
        run = Run(run_id, work, digest(self._spec), points_of(sharing), sharing.threshold)
        try:
            await asyncio.to_thread(site.ledger.claim_run, run.id, self._request.deadline)
        except RefusedError as error:
            facts = {"id": self._id, "reason": str(error)}
            await asyncio.to_thread(site.ledger.record, "coordinator", "job", "refused", **facts)
            raise
        async with site.peers.session(run, turn.response.traffic) as session:
            yield session

    async def _store(self, turn: Turn, manifest: Manifest, parameters: SharedParameters) -> None:
        manifest.sharing.CopyFrom(turn.attempt.sharing)
        await asyncio.to_thread(self._site.shares.stage, manifest, parameters)
        turn.response.manifest.CopyFrom(manifest)
