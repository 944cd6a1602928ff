"""Refreshing many versions of a model, which each party approves once."""

from collections.abc import Iterator

from fedspn.base.errors import InputError
from fedspn.base.trust.roster import Roster
from fedspn.base.wire.manifests import check_model_name
from fedspn.base.wire.refreshes import MAX_VERSIONS, single_refresh, versions_text
from fedspn.v1 import job_pb2 as pb
from fedspn.v1.model_pb2 import Manifest
from services.jobs.kind import MALFORMED, JobKind
from services.jobs.kinds.refresh import Refresh
from services.jobs.steps import CHECK, Step


def terms_of(source: Manifest) -> tuple[object, ...]:
    """What an approver of a refresh is shown of the version that it starts from."""
    lists = source.trained_by, source.sharing.holders, source.queriers, source.members
    return *map(tuple, lists), source.sharing.threshold, source.privacy.exportable


class Refreshes(JobKind):
    """Its own job deals nothing. It stays open while each version is refreshed by a job."""

    wire_kinds = (pb.JOB_KIND_REFRESHES,)
    name, action, product = "refreshes", "refresh", "sharing"
    reads_data, takes_model = False, True

    def _declare_steps(self) -> list[Step]:
        request, versions = self.request, list(self.request.versions)
        others = request.options.ByteSize(), request.by, request.sites, request.dataset
        if any(others) or request.version or request.HasField("step_of"):
            raise self.mismatch()
        if not 1 <= len(versions) <= MAX_VERSIONS or versions != sorted({*versions} - {0}):
            raise InputError(f"list from 1 to {MAX_VERSIONS:,} versions, each once and in order")
        running = Step(
            pb.STAGE_STEPS,
            (pb.STAGE_CHECK,),
            sites=False,
            holders="none",
            on_shares=False,
            parts=len(versions),
        )
        return [CHECK, running]

    def single(self, version: int) -> Refresh:
        return Refresh(single_refresh(self.request, version))

    def spec_objections(self, spec: pb.JobSpec, roster: Roster) -> Iterator[str]:
        plans, cast = spec.refreshes, spec.cast
        planned = [version for plan in plans for version in plan.versions]
        if not (
            plans
            and all(plan.version in plan.versions for plan in plans)
            and all(plan.source.name == self.request.model for plan in plans)
            and all(plan.HasField("cast") for plan in (spec, *plans))
            and len(set(planned)) == len(planned)
            and set(planned) <= set(spec.versions) <= set(self.request.versions)
            and {site for plan in plans for site in plan.cast.sites} == set(cast.sites)
            and {name for plan in plans for name in plan.cast.holders} == set(cast.holders)
        ):
            yield MALFORMED
        for plan in plans:
            yield from self.single(plan.version).spec_objections(plan, roster)

    def subject(self, version: int) -> str:
        name, versions = check_model_name(self.request.model), self.request.versions
        return f"version{'s' if len(versions) > 1 else ''} {versions_text(versions)} of {name}"

    def title(self, version: int) -> str:
        return f"Deal new shares of {self.subject(version)}"

    @property
    def sets_queriers(self) -> bool:
        return bool(self.request.queriers)
