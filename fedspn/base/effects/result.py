"""The result of a regression, for programs."""

import math
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

from fedspn.base.cohorts import ruled_out_values
from fedspn.base.effects import display, hazard_wording, wording
from fedspn.base.effects.request import design_of
from fedspn.base.effects.wire import fit_from
from fedspn.base.effects.wording import Names
from fedspn.base.presentation.content import Presentation
from fedspn.base.presentation.result import Result
from fedspn.base.trust.signing import decode
from fedspn.base.wire.manifests import schema_from
from fedspn.base.wire.options import read_options, sent_options
from fedspn.v1 import job_pb2
from fedspn.v1.regression_pb2 import RegressionResult
from spn.effects.design import Design
from spn.effects.estimates import Estimate, Fit, ScoreTest, WaldTest
from spn.options.regress import RegressOptions

if TYPE_CHECKING:
    import pandas as pd

_NORMAL_QUANTILE = 1.959963984540054
_LARGEST_LOGARITHM = 700


@dataclass(frozen=True)
class Regression(Result):
    """Each column's effect on an outcome, adjusted for the others, over all of a job's sites.

    Unless the job was `exact`, its figures are rounded, and a count of up to 7 is None.

    Attributes:
        job: The id of the job.
        outcome: The outcome's column.
        event: The outcome's value whose risk is meant. None for a mean difference.
        measure: "odds-ratio", "risk-ratio", "risk-difference", "mean-difference" or
            "hazard-ratio".
        exact: Whether nothing is rounded or withheld.
        rows: The patients in the model.
        events: How many of them had the event. None for a mean difference.
        left_out: The other patients of the cohort, by the first reason that applies:
            `missing_outcome`, `missing_value` and `rare_value`. With a time, the first includes
            those with no time or entry, and those who left as they entered.
        effects: One for each value but a column's reference, with `column`, `value`, `reference`,
            `estimate`, its 95% interval from `low` to `high`, and `p`. A linear column's value is
            None, and its effect is for one unit. `standard_error` is that of a difference, or of a
            ratio's logarithm. Unless `status` is "estimated", the numbers are None, and it says
            why: "rare", "collinear", "flat", "diverging" or "withheld". `within_column` and
            `within_value` name the subgroup of an interaction. `title`, `label`,
            `reference_label` and `subgroup` are for people.
        tests: A Wald test that a `column` has no effect, with its `title`, `statistic`, `df` and
            `p`. One with an `interaction` tests that the effect is the same in all values of that
            column.
        methods: Sentences for a paper's methods that are true of this job.
        title: What it is, for people.
        options: The options that the job was given.
        sites: Whose patients were used.
        date: When the job was asked for, in ISO 8601.
        purpose: What its operator said it is for.
        notes: How to read it.
        warnings: Reasons not to rely on it, such as why an effect has no estimate.
        time: For hazard ratios, the column of the time to the event.
        competing_events: The outcome's other values that end follow-up, apart from the censored
            one. If there are any, the hazard ratios are cause-specific.
        periods: For hazard ratios, the `start` and `end` of each period: the time's intervals,
            joined until each has enough events. An `end` of None is the end of follow-up.
        proportional_hazards: A score test that the hazard ratios of a `column` have no trend across
            the periods, with its `title`, `statistic`, `df` and `p`. With several columns, the last
            is of all together, and its `column` is None.

    Example:
        >>> result = client.regress("x1", ["x2", "x3"])
        >>> [effect["column"] for effect in result.effects]
        ['x2', 'x3']
    """

    job: str
    outcome: str
    event: str | None
    measure: str
    exact: bool
    rows: int | None
    events: int | None
    left_out: dict[str, int | None]
    effects: tuple[dict[str, Any], ...]
    tests: tuple[dict[str, Any], ...]
    methods: str
    title: str
    options: dict[str, Any]
    sites: tuple[str, ...]
    date: str
    purpose: str
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    time: str | None = None
    competing_events: tuple[str, ...] = ()
    periods: tuple[dict[str, float | None], ...] = ()
    proportional_hazards: tuple[dict[str, Any], ...] = ()

    def presentation(self) -> Presentation:
        return display.presentation(self)

    def to_frame(self) -> "pd.DataFrame":
        """The effects as a table.

        Returns:
            A DataFrame with a row for each of `effects`, and its column's joint test as `joint_p`.
            Hazard ratios also have `proportional_hazards_p`, from their column's check.
            A number that is withheld is NaN. `attrs` has the rows used and left out, and the
            warnings.

        Example:
            >>> client.regress("x1", ["x2"]).to_frame()[["column", "value"]].values.tolist()
            [['x2', 'true']]
        """
        import pandas as pd

        numbers = "estimate", "low", "high", "p", "standard_error", "joint_p"
        types = dict.fromkeys((*numbers, "proportional_hazards_p") if self.time else numbers, float)
        frame = pd.DataFrame(display.records(self)).astype(types)
        frame.attrs = {"rows": self.rows, "left_out": self.left_out, "warnings": self.warnings}
        return frame


