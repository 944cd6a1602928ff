"""What people are told of hazard ratios, beside what `wording` says of any regression."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from fedspn.base.schemas.titles import column_title
from fedspn.base.survival.wording import event_sentence, event_warnings, status_text, time_title
from spn.disclosure.rounding import WITHHELD_UP_TO
from spn.effects.design import Design
from spn.effects.estimates import Fit
from spn.schema import Schema, number_text

ALL_COLUMNS = "All columns together"
CHECK_NOTE = (
    "A small p-value suggests that a column's hazard ratio rises or falls over time. A large one "
    "does not show that it is constant, above all with few events."
)
_SIGNIFICANT = 0.05


def has_competing_events(design: Design) -> bool:
    return design.follow_up is not None and len(design.follow_up.events) > 1


def model(design: Design) -> str:
    if design.by_site:
        return "Cox regression, stratified by site and with Efron's method for ties,"
    return "piecewise exponential regression"


def periods(design: Design, fit: Fit) -> list[tuple[float, float | None]]:
    """Where each starts and ends. None is for no end."""
    found: dict[int, tuple[float, float | None]] = {}
    for interval, period in enumerate(fit.periods):
        if period >= 0:
            start = found[period][0] if period in found else design.edges[interval]
            is_last = interval == design.intervals - 1
            found[period] = start, None if is_last else design.edges[interval + 1]
    return list(found.values())


def _periods_text(schema: Schema, design: Design, fit: Fit) -> str:
    assert design.follow_up
    spans = [
        f"over {number_text(start)}"
        if end is None
        else f"{number_text(start)} to {number_text(end)}"
        for start, end in periods(design, fit)
    ]
    return f"{time_title(schema, design.follow_up)}: {'; '.join(spans)}"


def _joined(design: Design, fit: Fit) -> Iterator[str]:
    """With `exact`, an interval that is in no period has no events, so nothing is lost."""
    if design.exact:
        return
    if len(set(fit.periods)) < len(fit.periods):
        yield f"Intervals were joined until each period had more than {WITHHELD_UP_TO} events."
    if fit.periods[-1] < 0:
        yield (
            f"Any follow-up beyond {number_text(design.edges[-2])} had {WITHHELD_UP_TO} or fewer "
            "events, and was censored there."
        )


def notes(schema: Schema, design: Design, fit: Fit) -> Iterator[str]:
    assert design.follow_up
    yield event_sentence(schema, design.follow_up)
    yield (
        "A hazard ratio compares the rates of the event among patients who are still at risk. "
        "It is not a ratio of risks, or of times."
    )
    if has_competing_events(design):
        yield (
            "The ratios are cause-specific: a competing event ends a patient's time at risk. A "
            "ratio above 1 need not mean that more such patients have the event in the end. "
            "`tabulate` gives that, as cumulative incidence."
        )
    if fit.failure:
        return
    spans = _periods_text(schema, design, fit)
    if design.by_site:
        yield f"The check of proportional hazards compares these periods of {spans}."
    else:
        yield (
            f"The baseline hazard is constant within each period of {spans}. "
            "If it changes much within one, the ratios are biased: add bin edges there."
        )
    yield from _joined(design, fit)


def warnings(
    schema: Schema, design: Design, fit: Fit, checks: Sequence[Mapping[str, Any]]
) -> Iterator[str]:
    """`checks` are those of proportional hazards. Any warning of them allows for their number."""
    assert design.follow_up
    yield from event_warnings(schema, design.follow_up)
    if not fit.failure and len(periods(design, fit)) == 1:
        biased = "" if design.by_site else ", and the hazard is taken to be constant throughout"
        yield (
            f"The events fill only one period, so proportional hazards cannot be checked{biased}. "
            f"Give {schema.names[design.follow_up.time]!r} bin edges that divide the events."
        )
    if any(check["p"] < _SIGNIFICANT / len(checks) for check in checks):
        names = [c["title"] for c in checks if c["column"] and c["p"] < _SIGNIFICANT]
        yield (
            f"Hazards do not look proportional for: {'; '.join(names) or 'the columns together'}. "
            "Such a ratio is an average over the follow-up, and may hold at no one time. Compare "
            "the curves from `tabulate`."
        )


def methods(schema: Schema, design: Design, fit: Fit) -> Iterator[str]:
    spec = design.follow_up
    assert spec
    start = (
        "time 0"
        if spec.entry is None
        else f"their {column_title(schema.fields[spec.entry])} (delayed entry)"
    )
    yield (
        f"Patients were at risk from {start} until their {time_title(schema, spec)}, and "
        f"{status_text(schema, spec, spec.censored)} counted as censored."
    )
    if spec.entry is not None:
        yield "Those who left as they entered had no time at risk, and were left out."
    if competing := [status_text(schema, spec, code) for code in spec.events[1:]]:
        yield f"Follow-up was also censored at a competing event ({'; '.join(competing)})."
    if fit.failure:
        return
    spans = _periods_text(schema, design, fit)
    if not design.by_site:
        yield f"The baseline hazard was constant within each period of {spans}."
    yield from _joined(design, fit)
    if fit.proportionality:
        which = f"the periods of {spans}" if design.by_site else "those periods"
        yield (
            "Proportional hazards were checked by score tests (Grambsch and Therneau) of a linear "
            f"trend in each log hazard ratio across {which}."
        )
