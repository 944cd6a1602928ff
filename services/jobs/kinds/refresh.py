"""Giving the holders fresh shares of a stored model, which also repairs it."""

from collections.abc import Collection, Iterator

from fedspn.base.trust.roster import Roster
from fedspn.base.wire.manifests import check_model_name
from fedspn.v1 import job_pb2 as pb
from fedspn.v1.model_pb2 import Manifest
from services.jobs.kind import MALFORMED, JobKind
from services.jobs.openings import MODEL_CHECK, Audience, Opening, Protection
from services.jobs.participants import MAKES_CHECKS
from services.jobs.steps import CHECK, Step, storing_steps

_SHARE_ERRORS = Opening(
    "share errors", "whose old shares are damaged, if any are", Audience.HOLDERS, Protection.NO_DATA
)


def consenting_sites(
    source: Manifest, request: pb.JobRequest, holders: Collection[str], roster: Roster
) -> list[str]:
    """The sites that must agree to a refresh, because it changes what they approved."""
    same_terms = (
        set(holders) <= set(source.sharing.holders)
        and roster.threshold >= source.sharing.threshold
        and not request.queriers
    )
    return [] if same_terms else [name for name in roster.parties if name in source.trained_by]


class Refresh(JobKind):
    wire_kinds = (pb.JOB_KIND_RESHARE, pb.JOB_KIND_STRICT_RESHARE)
    name, action, product = "reshare", "refresh", "sharing"
    reads_data, takes_model, writes_model = False, True, True

    def _declare_steps(self) -> list[Step]:
        is_strict = self.request.kind == pb.JOB_KIND_STRICT_RESHARE
        if self.request.sites or self.sets_queriers != is_strict:
            raise self.mismatch()
        reshare = Step(pb.STAGE_RESHARE, (pb.STAGE_CHECK,), opens=(_SHARE_ERRORS, MODEL_CHECK))
        return [CHECK, reshare, *storing_steps(pb.STAGE_RESHARE)]

    def spec_objections(self, spec: pb.JobSpec, roster: Roster) -> Iterator[str]:
        source, dealers = spec.source, set(spec.dealers)
        participants = self.participants(spec, roster)
        if not (
            source.version == self.request.version
            and spec.generation > source.sharing.generation
            and len(dealers) == len(spec.dealers) > source.sharing.threshold
            and dealers <= set(source.sharing.holders) & set(participants.holders)
        ):
            yield MALFORMED
        if source.options.time and spec.revision < MAKES_CHECKS:
            yield "it is a survival model, so the coordinator and every party must be upgraded"
        if source.HasField("frame") and spec.revision < MAKES_CHECKS:
            yield "its structure is learned, so the coordinator and every party must be upgraded"
        needed = set(consenting_sites(source, self.request, participants.holders, roster))
        if self.sets_queriers:
            needed = set(source.trained_by)
        if unasked := needed - set(participants.parties):
            yield f"it changes the model's terms, and {min(unasked)} is not asked"

    def subject(self, version: int) -> str:
        return f"{check_model_name(self.request.model)}@{version}"

    def title(self, version: int) -> str:
        return f"Deal new shares of {self.subject(version)}"

    @property
    def needs_checks(self) -> bool:
        return False

    @property
    def sets_queriers(self) -> bool:
        return bool(self.request.queriers)
