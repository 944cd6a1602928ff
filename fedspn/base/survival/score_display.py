"""The tables, plots and words for scores at a time, whether of `evaluate` or of `validate`."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from fedspn.base.presentation.content import Plot, Table
from fedspn.base.validation import display
from fedspn.base.validation.records import Record
from spn.disclosure.rounding import WITHHELD_UP_TO

HOW_CENSORED = (
    "Patients whose follow-up ended sooner without the event are not counted as free of it. The "
    "others are weighted to stand for them, by the Kaplan-Meier estimate of the scored rows. This "
    "assumes that censoring, and any late entry, have nothing to do with a patient's risk."
)
C_INDEX = (
    "It is the chance that a patient who had the event got a higher risk than one who was then "
    "still free of it."
)
HOW_TO_READ = (
    "The AUC at a time is the chance that a patient who has had the event by then got a higher "
    "risk than one who has not: 0.5 is chance, and 1 is perfect. A lower Brier score is better. A "
    "calibration slope below 1 means that the risks are too extreme. A calibration intercept above "
    "0 means that they are too low on average."
)
_ADVISED = 100
_COUNTS = {"rows": "Patients", "events": "Had the event", "non_events": "Followed without it"}


def _observed(record: Record) -> str:
    if record["observed"] is not None:
        return display.observed_text(record)
    is_withheld = record["events"] is None or record["non_events"] is None
    return "withheld" if is_withheld else "no estimate"


def _predicted(record: Record) -> str:
    return display.predicted_text(record["predicted"])


def _counts(record: Record) -> list[str]:
    return [display.count_text(record[key]) if key in record else "not given" for key in _COUNTS]


def headline(record: Record) -> dict[str, str]:
    """`record` has a `time_text`, as do all here."""
    named = display.FIGURE_TITLES.items()
    return {
        f"{title} at {record['time_text']}": display.figure_text(record, n) for n, title in named
    }


def flat(records: Sequence[Record]) -> list[Record]:
    """Without their groups."""
    return [{key: value for key, value in r.items() if key != "calibration"} for r in records]


def group_records(records: Sequence[Record]) -> list[Record]:
    """One for each risk group, which also says whose it is and when."""
    return [
        {key: each[key] for key in ("group", "label", "time") if key in each} | group
        for each in records
        for group in each.get("calibration", ())
    ]


def summary_tables(records: Sequence[Record], whose: str = "") -> list[Table]:
    """With a heading `whose`, each record also has a `label`."""
    keys = ("label", "time_text") if whose else ("time_text",)
    header, titles = [whose, "Time"][-len(keys) :], display.FIGURE_TITLES
    figures = [
        [*(each[key] for key in keys), *(display.figure_text(each, name) for name in titles)]
        for each in records
    ]
    risks = [
        [*(each[key] for key in keys), *_counts(each), _predicted(each), _observed(each)]
        for each in records
        if "rows" in each
    ]
    note = (
        "The other patients were followed for less than that time, without the event. The observed "
        "risk is Kaplan-Meier's, so it allows for them."
    )
    risk_header = [*header, *_COUNTS.values(), "Mean predicted risk", "Observed risk"]
    return [
        Table("Performance", [*header, *titles.values()], figures, flat(records)),
        Table("Predicted and observed risk", risk_header, risks, note=note),
    ]


def calibration(records: Sequence[Record], note: str) -> tuple[list[Table], list[Plot]]:
    """For each of one population's times that has risk groups."""
    tables, plots = [], []
    header = ["Risk group", *_COUNTS.values(), "Mean predicted risk", "Observed risk"]
    note = f"The groups are of about equal size, from the lowest predicted risks up. {note}"
    for each in records:
        if not (groups := each.get("calibration")):
            continue
        title = f"Calibration at {each['time_text']}"
        rows = [[str(n), *_counts(g), _predicted(g), _observed(g)] for n, g in enumerate(groups, 1)]
        tables.append(Table(title, header, rows, group_records([each]), note))
        if drawn := [g for g in groups if None not in (g["observed"], g["predicted"])]:
            plot = display.calibration_plot({"calibration": drawn})
            caption = plot.caption
            if len(drawn) < len(groups):
                caption += " Groups without both risks are left out."
            y = replace(plot.y, label="Observed risk")
            plots.append(replace(plot, title=title, y=y, caption=caption))
    return tables, plots


def _why_none(record: Record, requirement: str) -> str:
    events, others = record["events"], record["non_events"]
    few = f"{WITHHELD_UP_TO} or fewer patients"
    if not others:
        who = "nobody was" if others == 0 else f"{few} were"
        return f"{who} followed that long without the event. Choose an earlier time."
    if not events:
        return f"{'nobody' if events == 0 else few} had the event by then."
    return f"too few patients have a known status by then. A figure needs {requirement}."


def warnings(records: Sequence[Record], requirement: str) -> Iterator[str]:
    """For all patients, at each time."""
    imprecise = []
    for each in records:
        if not each["enough_rows"]:
            yield f"There is no estimate at {each['time_text']}: {_why_none(each, requirement)}"
        elif min(each["events"], each["non_events"]) < _ADVISED:
            imprecise.append(each["time_text"])
    if imprecise:
        yield (
            f"At {', '.join(imprecise)}, fewer than {_ADVISED} patients have had the event, or "
            "fewer have been followed that long without it. The figures are imprecise, and their "
            "intervals are only approximate."
        )
