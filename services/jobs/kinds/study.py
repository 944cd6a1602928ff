"""A list of ordinary jobs, which each site approves once and serves from one snapshot."""

from collections.abc import Iterator
from functools import cached_property

from fedspn.base.errors import InputError
from fedspn.base.trust.roster import Roster
from fedspn.base.wire.manifests import check_id, check_model_name
from fedspn.base.wire.studies import MAX_STEPS, step_requests
from fedspn.v1 import job_pb2 as pb
from services.jobs.kind import MALFORMED, JobKind
from services.jobs.kinds import kind_of
from services.jobs.openings import Opening
from services.jobs.participants import MAKES_CHECKS
from services.jobs.steps import CHECK, Step


class Study(JobKind):
    """Its own job opens nothing. It stays open while its steps run, each as a job."""

    wire_kinds = (pb.JOB_KIND_STUDY,)
    name, action, product = "study", "study", "study"

    @cached_property
    def jobs(self) -> list[JobKind]:
        """Its steps, in order."""
        return [kind_of(request) for request in step_requests(self.request)]

    def _check_step(self, number: int, job: JobKind) -> None:
        study, step = self.request, job.request
        if isinstance(job, Study) or not job.reads_data:
            raise InputError(f"a study cannot have a step that is a {job.name}")
        _ = job.steps  # raises if it is not a valid job
        place = step.step_of
        if (place.study_id, place.name, place.number) != (study.job_id, study.study.name, number):
            raise InputError("a step names another study, or another place in it")
        if (step.dataset, step.deadline) != (study.dataset, study.deadline):
            raise InputError("all steps of a study must have its data set and its deadline")
        if place.model_job_id:
            earlier = (each for each in self.jobs[: number - 1] if each.makes_new_model)
            models = {each.request.job_id: each.request.model for each in earlier}
            if not job.takes_model or models.get(place.model_job_id) != step.model:
                raise InputError("a step takes a model that no earlier step trains")

    def _declare_steps(self) -> list[Step]:
        request = self.request
        if request.options.ByteSize() or request.by or request.sites or request.step_of.number:
            raise self.mismatch()
        check_model_name(request.study.name)
        if not 1 <= len(request.study.steps) <= MAX_STEPS:
            raise InputError(f"a study has from 1 to {MAX_STEPS} steps")
        ids = [request.job_id, *(check_id(job.request.job_id) for job in self.jobs)]
        if len(set(ids)) < len(ids):
            raise InputError("each step of a study needs an id of its own")
        for number, job in enumerate(self.jobs, 1):
            self._check_step(number, job)
        running = Step(
            pb.STAGE_STEPS,
            (pb.STAGE_CHECK,),
            sites=False,
            holders="none",
            on_shares=False,
            parts=len(self.jobs),
        )
        return [CHECK, running]

    def spec_objections(self, spec: pb.JobSpec, roster: Roster) -> Iterator[str]:
        plans = spec.steps
        if not (
            [plan.request for plan in plans] == list(self.request.study.steps)
            and all(plan.HasField("cast") for plan in (spec, *plans))
            and all(plan.revision >= MAKES_CHECKS for plan in plans)
            and {site for plan in plans for site in plan.cast.sites} == set(spec.cast.sites)
            and {name for plan in plans for name in plan.cast.holders} == set(spec.cast.holders)
        ):
            yield MALFORMED

    def jobs_reading_at(self, site: str, spec: pb.JobSpec) -> list[JobKind]:
        """The steps to which this site gives data."""
        planned = zip(self.jobs, spec.steps, strict=True)
        return [job for job, plan in planned if site in plan.cast.sites]

    def follow_ups_at(self, site: str, spec: pb.JobSpec) -> list[tuple[str, ...]]:
        """The different `follow_up_columns` of those steps."""
        planned = zip(self.jobs, spec.steps, strict=True)
        own = (job.follow_up_columns(plan) for job, plan in planned if site in plan.cast.sites)
        return list(dict.fromkeys(filter(None, own)))

    @property
    def openings(self) -> list[Opening]:
        return list(dict.fromkeys(each for job in self.jobs for each in job.openings))

    @property
    def conditions(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(text for job in self.jobs for text in job.conditions))

    @property
    def reads_row_by_row(self) -> bool:
        return all(job.reads_row_by_row for job in self.jobs)

    def subject(self, version: int) -> str:
        return f"the study {check_model_name(self.request.study.name)}"

    def title(self, version: int) -> str:
        return f"Run {self.subject(version)}"
