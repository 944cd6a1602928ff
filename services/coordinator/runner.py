"""Drives one job to its end, through restarts of any service."""

import asyncio
import math
import time
from collections.abc import AsyncIterator, Iterable
from typing import TypeVar

import tenacity

from fedspn.base.errors import InputError, JobError, NotFoundError, RefusedError, UnavailableError
from fedspn.base.job_record import stage_name, state_name
from fedspn.base.wire.manifests import new_id, reference_text
from fedspn.v1 import job_pb2 as pb
from fedspn.v1.common_pb2 import Traffic
from fedspn.v1.model_pb2 import Manifest, ModelVersion
from fedspn.v1.party_pb2 import (
    Ending,
    RunStageRequest,
    RunStageResponse,
    SettleRequest,
    SettleResponse,
)
from services.common import metrics
from services.common.interceptors import expected
from services.common.inventory import version_of
from services.common.logs import log, work_id
from services.common.rpc_client import ask_all
from services.common.runtime import Runtime
from services.common.storage_errors import problem_of, problem_text
from services.coordinator.dag import longest_path, run_graph
from services.coordinator.registry import UNFINISHED, Registry
from services.jobs.kind import CANCELLED
from services.jobs.kinds import kind_of
from services.jobs.steps import Stage

_UNAPPROVED = "has not approved the job"
_UPDATE_SECONDS = 0.0005
"""For each party, between two updates to a watcher."""
_MOST_SENDERS = 40
_MOST_FAULTS = 3
_LATE_PUBLISH_SECONDS = 5
_FULL_DISK_SECONDS = 1
_COORDINATOR = "the coordinator"
_UNSAVED_CANCELLATION = (
    "the coordinator cannot write to its disk, so for now only the sites that are up record this"
)
M = TypeVar("M")


class _ApprovalLapsedError(Exception):
    """A site has forgotten its approval, or what it approved has changed."""


def _retrying() -> tenacity.AsyncRetrying:
    return tenacity.AsyncRetrying(
        retry=tenacity.retry_if_exception_type(UnavailableError),
        wait=tenacity.wait_exponential(0.1, max=2),
    )


def _agreed(results: Iterable[M]) -> M | None:
    first = next(results := iter(results), None)
    if any(other != first for other in results):
        raise JobError("the sites describe the result differently; compare their versions")
    return first


def busiest_senders(traffic: Traffic) -> Traffic:
    """Drops the other senders, or a listing would outgrow a message."""
    busiest = sorted(traffic.bytes_sent.items(), key=lambda item: item[1])[-_MOST_SENDERS:]
    return Traffic(rounds=traffic.rounds, bytes_sent=dict(busiest))


