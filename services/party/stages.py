"""One job at one party: the built-in stages, and what they hand to each other."""

import asyncio
import hashlib
import threading
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from functools import cached_property
from typing import TypeVar

from fedspn.base.errors import InputError, JobError, RefusedError, UnavailableError
from fedspn.base.records import stage_name
from fedspn.base.wire.manifests import (
    checked_plan,
    circuit_of,
    digest,
    options_from,
    points_of,
    structure_message,
)
from fedspn.v1 import job_pb2 as pb
from fedspn.v1.model_pb2 import Manifest, Sharing
from fedspn.v1.party_pb2 import RunStageResponse
from services.common.logs import log
from services.party.datasets import Dataset
from services.party.peers import Run
from services.party.site import Site
from smpc.resharing import reshare
from smpc.session import Session
from smpc.shares import Shared
from spn.encoding import Codes
from spn.plan import Plan
from spn.secure.evaluation import SharedParameters
from spn.secure.holdout import mean_log_density
from spn.secure.pooling import pool_leaves, pool_weights
from spn.site import SiteFit, fit_site

T = TypeVar("T")


class Attempt:
    """Results on shares. They live in memory only: after a crash, all parties start them over."""

    def __init__(self, attempt_id: str, sharing: Sharing) -> None:
        self.id, self.sharing = attempt_id, sharing
        self.leaves: Shared | None = None
        self.weights: Shared | None = None
        self.holdout: float | None = None


