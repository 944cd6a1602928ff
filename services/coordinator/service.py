"""The coordinator's RPCs."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing, suppress
from dataclasses import replace
from itertools import islice

from fedspn.base.errors import (
    FedSpnError,
    InputError,
    NotFoundError,
    OverloadedError,
    RefusedError,
    UnavailableError,
)
from fedspn.base.job_record import state_name
from fedspn.base.trust.signing import decode, verify_request
from fedspn.base.wire.job_filter import MOST_LISTED, is_listed
from fedspn.base.wire.manifests import check_id, check_queriers
from fedspn.v1 import coordinator_pb2 as pb
from fedspn.v1 import job_pb2
from fedspn.v1.diagnostic_pb2 import DiagnoseRequest, DiagnoseResponse, LinkReport
from fedspn.v1.model_pb2 import Manifest, ModelVersion
from fedspn.v1.party_pb2 import SettleRequest, SettleResponse
from services.common import diagnostics, metrics
from services.common.interceptors import Call
from services.common.inventory import Inventories, version_of
from services.common.logs import log, work_id
from services.common.runtime import Runtime
from services.common.server import Servicers
from services.common.storage_errors import STORAGE_ERRORS, problem_of, problem_text
from services.coordinator.config import CoordinatorConfig
from services.coordinator.offers import site_offers
from services.coordinator.planning import plan_job, warnings_of
from services.coordinator.reconciler import Reconciler, UnfitError
from services.coordinator.refreshes import (
    RefreshesRunner,
    plan_refreshes,
    resumption_warnings,
    under_way,
)
from services.coordinator.registry import Registry
from services.coordinator.runner import JobRunner
from services.coordinator.studies import StudyRunner, final_spec, plan_study, require_unused_ids
from services.jobs.kind import JobKind
from services.jobs.kinds import kind_of
from services.jobs.kinds.refreshes import Refreshes
from services.jobs.kinds.study import Study
from services.jobs.participants import due_holders

_SURVEY_SECONDS = 10


def _pending_job(kind: JobKind, requester: str) -> job_pb2.Job:
    """Raises InputError if the request is not a valid one of its kind."""
    stages = [
        job_pb2.StageStatus(
            stage=step.stage,
            state=job_pb2.STATE_PENDING,
            parts=step.parts if step.parts > 1 else 0,
        )
        for step in kind.steps.values()
    ]
    return job_pb2.Job(
        request=kind.request, requester=requester, state=job_pb2.STATE_PENDING, stages=stages
    )


class CoordinatorService:
    def __init__(self, config: CoordinatorConfig, runtime: Runtime, registry: Registry) -> None:
        self._config, self._runtime, self._registry = config, runtime, registry
        self._timeout = min(_SURVEY_SECONDS, config.peer_timeout_seconds)
        self._reconciler = Reconciler(runtime, registry, self._timeout)
        self._runners: dict[str, JobRunner] = {}
        self._submitting = asyncio.Lock()
        for job, spec in registry.unfinished():
            self._start(job, spec)

    def _start(self, job: job_pb2.Job, spec: job_pb2.JobSpec) -> None:
        def finished(_: object) -> None:
            del self._runners[job.request.job_id]
            self._reconciler.soon()

        runner: JobRunner
        if job.request.HasField("study"):
            runner = StudyRunner(self._runtime, self._registry, job, spec, self._start_step)
        elif job.request.versions:
            runner = RefreshesRunner(self._runtime, self._registry, job, spec, self._start_step)
        else:
            runner = JobRunner(self._runtime, self._registry, job, spec)
        self._runners[job.request.job_id] = runner
        runner.task.add_done_callback(finished)

    def _job(self, prefix: str) -> tuple[job_pb2.Job, JobRunner | None]:
        job = self._registry.job(prefix)
        runner = self._runners.get(job.request.job_id)
        return (runner.job if runner else job), runner

    async def submit_job(self, request: pb.SubmitJobRequest, call: Call) -> pb.SubmitJobResponse:
        trust = self._runtime.trust
        requester, wanted = verify_request(
            trust.verify, request.request, job_pb2.JobRequest, ["operator"]
        )
        if requester != call.caller:
            raise RefusedError("a job must be signed by whoever submits it")
        work_id.set(check_id(wanted.job_id))
        kind = kind_of(wanted)
        job = _pending_job(kind, str(requester))
        if wanted.HasField("step_of"):
            raise InputError("a study's step is started by its study, and cannot be submitted")
        if wanted.refresh_of:
            raise InputError("that refresh is started by its own job, and cannot be submitted")
        async with self._submitting:
            with suppress(NotFoundError):
                return pb.SubmitJobResponse(job=self._job(wanted.job_id)[0])
            if wanted.versions and (same := under_way(self._registry, wanted)):
                return pb.SubmitJobResponse(job=self._job(same.request.job_id)[0])
            if len(self._runners) >= self._config.max_jobs:
                raise OverloadedError(f"{len(self._runners)} jobs are unfinished; cancel or wait")
            check_queriers(wanted.queriers, trust.roster.names)
            spec = await self._spec(kind)
            spec.request.CopyFrom(request.request)
            spec.roster = trust.roster.fingerprint
            job.version = spec.version
            job.warnings.extend([*warnings_of(spec), *resumption_warnings(wanted, spec)])
            self._registry.add_job(job, spec)
            log.info("%s submitted a job for %s", requester, kind.subject(spec.version))
            self._start(job, spec)
            return pb.SubmitJobResponse(job=job)

    async def _spec(self, kind: JobKind) -> job_pb2.JobSpec:
        survey = await self._reconciler.reconcile(must_save=True)  # so that no version is reused
        survey = replace(survey, failures=survey.unable)
        timeout = self._config.peer_timeout_seconds

        async def plan(job: JobKind) -> job_pb2.JobSpec:
            return await plan_job(job, self._runtime, self._registry, survey, timeout)

        if isinstance(kind, Refreshes):
            return await plan_refreshes(kind, self._registry, survey, self._runtime.trust.roster)
        if isinstance(kind, Study):
            require_unused_ids(kind, self._registry)
            return await plan_study(kind, plan, self._runtime)
        return await plan(kind)

    @asynccontextmanager
    async def _waiting_for_room(self) -> AsyncIterator[None]:
        """Makes a full disk an error on which a job tries again."""
        try:
            yield
        except STORAGE_ERRORS as error:
            if problem_of(error) != "full":
                raise
            raise UnavailableError(problem_text(self._runtime.trust.label, "full")) from None

    async def _start_step(self, study: job_pb2.Job, planned: job_pb2.JobSpec) -> JobRunner | None:
        """Returns None if the step is over. One that cannot begin is recorded as failed."""
        kind = kind_of(decode(job_pb2.JobRequest, planned.request.payload))
        if isinstance(kind, Refreshes):
            kind = kind.single(planned.version)
        async with self._submitting, self._waiting_for_room():
            with suppress(NotFoundError):
                return self._job(kind.request.job_id)[1]
            job = _pending_job(kind, study.requester)
            try:
                if kind.request.refresh_of:
                    spec = await self._spec(kind)
                    spec.MergeFrom(planned)
                else:
                    spec = await final_spec(kind, planned, self._spec, self._registry)
            except UnavailableError:
                raise
            except FedSpnError as error:
                if isinstance(error, UnfitError):  # it waits for room, as for a site that is away
                    raise UnavailableError(str(error), party=error.party) from None
                job.state, job.error, job.version = (
                    job_pb2.STATE_FAILED,
                    str(error),
                    planned.version,
                )
                self._registry.add_job(job, planned)
                return None
            job.version = spec.version
            self._registry.add_job(job, spec)
            self._start(job, spec)
            return self._runners[kind.request.job_id]

    async def watch_job(
        self, request: pb.WatchJobRequest, call: Call
    ) -> AsyncIterator[pb.WatchJobResponse]:
        job, runner = self._job(request.job_id)
        if runner is None:
            yield pb.WatchJobResponse(job=job)
            return
        async for job in runner.updates():
            yield pb.WatchJobResponse(job=job)

    async def list_jobs(self, request: pb.ListJobsRequest, call: Call) -> pb.ListJobsResponse:
        live = {job_id: runner.job for job_id, runner in self._runners.items()}
        before = self._registry.job(request.before).request.job_id if request.before else ""
        jobs = (live.get(job.request.job_id, job) for job in self._registry.jobs(before))
        listed = (job for job in jobs if is_listed(job, request))
        limit = min(request.limit or MOST_LISTED, MOST_LISTED)
        response = pb.ListJobsResponse(jobs=islice(listed, limit), filtered=True)
        for job in response.jobs:
            job.ClearField("counts")
            job.ClearField("result")
            for step in job.request.study.steps:
                step.ClearField("certificate")
        return response

    async def cancel_job(self, request: pb.CancelJobRequest, call: Call) -> pb.CancelJobResponse:
        job, runner = self._job(request.job_id)
        if runner is not None:
            await asyncio.shield(runner.cancel())
            await self._reconciler.reconcile()
        if job.state != job_pb2.STATE_CANCELLED:
            raise InputError(f"job {job.request.job_id[:8]} has already {state_name(job.state)}")
        return pb.CancelJobResponse(job=job)

    async def list_models(
        self, request: pb.ListModelsRequest, call: Call
    ) -> AsyncIterator[pb.ListModelsResponse]:
        if not self._registry.has_models():  # perhaps the database is new, and the sites are not
            await self._reconciler.reconcile()
        holdings = (await self._reconciler.reconcile()).holdings if request.shares else None
        withdrawn = self._runtime.trust.notices.withdrawals  # the registry follows the holders
        for manifest in self._registry.models():
            if not any((manifest.job_id, site) in withdrawn for site in manifest.trained_by):
                shares = self._share_states(manifest, holdings) if holdings else {}
                yield pb.ListModelsResponse(manifest=manifest, shares=shares)

    def _share_states(self, manifest: Manifest, holdings: Inventories) -> dict[str, str]:
        due = due_holders(manifest, self._runtime.trust.roster)
        left = dict.fromkeys(manifest.sharing.holders, "left")
        return left | {party: holdings.state(party, manifest) for party in due}

    async def list_datasets(
        self, request: pb.ListDatasetsRequest, call: Call
    ) -> AsyncIterator[pb.ListDatasetsResponse]:
        for offer in await site_offers(self._runtime, self._timeout):
            yield pb.ListDatasetsResponse(site=offer)

    async def get_model(self, request: pb.GetModelRequest, call: Call) -> pb.GetModelResponse:
        holdings = (await self._reconciler.reconcile()).holdings
        manifest = self._registry.versions(request.model)[-1]
        shares = self._share_states(manifest, holdings)
        withdrawal = self._registry.withdrawal(request.model, after=manifest.version)
        return pb.GetModelResponse(manifest=manifest, shares=shares, withdrawal=withdrawal or "")

    async def delete_model(
        self, request: pb.DeleteModelRequest, call: Call
    ) -> pb.DeleteModelResponse:
        survey = await self._reconciler.reconcile()
        manifests = self._registry.versions(request.model)
        doomed = [ModelVersion(name=m.name, version=m.version) for m in manifests]
        if keepers := [n for n, r in survey.responses.items() if any(m in r.kept for m in doomed)]:
            for name in keepers:  # it only notes the request
                asked = SettleRequest(
                    delete=[m for m in doomed if m in survey.responses[name].kept]
                )
                await self._runtime.remotes.party(name).call(asked, SettleResponse, self._timeout)
            raise RefusedError(
                f"nothing was deleted: {', '.join(keepers)} must agree first, and has been asked; "
                "once a site has run `fedspn site erase`, the deletion goes ahead"
            )
        self._registry.delete(map(version_of, manifests), {})
        log.info("%s deleted %d versions of %s", call.caller, len(manifests), request.model.name)
        pending = (await self._reconciler.reconcile()).failures
        return pb.DeleteModelResponse(versions=[m.version for m in manifests], pending=pending)


@asynccontextmanager
async def build(config: CoordinatorConfig, runtime: Runtime) -> AsyncIterator[Servicers]:
    async def ask_parties(report: DiagnoseResponse) -> None:
        async def ask(link: LinkReport) -> None:
            remote, seconds = runtime.remotes.party(link.target), diagnostics.DIAGNOSIS_SECONDS
            try:
                report.MergeFrom(await remote.call(DiagnoseRequest(), DiagnoseResponse, seconds))
            except FedSpnError as error:
                link.error = str(error)

        links = {link.target: link for link in report.links if not link.error}
        await diagnostics.in_turn(runtime.trust.roster, links, lambda name: ask(links[name]))

    for name in runtime.trust.roster.holders:
        metrics.meter(name, "RunStage")
    registry = Registry(config.state)
    with closing(registry.database):
        await runtime.storage.watch(registry.database)
        service = CoordinatorService(config, runtime, registry)
        yield {
            pb.DESCRIPTOR.services_by_name["CoordinatorService"]: service,
            diagnostics.SERVICE: diagnostics.Diagnostics(runtime, ask_parties),
        }
