"""Planning a study, and running its steps in turn."""

from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress

from fedspn.base.errors import FedSpnError, InputError, JobError, NotFoundError
from fedspn.base.schemas.lookup import column_position
from fedspn.base.wire.manifests import check_queriers, schema_from
from fedspn.base.wire.studies import step_requests
from fedspn.v1 import job_pb2 as pb
from fedspn.v1.common_pb2 import Traffic
from fedspn.v1.model_pb2 import TrainingOptions
from services.common.runtime import Runtime
from services.coordinator.registry import Registry
from services.coordinator.runner import JobRunner, busiest_senders
from services.jobs.kind import JobKind
from services.jobs.kinds import kind_of
from services.jobs.kinds.study import Study
from services.jobs.participants import MAKES_CHECKS
from services.jobs.steps import Stage

Planner = Callable[[JobKind], Awaitable[pb.JobSpec]]
StepStarter = Callable[[pb.Job, pb.JobSpec], Awaitable[JobRunner | None]]
"""Takes the study and a step's plan. Returns the step's runner, or None if the step is over."""


async def _plan_before_its_model(
    request: pb.JobRequest, training: pb.JobSpec, plan: Planner, runtime: Runtime
) -> pb.JobSpec:
    """Its sites, cohort and groups are checked as those of a table are."""
    table = pb.JobRequest(
        kind=pb.JOB_KIND_TABULATE,
        dataset=request.dataset,
        sites=request.sites,
        by=request.by,
        step_of=request.step_of,
        options=TrainingOptions(where=request.options.where),
    )
    spec = await plan(kind_of(table))
    offered, trained = schema_from(spec.schema_json), schema_from(training.schema_json)
    spec.version, spec.schema_json = training.version, training.schema_json
    if request.by and trained.position(request.by) is None:
        used = {*offered.positions_of(trained), column_position(offered, request.by, "the schema")}
        spec.schema_json = offered.narrowed(sorted(used)).to_json()
    spec.cast.holders[:] = training.cast.holders
    spec.cast.fingerprint = runtime.trust.roster.fingerprint_of(
        [*spec.cast.sites, *spec.cast.holders]
    )
    return spec


async def plan_study(study: Study, plan: Planner, runtime: Runtime) -> pb.JobSpec:
    """Raises if any step cannot be done, before any site is asked to approve."""
    roster, plans = runtime.trust.roster, dict[str, pb.JobSpec]()
    for job, signed in zip(study.jobs, study.request.study.steps, strict=True):
        request = job.request
        try:
            check_queriers(request.queriers, roster.names)
            if training := plans.get(request.step_of.model_job_id):
                spec = await _plan_before_its_model(request, training, plan, runtime)
            else:
                spec = await plan(job)
        except FedSpnError as error:
            message = f"step {request.step_of.number} ({job.name}): {error}"
            raise type(error)(message, party=error.party) from None
        spec.request.CopyFrom(signed)
        spec.roster = roster.fingerprint
        plans[request.job_id] = spec
    casts = [spec.cast for spec in plans.values()]
    datasets = {s: name for c in casts for s, name in zip(c.sites, c.datasets, strict=True)}
    sites, holders = sorted(datasets), sorted({name for cast in casts for name in cast.holders})
    everyone = pb.Cast(
        sites=sites,
        holders=holders,
        threshold=roster.threshold,
        fingerprint=roster.fingerprint_of([*sites, *holders]),
        members=roster.names,
        datasets=[datasets[site] for site in sites],
    )
    return pb.JobSpec(cast=everyone, revision=MAKES_CHECKS, steps=plans.values())


def require_unused_ids(study: Study, registry: Registry) -> None:
    for job in study.jobs:
        try:
            registry.job(job.request.job_id)
        except NotFoundError:
            continue
        raise InputError("a step of the study has the id of an earlier job")


async def final_spec(
    kind: JobKind, planned: pb.JobSpec, plan: Planner, registry: Registry
) -> pb.JobSpec:
    """The plan that the sites approved, with what could not be known until the step's turn."""
    request, spec = kind.request, pb.JobSpec()
    spec.CopyFrom(planned)
    if kind.writes_model:
        spec.version = registry.next_version(request.model)
    if kind.takes_model:
        pinned = pb.JobRequest()
        pinned.CopyFrom(request)
        pinned.sites[:], pinned.version = planned.cast.sites, planned.version
        if request.step_of.model_job_id:
            training = registry.job(request.step_of.model_job_id)
            if training.state != pb.STATE_SUCCEEDED:
                number = training.request.step_of.number
                raise JobError(f"it needs the model of step {number}, which was not trained")
            pinned.version = training.version
        spec = await plan(kind_of(pinned))
        spec.request.CopyFrom(planned.request)
        spec.roster = planned.roster
    return spec


class StudyRunner(JobRunner):
    """After a restart it goes through the steps again, and passes over those that have ended."""

    def __init__(
        self,
        runtime: Runtime,
        registry: Registry,
        job: pb.Job,
        spec: pb.JobSpec,
        start_step: StepStarter,
    ) -> None:
        self._start_step = start_step
        self._running_step: JobRunner | None = None
        super().__init__(runtime, registry, job, spec)

    async def cancel(self) -> None:
        await super().cancel()
        if (step := self._running_step) and step.can_be_cancelled:
            await step.cancel()

    async def _run_stage(self, stage: Stage, attempt: str) -> None:
        if stage != pb.STAGE_STEPS:
            await super()._run_stage(stage, attempt)
            return
        status = self._stages[stage]
        status.state = pb.STATE_RUNNING
        for done, planned in enumerate(self._spec.steps):
            status.parts_done = min(done, status.parts)
            self._announce()
            await self._run_step(planned, attempt)
        status.state = pb.STATE_SUCCEEDED
        self._add_up_traffic(step.job_id for step in step_requests(self.job.request))
        steps = (self._registry.job(step.job_id) for step in step_requests(self.job.request))
        if failed := [step.request for step in steps if step.state != pb.STATE_SUCCEEDED]:
            named = (f"step {each.step_of.number} ({kind_of(each).name})" for each in failed)
            raise JobError(f"{' and '.join(named)} did not succeed")

    def _add_up_traffic(self, job_ids: Iterable[str]) -> None:
        """The steps are jobs of their own, and ran in turn."""
        total = Traffic()
        for job_id in job_ids:
            with suppress(NotFoundError):  # it never began
                traffic = self._registry.job(job_id).traffic
                total.rounds += traffic.rounds
                for name, sent in traffic.bytes_sent.items():
                    total.bytes_sent[name] += sent
        self._stages[pb.STAGE_STEPS].traffic.CopyFrom(busiest_senders(total))

    async def _run_step(self, planned: pb.JobSpec, attempt: str) -> None:
        """First every party is asked whether it still takes part. A refusal ends the study."""
        await self._run_part(pb.STAGE_CHECK, attempt, 0)
        self._running_step = await self._start_step(self.job, planned)
        if self._running_step:
            self._announce()  # so that a client can follow the step's own job
            async for _ in self._running_step.updates():
                pass