class JobRunner:
    """Storing at every site is the commit point. Before it, any failure of a link or a process
    starts a new attempt with fresh masks. After it, the job can only go on to publish.
    """

    def __init__(self, runtime: Runtime, registry: Registry, job: pb.Job, spec: pb.JobSpec) -> None:
        self._runtime, self._registry, self.job, self._spec = runtime, registry, job, spec
        kind = kind_of(job.request)
        self._graph, self._participants = kind.steps, kind.participants(spec, runtime.trust.roster)
        self._stages = {status.stage: status for status in job.stages}
        self._changed = asyncio.Event()
        self._trouble: dict[str, str] = {}
        self._faults = 0
        self.task = runtime.background.start(self._run())

    @property
    def _committed(self) -> bool:
        store = self._stages.get(pb.STAGE_STORE)
        return store is not None and store.state == pb.STATE_SUCCEEDED

    @property
    def _has_done_all(self) -> bool:
        return all(status.state == pb.STATE_SUCCEEDED for status in self.job.stages)

    @property
    def can_be_cancelled(self) -> bool:
        return self.job.state in UNFINISHED and not self._committed

    async def updates(self) -> AsyncIterator[pb.Job]:
        while True:
            changed, over = self._changed, self.job.state not in UNFINISHED
            yield self.job
            if over:
                return
            await changed.wait()
            if (parties := len(self._participants.parties)) > _MOST_SENDERS:
                await asyncio.sleep(parties * _UPDATE_SECONDS)

    async def cancel(self) -> None:
        if self._committed:
            raise InputError("it is too late to cancel: every site has stored the model")
        self.task.cancel()
        await asyncio.wait([self.task])
        self._finish(pb.STATE_CANCELLED)

    def _announce(self) -> None:
        self._changed.set()
        self._changed = asyncio.Event()

    async def _run(self) -> None:
        work_id.set(self.job.request.job_id)
        self.job.state = pb.STATE_RUNNING
        try:
            self._registry.note_job(self.job)
            while not self._has_done_all and not await self._run_once_approved():
                self.job.approved_at = 0
                self._registry.note_job(self.job)
        except Exception as error:
            if isinstance(error, RefusedError) and str(error).endswith(f"the job: {CANCELLED}"):
                self._finish(pb.STATE_CANCELLED)
                return
            if not self._committed or isinstance(error, NotFoundError):
                timed_out = isinstance(error, TimeoutError)
                cause = self._overdue() if timed_out else expected(error, self._runtime.trust)
                self._finish(pb.STATE_FAILED, str(cause))
                return
        self._finish(pb.STATE_SUCCEEDED)  # the reconciler publishes at sites that are still away

    async def _run_once_approved(self) -> bool:
        """False if a site has to approve again. The time allowed for computing then starts anew."""
        if not self.job.approved_at and not self._committed:
            async with asyncio.timeout(self._seconds_left):
                await self._gather_approvals()
        # A coordinator that comes back late still gets a moment to publish.
        least_seconds = _LATE_PUBLISH_SECONDS if self._committed else 0
        try:
            async with asyncio.timeout(max(self._seconds_left, least_seconds)):
                async for attempt in _retrying():
                    with attempt:
                        await self._attempt()
        except _ApprovalLapsedError:
            self._reset_stages()
            return False
        return True

    def _reset_stages(self) -> None:
        for status in self.job.stages:
            status.state, status.parts_done = pb.STATE_PENDING, 0
            status.waiting_for.clear()

    @property
    def _seconds_left(self) -> float:
        request, approved = self.job.request, self.job.approved_at
        limited = approved and request.compute_seconds
        end = min(request.deadline, approved + request.compute_seconds if limited else math.inf)
        return end - time.time()

    async def _gather_approvals(self) -> None:
        """This may take days, so no table is read yet, and a site that is off delays no other.

        A site that has approved is still asked now and then, as it may reject the job after all.
        """
        status, started = self._stages[pb.STAGE_CHECK], time.monotonic()
        status.state = pb.STATE_RUNNING
        status.waiting_for.update(dict.fromkeys(self._participants.parties, ""))
        request = RunStageRequest(
            job=self._spec, stage=pb.STAGE_CHECK, attempt=new_id(), approval_only=True
        )

        all_approved = asyncio.Event()

        async def ask(name: str) -> None:
            try:
                response = await self._runtime.remotes.party(name).call(
                    request, RunStageResponse, 60
                )
                reason = _UNAPPROVED if response.awaiting_approval else None
                self._trouble.pop(name, None)
            except UnavailableError as error:
                if name not in status.waiting_for:  # it has approved, and may well be off now
                    return
                reason = self._trouble[name] = str(error)
            if reason is None and name in status.waiting_for:
                self._done(name, status)
            elif reason is not None and status.waiting_for.get(name) != reason:
                status.waiting_for[name] = reason
                self._announce()

        async def keep_asking(name: str) -> None:
            while True:
                await ask(name)
                if not status.waiting_for:
                    all_approved.set()
                pause = min(0.5 + (time.monotonic() - started) / 120, 5)
                await asyncio.sleep(pause if name in status.waiting_for else 3 * pause)

        asking = asyncio.create_task(ask_all(self._participants.parties, keep_asking))
        waiting = asyncio.create_task(all_approved.wait())
        try:
            await asyncio.wait([asking, waiting], return_when=asyncio.FIRST_COMPLETED)
            if asking.done():
                asking.result()  # a refusal
        finally:
            asking.cancel()
            waiting.cancel()
        self.job.approved_at = math.ceil(time.time())
        self._registry.note_job(self.job)

    def _done(self, name: str, status: pb.StageStatus) -> None:
        self._trouble.pop(name, None)
        status.waiting_for.pop(name, None)
        self._announce()

    def _overdue(self) -> str:
        waiting = self._trouble or {
            name: f"site {name} {reason or 'had not finished ' + stage_name(status.stage)}"
            for status in self.job.stages
            for name, reason in status.waiting_for.items()
        }
        named = [waiting[name] for name in sorted(waiting)]
        more = [f"and {len(named) - 10} more"] if len(named) > 10 else []
        return "; ".join(["its deadline passed", *named[:10], *more])

    def _finish(self, state: pb.State.ValueType, error: str = "") -> None:
        job = self.job
        if job.state not in UNFINISHED:
            return
        job.state, job.error = state, error
        for status in job.stages:
            if status.state == pb.STATE_RUNNING:
                status.state = state
            if state != pb.STATE_SUCCEEDED:
                status.waiting_for.clear()
            for name, sent in status.traffic.bytes_sent.items():
                job.traffic.bytes_sent[name] += sent
        rounds = {status.stage: status.traffic.rounds for status in job.stages}
        job.traffic.rounds = longest_path(self._graph, rounds)
        log.info("job %s %s", pb.State.Name(state).removeprefix("STATE_").lower(), error)
        metrics.ENDED_JOBS.labels(kind_of(job.request).name, state_name(state)).inc()
        try:
            if not self._registry.note_job(job) and state == pb.STATE_CANCELLED:
                self._warn(_UNSAVED_CANCELLATION)
        finally:
            self._announce()

    async def _attempt(self) -> None:
        if self._committed:
            await self._run_stage(pb.STAGE_PUBLISH, "")
            return
        attempt = new_id()
        self._reset_stages()
        try:
            await run_graph(self._graph, lambda stage: self._run_stage(stage, attempt))
        except UnavailableError as error:
            if error.suspects:
                self._note_fault(error)
            raise

    def _warn(self, warning: str) -> None:
        if warning not in self.job.warnings:
            self.job.warnings.append(warning)

    def _note_fault(self, error: UnavailableError) -> None:
        """Damage by accident is worth another attempt, unless it keeps happening."""
        self._faults += 1
        if self._faults >= _MOST_FAULTS:
            raise JobError(f"data was damaged in {self._faults} attempts: {error}") from None
        self._warn(f"data was damaged, so the job was started over: {error}")

    async def _run_part(self, stage: Stage, attempt: str, part: int) -> dict[str, RunStageResponse]:
        status, parties = self._stages[stage], self._participants.taking_part(self._graph[stage])
        status.waiting_for.update({name: self._trouble.get(name, "") for name in parties})
        self._announce()
        try:
            return await ask_all(parties, lambda name: self._ask(name, stage, attempt, part))
        except UnavailableError as error:
            if error.party not in self._trouble:
                log.warning("stage %s will be tried again: %s", stage_name(stage), error)
            if error.party:
                status.waiting_for.clear()
                status.waiting_for[error.party] = self._trouble[error.party] = str(error)
                self._announce()
            raise

    async def _run_stage(self, stage: Stage, attempt: str) -> None:
        status, started, traffic = self._stages[stage], time.monotonic(), Traffic()
        status.state = pb.STATE_RUNNING
        for part in range(self._graph[stage].parts):
            responses = await self._run_part(stage, attempt, part)
            traffic.rounds += max(response.traffic.rounds for response in responses.values())
            for name, response in responses.items():
                for warning in response.warnings:
                    self._warn(warning)
                traffic.bytes_sent[name] += response.traffic.bytes_sent.get(name, 0)
                traffic.bytes_sent[name] += response.ByteSize() + metrics.GRPC_FRAME_BYTES
            status.parts_done = min(part + 1, status.parts)
        status.traffic.CopyFrom(busiest_senders(traffic))
        status.seconds = max(status.seconds, time.monotonic() - started)
        manifest = _agreed(r.manifest for r in responses.values() if r.HasField("manifest"))
        if counts := _agreed(r.counts for r in responses.values() if r.HasField("counts")):
            self.job.counts.CopyFrom(counts)
        if result := _agreed(r.result for r in responses.values() if r.result):
            self.job.result = result
        await self._record(status, manifest)
        metrics.STAGE_SECONDS.labels(stage_name(stage)).observe(time.monotonic() - started)
        self._announce()

    async def _record(self, status: pb.StageStatus, commits: Manifest | None) -> None:
        """Writes that a stage has succeeded. On a full disk the job waits, and can be cancelled."""
        while True:
            status.state = pb.STATE_SUCCEEDED
            status.waiting_for.pop(_COORDINATOR, None)
            self._trouble.pop(_COORDINATOR, None)
            try:
                return self._registry.save_job(self.job, commits=commits)
            except Exception as error:
                status.state = pb.STATE_RUNNING
                if problem_of(error) != "full":
                    raise
            reason = problem_text(self._runtime.trust.label, "full")
            status.waiting_for[_COORDINATOR] = self._trouble[_COORDINATOR] = reason
            self._announce()
            await asyncio.sleep(_FULL_DISK_SECONDS)

    async def _ask(self, name: str, stage: Stage, attempt: str, part: int) -> RunStageResponse:
        remote, seconds = self._runtime.remotes.party(name), max(self._seconds_left, 0) + 10
        if stage == pb.STAGE_PUBLISH:
            job_id, response = self.job.request.job_id, RunStageResponse()
            model = ModelVersion(name=self.job.request.model, version=self.job.version)
            orders = SettleRequest(
                publish=[self._registry.versions(model)[0].sharing.id],
                end_jobs=[job_id],
                endings={job_id: Ending(state=pb.STATE_SUCCEEDED)},
            )
            if reason := (await remote.call(orders, SettleResponse, seconds)).withdrawn:
                self._registry.delete([version_of(model)], {reference_text(model): reason})
                raise NotFoundError(reason)
        else:
            request = RunStageRequest(job=self._spec, stage=stage, attempt=attempt, part=part)
            if (
                response := await remote.call(request, RunStageResponse, seconds)
            ).awaiting_approval:
                raise _ApprovalLapsedError
        self._done(name, self._stages[stage])
        return response
