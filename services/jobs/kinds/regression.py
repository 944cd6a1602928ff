"""Estimating adjusted effects over all sites: `fedspn regress`."""

from functools import cached_property
from typing import Any

from fedspn.base.effects.request import design_of, named_predictors
from fedspn.base.wire.manifests import schema_from
from fedspn.base.wire.options import option_text, read_options, sent_options
from fedspn.v1 import job_pb2 as pb
from services.jobs.kind import JobKind
from services.jobs.openings import SUM_BOUNDS, Audience, Opening, Protection
from services.jobs.steps import CHECK, Step
from spn.disclosure.rounding import ROUNDED_TO, WITHHELD_UP_TO
from spn.effects.design import SCREENING, newton_steps
from spn.learning.options import Options
from spn.options.regress import RegressOptions
from spn.schema import Schema

_COUNTS = (
    "how many of all sites' patients were used, how many of them had the event, and how many were "
    "left out for each of three reasons"
)


class Regression(JobKind):
    wire_kinds = (pb.JOB_KIND_REGRESS,)
    name, action, product = "regress", "regress", "regression"
    can_add_noise = False

    @cached_property
    def options(self) -> Options:
        """It has no option of training. Its own are in `asked`."""
        return Options()

    @property
    def given_options(self) -> dict[str, Any]:
        return sent_options(self.request.options)

    @cached_property
    def asked(self) -> RegressOptions:
        return read_options(RegressOptions, self.request.options)

    @property
    def named_columns(self) -> list[str]:
        return [*super().named_columns, *named_predictors(self.asked)]

    @property
    def number_columns(self) -> list[str]:
        options = self.request.options
        outcome = [options.outcome] if options.measure == "mean-difference" else []
        return [*options.linear, *outcome]

    def required_columns(self, spec: pb.JobSpec) -> list[str]:
        return list(schema_from(spec.schema_json).names)

    def _opening(
        self, name: str, value: str, audience: Audience, rounded: str = "", exact: str = ""
    ) -> Opening:
        if self.asked.exact:
            return Opening(name, value, audience, Protection.NONE, exact)
        return Opening(name, value, audience, Protection.ROUNDING, rounded)

    def _screen_openings(self) -> list[Opening]:
        everyone, exact = Audience.PARTIES_AND_OPERATORS, self.asked.exact
        if self.asked.measure == "mean-difference":
            enough = f"more than {1 if exact else WITHHELD_UP_TO} of all sites' patients have it"
        elif self.asked.time:
            how_many = "any" if exact else f"more than {WITHHELD_UP_TO}"
            enough = f"{how_many} of all sites' patients with it had the event"
        elif exact:
            enough = "any patient with it had the event, and any did not"
        else:
            enough = (
                f"more than {WITHHELD_UP_TO} of all sites' patients with it had the event, "
                f"and more than {WITHHELD_UP_TO} did not"
            )
        each = "each value of each column"
        if self.asked.interaction:
            each += ", and each pair of values of the interaction"
        if self.asked.strata and self.asked.time:
            enough += ", leaving out any site with no events or only one patient"
        elif self.asked.strata and self.asked.measure != "mean-difference":
            enough += ", leaving out any site whose patients all have the same outcome"
        openings = [
            self._opening("rare values", f"for {each}, whether {enough}", everyone),
            self._opening(
                "exact counts" if exact else "rounded counts",
                _COUNTS,
                everyone,
                f"withheld up to {WITHHELD_UP_TO}, else to the nearest {ROUNDED_TO}",
                "exactly",
            ),
            self._opening(
                "collinearity",
                "which columns the others nearly determine, and which numbers hardly vary",
                everyone,
            ),
        ]
        if self.number_columns:
            value = "the pooled spread and mean of each column that is used as a number"
            how = "the spread to within a factor of 2, and the mean to 1/16 of that"
            openings.append(self._opening("scales", value, everyone, how, how))
        if self.asked.time:
            openings.append(self._periods_opening())
        return openings

    @property
    def _has_baseline(self) -> bool:
        """Whether the fit has pooled baseline hazards. A Cox model has none."""
        return bool(self.asked.time) and not self.asked.strata

    def _periods_opening(self) -> Opening:
        value = (
            "which of the time's intervals must be joined for each period to have more than "
            f"{WITHHELD_UP_TO} events"
        )
        if self.asked.exact:
            value = "which of the time's intervals have any event"
        how = ""
        if self._has_baseline:
            value += ", and the pooled rate of events in each"
            how = "each rate to within a factor of 1.5"
        return self._opening("periods", value, Audience.PARTIES_AND_OPERATORS, how, how)

    def _step_opening(self, steps: int) -> Opening:
        baseline = " and each period's baseline hazard" if self._has_baseline else ""
        return self._opening(
            "steps",
            f"the coefficients{baseline} after each of {steps} steps of the fit, "
            "and their standard errors",
            Audience.PARTIES,
            "rounded: standard errors to within a factor of 2, and coefficients to 1/8, or in the "
            "last steps to as little as 1/32 or an eighth of their standard error",
            "coarsely at first, and the coefficients almost exactly in the last steps",
        )

    def _report_openings(self) -> list[Opening]:
        openings = [
            self._opening(
                "convergence", "which coefficients have not converged", Audience.OPERATORS
            ),
            self._opening(
                "estimates",
                "each effect with its standard error, and a joint test of each column",
                Audience.OPERATORS,
                "rounded: standard errors to about 9%, and effects to a quarter of theirs",
                "exactly",
            ),
        ]
        if self.asked.time:
            value = "a test of proportional hazards for each column, and one for all"
            how = "rounded: the square root of each statistic to 1/4"
            openings.append(
                self._opening("proportional hazards", value, Audience.OPERATORS, how, "exactly")
            )
        return openings

    def _declare_steps(self) -> list[Step]:
        if self.request.by:
            raise self.mismatch()
        newton = len(newton_steps("hazard-ratio" if self.asked.time else self.asked.measure))
        stages = [
            (pb.STAGE_SCREEN, len(SCREENING), self._screen_openings()),
            (pb.STAGE_ESTIMATE, newton, [self._step_opening(newton)]),
            (pb.STAGE_REPORT, 1, self._report_openings()),
        ]
        steps = [CHECK]
        for stage, parts, openings in stages:
            after, opens = (steps[-1].stage,), (*openings, SUM_BOUNDS)
            steps.append(Step(stage, after, holders="quorum", parts=parts, opens=opens))
        return steps

    def shown_options(self, sites: int) -> dict[str, Any]:
        shown = super().shown_options(sites)
        if "reference" in shown:
            shown["reference"] = option_text(shown["reference"])
        return shown

    def check_schema(self, schema: Schema, sites: int) -> None:
        design_of(schema, self.asked)

    def title(self, version: int) -> str:
        effects = "hazard ratios for" if self.request.options.time else "adjusted effects on"
        return f"Estimate {effects} {self.request.options.outcome[:80]!r}"
