"""A validation's tables and plots. Both are made from the same records."""

import math
from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import TYPE_CHECKING

from fedspn.base.presentation.content import Axis, Plot, Presentation, Series, Table
from fedspn.base.presentation.facts import job_facts, risk_text
from fedspn.base.validation import wording
from fedspn.base.validation.records import Record
from spn.disclosure.rounding import ROUNDED_TO, WITHHELD_UP_TO

if TYPE_CHECKING:
    from fedspn.base.validation.result import Validation

EVERYONE = "All patients"
FIGURE_TITLES = {
    "auc": "AUC",
    "brier": "Brier score",
    "calibration_slope": "Calibration slope",
    "calibration_intercept": "Calibration intercept",
}
_TABLES = ("calibration", "decision_curve")
_WITHHELD = "withheld"
_UNROUNDED_STEP = 0.001


def table_records(populations: Sequence[Record], table: str) -> list[Record]:
    """Of "summary", "calibration" or "decision_curve"."""
    if table not in _TABLES:
        return [{k: v for k, v in each.items() if k not in _TABLES} for each in populations]
    return [
        {"group": each["group"], "label": each["label"], **line}
        for each in populations
        for line in each.get(table, ())
    ]


def count_text(count: int | None) -> str:
    return f"<={WITHHELD_UP_TO}" if count is None else f"{count:,}"


def predicted_text(risk: float | None) -> str:
    return _WITHHELD if risk is None else risk_text(risk)


def observed_text(record: Record) -> str:
    rate = _WITHHELD if record["observed"] is None else f"{record['observed']:.1%}"
    return f"{rate} ({record['observed_low']:.1%} to {record['observed_high']:.1%})"


def figure_text(record: Record, name: str) -> str:
    if record[name] is None:
        return "not estimable" if record["enough_rows"] else "too few"
    decimals = math.ceil(-math.log10(record.get(f"{name}_step", _UNROUNDED_STEP)) - 1e-9)
    value, low, high = (record[name + end] for end in ("", "_low", "_high"))
    if low is None:
        return f"{value:z.{decimals}f} (no interval)"
    return f"{value:z.{decimals}f} ({low:z.{decimals}f} to {high:z.{decimals}f})"


def _summary(result: "Validation", populations: Sequence[Record]) -> Table:
    header = ["Site" if result.by_site else result.by_title or "Group", "Patients", "Events"]
    rows = [
        [
            each["label"],
            *(count_text(each[key]) if key in each else "not given" for key in ("rows", "events")),
            *(figure_text(each, name) for name in FIGURE_TITLES),
        ]
        for each in populations
    ]
    records = table_records(populations, "summary")
    return Table("Performance", [*header, *FIGURE_TITLES.values()], rows, records)


def _calibration_table(result: "Validation", population: Record) -> Table:
    groups = [*enumerate(population["calibration"], 1), ("All", population)]
    rows = [
        [
            str(name),
            predicted_text(group["predicted"]),
            observed_text(group),
            count_text(group["events"]),
            count_text(group["non_events"]),
        ]
        for name, group in groups
    ]
    header = ["Risk group", "Mean predicted risk", "Observed", "With the event", "Without"]
    note = "The groups are of about equal size, from the lowest predicted risks up."
    if not result.exact:
        note += " The intervals allow for the rounded and withheld counts."
    return Table("Calibration", header, rows, table_records([population], "calibration"), note)


def _useful_thresholds(population: Record) -> list[Record]:
    """Up to the last at which the model is known to flag somebody."""
    curve = list(population["decision_curve"])
    while curve and not (curve[-1]["true_positives"] or curve[-1]["false_positives"]):
        curve.pop()
    return curve


def _decision_table(result: "Validation", population: Record) -> Table:
    rows = [
        [
            f"{100 * point['threshold']:g}%",
            count_text(point["true_positives"]),
            count_text(point["false_positives"]),
            *(
                _WITHHELD if point[key] is None else f"{point[key]:z.3f}"
                for key in ("net_benefit", "net_benefit_treat_all")
            ),
        ]
        for point in _useful_thresholds(population)
    ]
    header = ["Threshold", "True positives", "False positives", "Net benefit", "If all are treated"]
    note = (
        "Patients are treated if their predicted risk is at least the threshold. Treating nobody "
        "has a net benefit of 0."
    )
    if not result.exact:
        note += f" Net benefit is worked out from counts that are rounded to {ROUNDED_TO}."
    records = table_records([population], "decision_curve")
    is_subgroup = population["label"] != EVERYONE
    return Table("Decision curve", header, rows, records, note, is_appendix=is_subgroup)


def calibration_plot(population: Record) -> Plot:
    groups = [group for group in population["calibration"] if group["predicted"] is not None]
    reach = max((max(g["predicted"], g["observed_high"]) for g in groups), default=1)
    top = min(1, 1.05 * reach)
    known = [group for group in groups if group["observed"] is not None]
    series = [
        Series("guide", [0, top], [0, top]),
        Series("points", [g["predicted"] for g in known], [g["observed"] for g in known]),
        *(
            Series("line", [g["predicted"]] * 2, [g["observed_low"], g["observed_high"]])
            for g in groups
        ),
    ]
    caption = "Each risk group, with its 95% interval. The dashed line is perfect calibration."
    if len(known) < len(groups):
        caption += " A bar with no point is a group whose count is withheld."
    x, y = Axis("Mean predicted risk", high=top), Axis("Observed proportion", high=top)
    return Plot("Calibration", x, y, series, caption)