class SiteJob:
    def __init__(
        self, site: Site, spec: pb.JobSpec, request: pb.JobRequest, fitting: asyncio.Lock
    ) -> None:
        self._site, self._spec, self._request, self._fitting = site, spec, request, fitting
        self._id, self._trains = request.job_id, request.kind == pb.JOB_KIND_TRAIN
        self._table: asyncio.Task[Codes] | None = None
        self._fit: asyncio.Task[SiteFit] | None = None
        self._attempt: Attempt | None = None
        self._stopped = threading.Event()

    def stop(self) -> None:
        self._stopped.set()

    async def run(self, stage: int, attempt_id: str) -> RunStageResponse:
        response, site = RunStageResponse(), self._site
        if stage == pb.STAGE_CHECK:
            if self._trains:
                await self._check()
        elif stage == pb.STAGE_FIT and self._trains:
            await self._fitted()
        elif stage == pb.STAGE_STORE:
            response.manifest.CopyFrom(await self._store(attempt_id))
        elif stage in (pb.STAGE_LEAVES, pb.STAGE_WEIGHTS) and self._trains:
            attempt, fit = self._attempt_of(attempt_id), await self._fitted()
            async with self._session(stage, attempt, response) as session:
                if stage == pb.STAGE_LEAVES:
                    attempt.leaves = await pool_leaves(session, self._plan, fit)
                else:
                    attempt.weights = await pool_weights(session, self._plan, fit)
        elif stage == pb.STAGE_HOLDOUT and self._trains and self._plan.options.holdout:
            attempt, parameters = self._pooled(attempt_id)
            fit, circuit = await self._fitted(), self._plan.circuit
            async with self._session(stage, attempt, response) as session:
                attempt.holdout = await mean_log_density(session, circuit, parameters, fit)
        elif stage == pb.STAGE_RESHARE and not self._trains:
            await self._reshare(self._attempt_of(attempt_id), response)
        else:
            raise InputError(f"site {site.name} has no such stage in this job")
        return response

    @cached_property
    def _dataset(self) -> Dataset:
        return self._site.dataset(self._request.dataset)

    @cached_property
    def _plan(self) -> Plan:
        sites = len(self._site.runtime.trust.roster.parties)
        return checked_plan(self._dataset.schema, sites, options_from(self._request.options))

    async def _reading(self, read: Callable[[], T]) -> T:
        """Why a table fails stays at the site, and even out of its log."""
        try:
            return await asyncio.to_thread(read)
        except InputError:
            raise JobError(
                f"the data of site {self._site.name} failed its check; "
                "`fedspn site check` shows its administrator why"
            ) from None

    async def _require_unchanged(self, fingerprint: bytes) -> None:
        if not await asyncio.to_thread(self._site.ledger.pin_data, self._id, fingerprint):
            raise JobError(
                f"the table of site {self._site.name} changed during the job; train again"
            )

    async def _snapshot(self) -> Codes:
        min_rows = self._site.config.policy.min_rows
        codes, fingerprint = await self._reading(lambda: self._dataset.snapshot(min_rows))
        await self._require_unchanged(fingerprint)
        return codes

    async def _check(self) -> None:
        _ = self._plan
        if self._fit is None:
            await self._codes()

    async def _codes(self) -> Codes:
        """The table is read once, however often the coordinator's call breaks."""
        if self._table is None:
            self._table = self._site.runtime.background.start(self._snapshot())
        return await asyncio.shield(self._table)

    async def _fitted(self) -> SiteFit:
        """EM runs once, and goes on if the coordinator's call breaks."""
        if self._fit is None:
            self._fit = self._site.runtime.background.start(self._fit_once())
        return await asyncio.shield(self._fit)

    async def _fit_once(self) -> SiteFit:
        site = self._site
        if (fit := await asyncio.to_thread(site.fits.load, self._id)) is not None:
            return fit

        def checkpoint() -> None:
            if self._stopped.is_set():
                raise UnavailableError(f"site {site.name} stopped working on the job")

        def compute(rows: Codes) -> SiteFit:
            position = site.runtime.trust.roster.parties.index(site.name)
            floor = site.config.policy.min_rows_per_component
            fit = fit_site(self._plan, position, rows, floor, checkpoint)
            checkpoint()
            site.fits.save(self._id, fit)
            log.info("local EM finished")
            return fit

        try:
            async with self._fitting:
                return await asyncio.to_thread(compute, await self._codes())
        except asyncio.CancelledError:
            self.stop()
            raise
        finally:
            self._table = None

    def _attempt_of(self, attempt_id: str) -> Attempt:
        if self._attempt is None or self._attempt.id != attempt_id:
            roster = self._site.runtime.trust.roster
            # Were the coordinator to choose this id, it could give two sharings the same one.
            sharing_id = hashlib.sha256(digest(self._spec) + attempt_id.encode()).hexdigest()[:32]
            self._attempt = Attempt(
                attempt_id,
                Sharing(
                    id=sharing_id,
                    generation=self._spec.generation,
                    holders=roster.parties,
                    threshold=roster.threshold,
                ),
            )
        return self._attempt

    def _pooled(self, attempt_id: str) -> tuple[Attempt, SharedParameters]:
        attempt = self._attempt_of(attempt_id)
        if attempt.leaves is None or attempt.weights is None:
            raise UnavailableError(f"site {self._site.name} restarted, and lost this attempt")
        return attempt, SharedParameters(attempt.leaves, attempt.weights)

    @asynccontextmanager
    async def _session(
        self, stage: int, attempt: Attempt, response: RunStageResponse
    ) -> AsyncIterator[Session]:
        sharing, work, site = attempt.sharing, stage_name(stage), self._site
        run = Run(
            f"{attempt.id}/{work}", work, digest(self._spec), points_of(sharing), sharing.threshold
        )
        try:
            await asyncio.to_thread(site.ledger.claim_run, run.id, self._request.deadline)
        except RefusedError as error:
            facts = {"id": self._id, "reason": str(error)}
            await asyncio.to_thread(site.ledger.record, "coordinator", "job", "refused", **facts)
            raise
        async with site.peers.session(run, response.traffic) as session:
            yield session

    async def _reshare(self, attempt: Attempt, response: RunStageResponse) -> None:
        source, site, old = self._spec.source, self._site, None
        if site.name in self._spec.dealers:
            old = await asyncio.to_thread(site.shares.load, source)
            if old is None:
                raise JobError(f"site {site.name} no longer has intact shares to deal; try again")
        circuit, parties = circuit_of(source), list(attempt.sharing.holders)
        points = {
            parties.index(name): points_of(source.sharing)[name] for name in self._spec.dealers
        }
        leaves, weights = (None, None) if old is None else (old.log_leaves, old.log_weights)
        async with self._session(pb.STAGE_RESHARE, attempt, response) as session:
            attempt.leaves = await reshare(session, points, leaves, circuit.value_scopes.shape)
            attempt.weights = await reshare(session, points, weights, (circuit.edges,))

    async def _store(self, attempt_id: str) -> Manifest:
        attempt, parameters = self._pooled(attempt_id)
        manifest, request = Manifest(), self._request
        if self._trains:
            await self._require_unchanged(await self._reading(self._dataset.fingerprint))
            manifest = Manifest(
                name=request.model,
                version=self._spec.version,
                job_id=self._id,
                dataset=request.dataset,
                schema_json=self._spec.schema_json,
                options=request.options,
                structures=map(structure_message, self._plan.structures),
                trained_by=attempt.sharing.holders,
                created_at=request.created_at,
                holdout_log_density=attempt.holdout,
            )
        else:
            manifest.CopyFrom(self._spec.source)
        manifest.sharing.CopyFrom(attempt.sharing)
        await asyncio.to_thread(self._site.shares.stage, manifest, parameters)
        return manifest
