"""A regression's tables and forest plot."""

import math
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from itertools import groupby
from typing import TYPE_CHECKING, Any

from fedspn.base.effects.hazard_wording import CHECK_NOTE
from fedspn.base.effects.wording import ROUNDING, measure_name
from fedspn.base.presentation.content import Axis, Plot, Presentation, Series, Table
from fedspn.base.presentation.facts import job_facts
from fedspn.base.wire.options import option_text
from spn.disclosure.rounding import WITHHELD_UP_TO

if TYPE_CHECKING:
    from fedspn.base.effects.result import Regression

Effect = Mapping[str, Any]
_NO_ESTIMATE = {
    "rare": "absent or too rare",
    "collinear": "collinear",
    "flat": "hardly varies",
    "diverging": "did not converge",
}
_LEFT_OUT = {
    "missing_outcome": "Left out: no outcome",
    "missing_value": "Left out: another missing cell",
    "rare_value": "Left out: a rare value",
}
_NO_FOLLOW_UP = "Left out: no outcome or no follow-up"
_LONGEST_NAME = 60


def _is_ratio(result: "Regression") -> bool:
    return result.measure.endswith("ratio")


def _measure(result: "Regression") -> str:
    return (
        "Cause-specific hazard ratio" if result.competing_events else measure_name(result.measure)
    )


def _count(result: "Regression", count: int | None) -> str:
    if count is None:
        return f"{WITHHELD_UP_TO} or fewer"
    return f"{count:,}" if result.exact else f"about {count:,}"


def _p(p: float) -> str:
    if p < 0.001:
        return "<0.001"
    return f"{p:.3f}" if p < 0.1 else f"{p:.2f}"


def _interval(effect: Effect, *, is_ratio: bool) -> str:
    """With enough decimals to show the interval's width, and a ratio's lower end."""
    if effect["estimate"] is None:
        return _NO_ESTIMATE.get(effect["status"], "no estimate")
    numbers = effect["estimate"], effect["low"], effect["high"]
    finest = effect["high"] - effect["low"]
    if is_ratio:
        finest = min(finest, effect["low"], 0.1)
    decimals = max(0, 1 - math.floor(math.log10(finest)) if finest > 0 else 0)
    style = f".{decimals}f"
    if is_ratio and not 1e-6 < effect["low"] < effect["high"] < 1e6:
        style = ".3g"
    estimate, low, high = (format(number, f"z{style}") for number in numbers)
    return f"{estimate} ({low} to {high})"


def _heading(effect: Effect) -> str:
    return (
        f"{effect['title']}, where {effect['subgroup']}" if effect["subgroup"] else effect["title"]
    )


def _effect_rows(result: "Regression") -> Iterator[list[str]]:
    for heading, group in groupby(result.effects, _heading):
        effects, rows = list(group), []
        reference = effects[0]["reference_label"]
        is_too_rare = any(effect["value"] == effect["reference"] for effect in effects)
        if reference is not None and not is_too_rare:
            rows.append(["", reference, "reference", ""])
        for effect in effects:
            p = "" if effect["p"] is None else _p(effect["p"])
            rows.append(["", effect["label"], _interval(effect, is_ratio=_is_ratio(result)), p])
        rows[0][0] = heading
        yield from rows


def records(result: "Regression") -> list[dict[str, Any]]:
    """The effects, each with its column's joint test and any check of proportional hazards."""
    joint = {test["column"]: test["p"] for test in result.tests if not test["interaction"]}
    found = [{**effect, "joint_p": joint.get(effect["column"])} for effect in result.effects]
    if not result.time:
        return found
    checks = {test["column"]: test["p"] for test in result.proportional_hazards}
    return [{**each, "proportional_hazards_p": checks.get(each["column"])} for each in found]


def _test_table(title: str, kind: str, tests: Sequence[Effect], note: str = "") -> Table:
    rows = [
        [test["title"], f"{test['statistic']:.1f}", str(test["df"]), _p(test["p"])]
        for test in tests
    ]
    return Table(title, ["Column", f"{kind} chi-squared", "df", "p"], rows, tests, note)


def _plotted_name(effect: Effect) -> str:
    name = f"{effect['title']}: {effect['label']}"
    if effect["reference_label"] is not None:
        name += f" vs {effect['reference_label']}"
    if effect["subgroup"]:
        name += f" ({effect['subgroup']})"
    if len(name) > _LONGEST_NAME:
        half = _LONGEST_NAME // 2
        return f"{name[: half - 1]}\N{HORIZONTAL ELLIPSIS}{name[-half:]}"
    return name


def _forest_plot(result: "Regression", effects: list[Effect]) -> Plot:
    is_ratio, name = _is_ratio(result), _measure(result)
    no_effect = 1.0 if is_ratio else 0.0
    intervals = [(effect["low"], effect["high"]) for effect in effects]
    ends = [no_effect, *(end for interval in intervals for end in interval)]
    low, high = min(ends), max(ends)
    if is_ratio:
        low, high = max(low, 1e-6), min(high, 1e6)
        margin = (high / low) ** 0.05
        low, high = low / margin, high * margin
    else:
        low, high = low - (high - low) / 20, high + (high - low) / 20
    places, top = range(len(effects), 0, -1), len(effects) + 0.5
    ticks: dict[float, str] = dict(zip(places, map(_plotted_name, effects), strict=True))
    estimates = [effect["estimate"] for effect in effects]
    return Plot(
        "Forest plot",
        Axis(f"{name} (log scale)" if is_ratio else name, low, high, log=is_ratio),
        Axis("", 0.5, top, ticks=ticks),
        [
            Series("guide", [no_effect, no_effect], [0.5, top]),
            Series("points", estimates, list(places), x_intervals=intervals),
        ],
        "Each estimate with its 95% confidence interval. The dashed line marks no effect.",
    )


def presentation(result: "Regression") -> Presentation:
    options = {name: option_text(value) for name, value in result.options.items()}
    for name in options.keys() & {"columns", "linear"}:
        options[name] = ",".join(result.options[name])
    facts = job_facts(
        result.job,
        datetime.fromisoformat(result.date),
        result.sites,
        purpose=result.purpose,
        options=options,
        rounding="none" if result.exact else ROUNDING,
    )
    figures = {"Patients used": _count(result, result.rows)}
    if result.event is not None:
        figures["Events"] = _count(result, result.events)
    reasons = _LEFT_OUT | ({"missing_outcome": _NO_FOLLOW_UP} if result.time else {})
    figures |= {words: _count(result, result.left_out[key]) for key, words in reasons.items()}
    header = ["Column", "Value", f"{_measure(result)} (95% CI)", "p"]
    tables = [Table(result.title, header, list(_effect_rows(result)), records(result))]
    if result.tests:
        tables.append(_test_table("Joint tests", "Wald", result.tests))
    if checks := result.proportional_hazards:
        tables.append(_test_table("Check of proportional hazards", "Score", checks, CHECK_NOTE))
    estimated: list[Effect] = [each for each in result.effects if each["estimate"] is not None]
    plots = [_forest_plot(result, estimated)] if estimated else []
    return Presentation(result.title, facts, figures, tables, plots, result.notes, result.warnings)