def _decision_plot(population: Record) -> Plot:
    curve = _useful_thresholds(population)
    highest = 1.1 * population["observed"]
    lowest, widest = -highest / 4, max((point["threshold"] for point in curve), default=1)

    def line(key: str, label: str) -> Series:
        points = [(p["threshold"], p[key]) for p in curve if p[key] is not None]
        drawn: list[tuple[float, float]] = []
        for x, y in points:
            if y < lowest and drawn:  # the line ends where it leaves the plot
                last_x, last_y = drawn[-1]
                drawn.append((last_x + (x - last_x) * (last_y - lowest) / (last_y - y), lowest))
                break
            if y >= lowest:
                drawn.append((x, y))
        return Series("line", [x for x, _ in drawn], [y for _, y in drawn], label)

    series = [
        Series("guide", [0, widest], [0, 0]),
        line("net_benefit", "The model"),
        line("net_benefit_treat_all", "Treat all"),
    ]
    x, y = Axis("Threshold risk", high=widest), Axis("Net benefit", lowest, highest)
    caption = "The dashed line is treating nobody. A line ends where it falls below the plot."
    return Plot("Decision curve", x, y, series, caption)


def subgroup_plots(populations: Sequence[Record]) -> Iterator[Plot]:
    for name, ideal in (("auc", None), ("calibration_slope", 1), ("calibration_intercept", 0)):
        shown = [each for each in populations if each[f"{name}_low"] is not None]
        if len(shown) < 2:
            continue
        places = range(len(shown), 0, -1)
        intervals = [(each[f"{name}_low"], each[f"{name}_high"]) for each in shown]
        series = [Series("points", [each[name] for each in shown], places, x_intervals=intervals)]
        ends = [end for interval in intervals for end in interval]
        if ideal is not None:
            series.insert(0, Series("guide", [ideal] * 2, [0, len(shown) + 1]))
            ends.append(ideal)
        margin = (max(ends) - min(ends)) / 20
        labels = {float(place): each["label"] for place, each in zip(places, shown, strict=True)}
        x = Axis(FIGURE_TITLES[name], min(ends) - margin, max(ends) + margin)
        y = Axis("", 0, len(shown) + 1, ticks=labels)
        yield Plot(FIGURE_TITLES[name], x, y, series, "With 95% intervals.")


def _details(result: "Validation", population: Record) -> tuple[list[Table], list[Plot]]:
    if not population.get("decision_curve"):
        return [], []
    tables = [_calibration_table(result, population), _decision_table(result, population)]
    return tables, [calibration_plot(population), _decision_plot(population)]


def title(result: "Validation") -> str:
    on_training_rows = " on its training rows" if result.scored_on == "training rows" else ""
    return f"Validation of {result.model}{on_training_rows}"


def facts(result: "Validation", event: str, why_left_out: str) -> dict[str, str]:
    every = {
        "Model": result.model,
        "Event": event,
        "Scored on": wording.scored_rows(result),
        "Cohort": result.cohort,
        "Left out": f"{count_text(result.rows_without_outcome)} patients {why_left_out}",
    }
    every |= job_facts(
        result.job,
        datetime.fromisoformat(result.date),
        result.sites,
        purpose=result.purpose,
        options={"dataset": result.dataset} if result.dataset else None,
        rounding=wording.rounding(result),
    )
    return {name: value for name, value in every.items() if value}


def presentation(result: "Validation", populations: Sequence[Record]) -> Presentation:
    """`populations` has all rows, and then each subgroup."""
    # An empty subgroup, such as that of a column's missing cells, is known only with exact counts.
    overall, *subgroups = populations
    subgroups = [each for each in subgroups if each.get("rows") != 0]
    shown = facts(result, result.event_text, "with no recorded outcome")
    if result.enough_rows and not result.exact:
        steps = ((title, overall[f"{name}_step"]) for name, title in FIGURE_TITLES.items())
        shown["Rounding"] += "".join(f"; {name} to {step:g}" for name, step in steps if step)
    tables, plots = _details(result, overall)
    sections = []
    for subgroup in subgroups:
        own_tables, own_plots = _details(result, subgroup)
        if own_tables:
            heading = f"{result.by_title}: {subgroup['label']}"
            sections.append(Presentation(heading, tables=own_tables, plots=own_plots))
    return Presentation(
        title(result),
        shown,
        {title: figure_text(overall, name) for name, title in FIGURE_TITLES.items()},
        [_summary(result, [overall, *subgroups]), *tables],
        [*plots, *subgroup_plots([overall, *subgroups])],
        list(wording.notes(result, [overall, *subgroups])),
        result.warnings,
        sections,
    )
