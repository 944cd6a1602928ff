"""What differs in the result of a validation at given times: its records, tables and words."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from fedspn.base.presentation.content import Presentation
from fedspn.base.survival import score_display
from fedspn.base.survival.score_records import record_of_opened
from fedspn.base.survival.wording import event_warnings, time_text
from fedspn.base.validation import display, wording
from fedspn.base.validation.question import Question
from fedspn.base.validation.records import Record
from spn.disclosure.rounding import ROUNDED_TO
from spn.validation.concordance import SHAPE
from spn.validation.design import BINS, BINS_PER_LOGIT
from spn.validation.opened import EXACT, ROUNDED
from spn.validation.timed import LARGEST_WEIGHT, STEPS, TimedFindings

if TYPE_CHECKING:
    from fedspn.base.validation.result import Validation

_BANDS = BINS_PER_LOGIT * SHAPE[0] // BINS
_GRIDS = (
    f"Each patient's log cumulative hazard, and then their log-odds, were rounded to the nearest "
    f"1/{BINS_PER_LOGIT}, which moves a risk by at most 0.0025. Risks that were then equal counted "
    f"as tied. For the weights, follow-up was rounded up to the next 1/{STEPS} of the scored time."
)


def _requirement(*, exact: bool) -> str:
    precision = EXACT if exact else ROUNDED
    each, total = precision.fewest_of_each, "" if exact else f"{precision.fewest_rows} together, "
    return (
        f"at least {each} patients with the event and {each} followed that long without it, {total}"
        f"and none who stands for more than {LARGEST_WEIGHT:,}"
    )


def populations(question: Question, findings: TimedFindings) -> list[Record]:
    """Each has the keys of its first time, and all its times as `by_time`."""
    assert question.follow_up is not None
    records = []
    for population in findings.populations:
        by_time = tuple(
            record_of_opened(found, time, exact=question.options.exact)
            | {"time_text": time_text(question.schema, question.follow_up, time)}
            for found, time in zip(population, question.times, strict=True)
        )
        first = {key: value for key, value in by_time[0].items() if not key.startswith("time")}
        curve: Record = {"decision_curve": ()} if "rows" in first else {}
        records.append(first | curve | {"by_time": by_time})
    return records


def warnings(question: Question, overall: Record) -> Iterator[str]:
    assert question.follow_up is not None
    yield from event_warnings(question.schema, question.follow_up)
    yield from score_display.warnings(
        overall["by_time"], _requirement(exact=question.options.exact)
    )


def _by_time(population: Record) -> list[Record]:
    whose = {key: population[key] for key in ("group", "label")}
    return [whose | each for each in population["by_time"]]


def table_records(populations: Sequence[Record], table: str) -> list[Record]:
    """Of "summary" or "calibration"."""
    records = [each for population in populations for each in _by_time(population)]
    return (score_display.flat if table == "summary" else score_display.group_records)(records)


def _how_rounded(result: "Validation") -> str:
    observed = f" An observed risk was rounded to {ROUNDED_TO} patients in its group."
    return f"{wording.how_rounded(result)}{'' if result.exact else observed} {_GRIDS}"


def _c_index(result: "Validation") -> str:
    if result.c_index is None:
        return "not given"
    return display.figure_text(vars(result), "c_index")


def _notes(result: "Validation", records: Sequence[Record]) -> Iterator[str]:
    yield wording.INTERVALS
    yield f"The C-index is Harrell's, up to the model's last edge. {score_display.C_INDEX}"
    if result.c_index is None:
        yield "There is no C-index if any patient entered late, or too few had the event."
    yield score_display.HOW_TO_READ
    yield score_display.HOW_CENSORED
    yield _how_rounded(result)
    yield from wording.caveats(result, records, _requirement(exact=result.exact))


def presentation(result: "Validation", populations: Sequence[Record]) -> Presentation:
    """`populations` has all rows, and then each subgroup."""
    shown = [populations[0], *(each for each in populations[1:] if each.get("rows") != 0)]
    overall, *subgroups = by_population = [_by_time(each) for each in shown]
    records = [each for population in by_population for each in population]
    note = "A group's observed risk is its weighted share of events."
    tables, plots = score_display.calibration(overall, note)
    for at_one_time in zip(*by_population, strict=True):
        when = at_one_time[0]["time_text"]
        plots += [
            replace(p, title=f"{p.title} at {when}") for p in display.subgroup_plots(at_one_time)
        ]
    sections = []
    for subgroup in subgroups:
        own_tables, own_plots = score_display.calibration(subgroup, note)
        if own_tables:
            title = f"{result.by_title}: {subgroup[0]['label']}"
            sections.append(Presentation(title, tables=own_tables, plots=own_plots))
    whose = "Site" if result.by_site else result.by_title
    return Presentation(
        display.title(result),
        display.facts(result, result.status_text, "with no usable status or time"),
        {"C-index": _c_index(result)} | score_display.headline(overall[0]),
        [*score_display.summary_tables(records, whose), *tables],
        plots,
        list(_notes(result, records)),
        result.warnings,
        sections,
    )


def methods(result: "Validation") -> str:
    times = ", ".join(each["time_text"] for each in result.by_time)
    sentences = [
        wording.what_was_scored(result),
        "Patients with no usable status or time were left out, and missing predictors were "
        "marginalised by the model.",
        wording.ON_SHARES,
        f"We scored the predicted risks by {times}. To allow for censoring and any late entry, we "
        "weighted patients whose status was then known by the pooled Kaplan-Meier estimate of the "
        "validation rows (inverse probability of censoring weights).",
        "We estimated the cumulative/dynamic AUC, the Brier score, and the calibration slope and "
        "intercept (the latter with the slope held at 1) by weighted logistic regression on the "
        "predicted log-odds. Each has a 95% Wald interval from a robust variance, which takes the "
        "weights as known and patients as independent.",
        "We compared weighted observed risks with predicted ones in up to ten groups of about "
        "equal size.",
        *wording.subgroup_methods(result),
    ]
    if result.c_index is not None:
        sentences.append(
            "We also estimated Harrell's C-index of all patients, with an infinitesimal jackknife "
            f"variance. For that, follow-up to the model's last edge was grouped into {SHAPE[1]} "
            f"steps, and log cumulative hazards into bands of 1/{_BANDS}."
        )
    return " ".join([*sentences, _how_rounded(result)])
