"""Whether a refresh is one of those that this site approved together."""

from collections.abc import Iterator

from fedspn.v1.job_pb2 import JobRequest, JobSpec
from services.jobs.kinds.refreshes import terms_of
from services.party.state.database import PartyState


def _keeps_to_plan(spec: JobSpec, plan: JobSpec) -> bool:
    cast, planned = spec.cast, plan.cast
    return (
        spec.HasField("cast")
        and spec.revision >= plan.revision
        and terms_of(spec.source) == terms_of(plan.source)
        and (cast.holders, cast.threshold) == (planned.holders, planned.threshold)
        and set(cast.sites) <= set(planned.sites)
    )


def objections_to_refresh(state: PartyState, spec: JobSpec, request: JobRequest) -> Iterator[str]:
    """For a request that was derived from a refresh of many versions. Only the first counts."""
    whole = state.job(request.refresh_of)
    if whole is None or whole.spec is None or whole.spec.request.payload != spec.request.payload:
        yield "it does not know the refresh of many versions that this is said to belong to"
        return
    plan = next((plan for plan in whole.spec.refreshes if request.version in plan.versions), None)
    if whole.state == "rejected":
        yield f"a person there rejected it: {whole.reason or 'all of the versions'}"
    elif whole.state != "approved":
        yield "the refresh of many versions is not approved, or is over"
    elif plan is None:
        yield "that version is not among those that it approved"
    elif not _keeps_to_plan(spec, plan) or (
        request.queriers and not set(spec.cast.members) <= set(plan.cast.members)
    ):
        yield "its holders or terms are not those that were approved; refresh again"