def _numbers(estimate: Estimate, is_ratio: bool) -> dict[str, float | None]:
    value, error = estimate.value, estimate.standard_error
    if value is None or error is None:
        return dict.fromkeys(("estimate", "low", "high", "p", "standard_error"))
    ends = [value, value - _NORMAL_QUANTILE * error, value + _NORMAL_QUANTILE * error]
    if is_ratio:
        ends = [math.exp(min(max(end, -_LARGEST_LOGARITHM), _LARGEST_LOGARITHM)) for end in ends]
    p = math.erfc(abs(value) / error / math.sqrt(2))
    return {"estimate": ends[0], "low": ends[1], "high": ends[2], "p": p, "standard_error": error}


def _effects(names: Names, fit: Fit) -> list[dict[str, Any]]:
    design, effects = names.design, []
    references = {each.term: each.level for each in fit.estimates if each.status == "reference"}
    for each in fit.estimates:
        if each.status == "reference":
            continue
        base, within = references.get(each.term), dict.fromkeys(("within_column", "within_value"))
        if design.interaction and each.within is not None:
            other = design.interaction[1]
            within = {
                "within_column": names.column(other).name,
                "within_value": names.value(other, each.within),
            }
        effects.append(
            {
                "column": names.column(each.term).name,
                "value": names.value(each.term, each.level),
                "reference": None if base is None else names.value(each.term, base),
                **within,
                **_numbers(each, design.link != "identity"),
                "status": each.status,
                "title": names.title(each.term),
                "label": names.label(each.term, each.level),
                "reference_label": None if base is None else names.label(each.term, base),
                "subgroup": wording.subgroup(names, fit, each),
            }
        )
    return effects


def _test(names: Names, test: WaldTest) -> dict[str, Any]:
    from scipy.special import chdtrc

    other = None
    if test.of_interaction and names.design.interaction:
        other = names.column(names.design.interaction[1]).name
    return {
        "column": names.column(test.term).name,
        "interaction": other,
        "statistic": test.statistic,
        "df": test.degrees_of_freedom,
        "p": float(chdtrc(test.degrees_of_freedom, test.statistic)),
        "title": wording.joint_test_title(names, test),
    }


def _within_cohort(fit: Fit, design: Design, ruled_out: set[tuple[int, int]]) -> Fit:
    """A value that the cohort's conditions rule out is not reported as a rare one."""

    def is_ruled_out(term: int, level: int | None) -> bool:
        return not design.terms[term].linear and (design.terms[term].position, level) in ruled_out

    estimates = (
        each
        for each in fit.estimates
        if not is_ruled_out(each.term, each.level)
        and not (design.interaction and is_ruled_out(design.interaction[1], each.within))
    )
    return replace(fit, estimates=tuple(estimates))


def _score_test(names: Names, test: ScoreTest) -> dict[str, Any]:
    from scipy.special import chdtrc

    return {
        "column": None if test.term is None else names.column(test.term).name,
        "statistic": test.statistic,
        "df": test.degrees_of_freedom,
        "p": float(chdtrc(test.degrees_of_freedom, test.statistic)),
        "title": hazard_wording.ALL_COLUMNS if test.term is None else names.title(test.term),
    }


def _with_follow_up(result: Regression, names: Names, fit: Fit) -> Regression:
    schema, design = names.schema, names.design
    assert design.follow_up
    checks = tuple(_score_test(names, test) for test in fit.proportionality)
    texts, periods = schema.fields[design.outcome].texts, hazard_wording.periods(design, fit)
    return replace(
        result,
        time=schema.names[design.follow_up.time],
        competing_events=tuple(texts[code] for code in design.follow_up.events[1:]),
        periods=tuple({"start": start, "end": end} for start, end in periods),
        proportional_hazards=checks,
        notes=(*hazard_wording.notes(schema, design, fit), *result.notes),
        warnings=(*hazard_wording.warnings(schema, design, fit, checks), *result.warnings),
    )


def regression_record(job: job_pb2.Job) -> Regression:
    message, request = decode(RegressionResult, job.result), job.request
    schema, options = (
        schema_from(message.schema_json),
        read_options(RegressOptions, request.options),
    )
    design = design_of(schema, options)
    fit = _within_cohort(fit_from(message), design, ruled_out_values(schema, options.where or ()))
    names, outcome = Names(schema, design), schema.fields[design.outcome]
    counts = {
        name: count if count or design.exact else None
        for name, count in fit.counts._asdict().items()
    }
    rows, events = counts.pop("used"), counts.pop("events")
    dataset = {"dataset": request.dataset} if request.dataset else {}
    result = Regression(
        job=request.job_id,
        outcome=outcome.name,
        event=None if design.event is None else outcome.texts[design.event],
        measure=design.measure,
        exact=design.exact,
        rows=rows,
        events=None if design.event is None else events,
        left_out=counts,
        effects=tuple(_effects(names, fit)),
        tests=tuple(_test(names, test) for test in fit.tests),
        methods=wording.methods(names, fit, len(message.sites), options.where or ()),
        title=wording.title(names),
        options=sent_options(request.options) | dataset,
        sites=tuple(message.sites),
        date=datetime.fromtimestamp(request.created_at, UTC).isoformat(),
        purpose=request.purpose,
        notes=tuple(wording.notes(names)),
        warnings=(*wording.warnings(names, fit), *dict.fromkeys(job.warnings)),
    )
    return _with_follow_up(result, names, fit) if design.follow_up else result
