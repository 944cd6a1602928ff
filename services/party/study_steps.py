"""Whether a job is one of the steps that this site approved with a study."""

from collections.abc import Iterator

from fedspn.base.wire.manifests import schema_from
from fedspn.v1.job_pb2 import JobRequest, JobSpec
from services.jobs.kinds import kind_of
from services.party.state.database import PartyState


def _keeps_to_plan(spec: JobSpec, plan: JobSpec, request: JobRequest) -> bool:
    """Whether the coordinator has added only what could not be known when it was approved."""
    if spec.revision != plan.revision:
        return False
    if not kind_of(request).takes_model:
        return (spec.cast, spec.schema_json) == (plan.cast, plan.schema_json)
    return (
        (spec.cast.sites, spec.cast.datasets) == (plan.cast.sites, plan.cast.datasets)
        and set(spec.cast.holders) <= set(plan.cast.holders)
        and set(schema_from(spec.schema_json).names) <= set(schema_from(plan.schema_json).names)
        and spec.source.job_id == (request.step_of.model_job_id or plan.source.job_id)
    )


def objections_to_step(state: PartyState, spec: JobSpec, request: JobRequest) -> Iterator[str]:
    """For a request that says it is a study's step. Only the first counts."""
    study = state.job(request.step_of.study_id)
    if study is None or study.spec is None:
        yield "it does not know the study of which this is said to be a step"
        return
    plan = next((p for p in study.spec.steps if p.request.payload == spec.request.payload), None)
    if plan is None:
        yield "it is not one of the steps that the study lists"
    elif study.state == "rejected":
        yield f"a person there rejected it: {study.reason or 'the whole study'}"
    elif study.state == "pending":
        yield "it has not approved the study"
    elif study.state != "approved":
        yield "the study is over"
    elif not _keeps_to_plan(spec, plan, request):
        yield "its sites, holders, columns or model are not those that the study was approved with"
