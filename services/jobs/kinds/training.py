"""Training a new version of a model, with or without differential privacy."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from fedspn.base.trust.roster import Roster
from fedspn.base.wire.manifests import check_model_name, checked_plan, training_kind
from fedspn.v1 import job_pb2 as pb
from services.jobs.kind import MALFORMED, JobKind
from services.jobs.openings import (
    MODEL_CHECK,
    SUM_BOUNDS,
    Audience,
    Opening,
    Protection,
    noise_precision,
)
from services.jobs.steps import CHECK, Holders, Step, storing_steps
from spn.dp import schedule
from spn.learning import validation
from spn.learning.frequencies import COMMON_FROM
from spn.learning.plan import Plan
from spn.schema import Schema

_FIT = Step(pb.STAGE_FIT, (pb.STAGE_CHECK,), holders="none", on_shares=False)
_SCORE = Opening(
    "holdout score",
    "the mean log-density of all sites' held-out rows together",
    Audience.MEMBERS,
    Protection.ROUNDING,
    "to four decimals",
)
_VALIDATION = Opening(
    "validation",
    "how well the outcome is predicted in all sites' held-out rows together",
    Audience.MEMBERS,
    Protection.ROUNDING,
    f"as the AUC to {validation.AUC_STEP}, the Brier score to {validation.BRIER_STEP}, and a "
    f"calibration table with groups of at least {validation.FEWEST_ROWS} rows and counts to the "
    f"nearest {validation.COUNT_STEP}",
)
_OWN_CHECK = Opening(
    "own site check",
    "whether its own rows contradict the model's risks",
    Audience.OWN_SITE,
    Protection.ROUNDING,
)
_ANY_CHECK = Opening(
    "any site check",
    "whether any site's rows contradict them, and not whose",
    Audience.MEMBERS,
    Protection.ROUNDING,
)
_RARE_VALUES = Opening(
    "rare values",
    f"which values the model has learned from fewer than {COMMON_FROM} patients of all sites "
    "together, as its answers also show",
    Audience.MEMBERS,
    Protection.ROUNDING,
)
_FOLLOW_UP = Opening(
    "follow-up",
    f"whether all sites together have {COMMON_FROM} patients with the event, {COMMON_FROM} at risk "
    f"in each interval, and {COMMON_FROM} who were followed to the end of each quarter of it",
    Audience.MEMBERS,
    Protection.ROUNDING,
)
_EXPORT_BANS = Opening(
    "export bans", "how many sites forbid an export", Audience.HOLDERS, Protection.NO_DATA
)
_SNAPSHOT_IDS = Opening(
    "snapshot ids", "a random id for each site's holdout", Audience.HOLDERS, Protection.NO_DATA
)


class _NewModel(JobKind):
    name, action, product = "train", "train", "model"
    writes_model = True

    def _require_own_kind(self) -> None:
        if self.request.kind != training_kind(self.request) or self.request.by:
            raise self.mismatch()

    def check_schema(self, schema: Schema, sites: int) -> None:
        checked_plan(schema, sites, self.options)

    def spec_objections(self, spec: pb.JobSpec, roster: Roster) -> Iterator[str]:
        if not spec.version or spec.generation != 1:
            yield MALFORMED

    def subject(self, version: int) -> str:
        return f"{check_model_name(self.request.model)}@{version}"

    def title(self, version: int) -> str:
        return f"Train {self.subject(version) if version else self.request.model}"

    def shown_options(self, sites: int) -> dict[str, Any]:
        shown = super().shown_options(sites)
        if sites and not self.options.forest:
            shown["components"] = Plan((), sites, self.options).components
        return shown

    @property
    def sets_queriers(self) -> bool:
        return True


class Training(_NewModel):
    """The model stays on shares."""

    wire_kinds = (pb.JOB_KIND_TRAIN, pb.JOB_KIND_STRICT_TRAIN)

    def _declare_steps(self) -> list[Step]:
        self._require_own_kind()
        options, fitted = self.options, (pb.STAGE_FIT,)
        holders: Holders = "quorum" if options.outcome or options.method == "joint" else "all"
        step = partial(Step, holders=holders)
        rare = (_RARE_VALUES,)
        steps = [step(pb.STAGE_LEAVES, fitted, opens=rare), step(pb.STAGE_WEIGHTS, fitted)]
        if options.method == "joint":
            steps = [step(pb.STAGE_EM, fitted, parts=options.most_iterations, opens=rare)]
        results = tuple(each.stage for each in steps)
        if options.outcome:
            checks = (SUM_BOUNDS, _OWN_CHECK, _ANY_CHECK, *([_FOLLOW_UP] if options.time else []))
            steps.append(step(pb.STAGE_REGRESSION, fitted, opens=checks))
            steps.append(step(pb.STAGE_FOLD, (*results, pb.STAGE_REGRESSION), sites=False))
            results = (pb.STAGE_FOLD,)
        if options.holdout:
            scoring = [step(pb.STAGE_HOLDOUT, results, opens=(_SCORE,))]
            if options.outcome and not options.time:
                scoring.append(step(pb.STAGE_VALIDATION, results, opens=(_VALIDATION,)))
            steps, results = steps + scoring, tuple(each.stage for each in scoring)
        return [CHECK, _FIT, *steps, *storing_steps(*results, opens=(MODEL_CHECK,))]

    def shown_options(self, sites: int) -> dict[str, Any]:
        defaults = {"method": self.options.method, "iterations": self.options.most_iterations}
        return defaults | super().shown_options(sites)

    @property
    def needs_checks(self) -> bool:
        return self.selects or bool(self.request.options.time or self.request.options.structure)


class PrivateTraining(_NewModel):
    """The model is fitted to noisy sums."""

    wire_kinds = (pb.JOB_KIND_PRIVATE_TRAIN,)

    def _declare_steps(self) -> list[Step]:
        self._require_own_kind()
        options = self.options
        noise = noise_precision(self.request.options.epsilon, options.privacy_delta)
        sums = Opening(
            "noisy sum",
            "sums over all sites' rows, and the model that follows from them",
            Audience.PARTIES,
            Protection.NOISE,
            noise,
        )
        opens = [sums, SUM_BOUNDS, _EXPORT_BANS]
        if options.holdout:
            scores = "scores of the held-out rows"
            opens += [Opening(sums.name, scores, Audience.MEMBERS, Protection.NOISE, noise)]
            opens += [_SNAPSHOT_IDS]
        parts = schedule.PARTS * len(schedule.measurements(options)) + 1
        measure = Step(pb.STAGE_MEASURE, (pb.STAGE_CHECK,), parts=parts, opens=tuple(opens))
        return [CHECK, measure, *storing_steps(pb.STAGE_MEASURE, opens=(_EXPORT_BANS, MODEL_CHECK))]
