"""The presentation of survival curves: tables and plots for people, and records for the CSV."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from fedspn.base.curves import wording
from fedspn.base.curves.records import Record
from fedspn.base.presentation.content import Axis, Plot, Presentation, Series, Table
from fedspn.base.presentation.facts import risk_text
from fedspn.base.table1.wording import group_label
from spn.disclosure.rounding import WITHHELD_UP_TO
from spn.schema import number_text

if TYPE_CHECKING:
    from fedspn.base.tabulation import Tabulation


def _percent(chance: float) -> str:
    return f"{chance:.0%}" if chance in (0, 1) else risk_text(chance)


def _chance_cells(point: Record) -> list[str]:
    if point["low"] is None:
        return ["no estimate", ""]
    estimate = "no estimate" if point["estimate"] is None else _percent(point["estimate"])
    return [estimate, f"{_percent(point['low'])} to {_percent(point['high'])}"]


def _p_text(p: float) -> str:
    if p < 0.001:
        return "p < 0.001"
    return f"p = {p:.3f}" if p < 0.1 else f"p = {p:.2f}"


class _Display:
    def __init__(self, result: "Tabulation") -> None:
        self._result, self._follow_up = result, result.follow_up
        self._labels = {group["group"]: group_label(result, group) for group in result.groups}
        self._competes = wording.has_competing_events(result)
        self._time = self._follow_up["time_title"]
        self.noun = "Event-free survival" if self._competes else "Survival"

    def _count(self, count: int | None) -> str:
        if count is not None:
            return f"{count:,}"
        return "few" if self._result.privacy else f"{WITHHELD_UP_TO} or fewer"

    def _all_events(self, record: Record) -> str:
        """A sum over causes is not known if one of them is withheld."""
        is_partial = self._competes and record["events"] is None
        return "see each event" if is_partial else self._count(record["events"])

    def _event(self, value: str) -> str:
        outcome = self._follow_up["outcome"]
        return f"{self._result.titles[outcome]} = {self._result.labels[outcome][value]}"

    def _points(self, curve: Record, event: str | None = None) -> list[Record]:
        """Of survival, or of one event's incidence."""
        points = self._result.survival if event is None else self._result.incidence
        return [p for p in points if p["group"] == curve["group"] and p.get("event") == event]

    def _survival_table(self) -> Table:
        rows = []
        for curve in self._result.curves:
            start = number_text(curve["start"]), self._count(curve["at_risk"])
            rows.append([self._labels[curve["group"]], *start, "", "", ""])
            rows += [
                [
                    "",
                    number_text(point["time"]),
                    self._count(point["at_risk"]),
                    self._all_events(point),
                    *_chance_cells(point),
                ]
                for point in self._points(curve)
                if point["time"] > curve["start"]
            ]
        header = ["Group", self._time, "At risk", "Events so far", self.noun, "95% interval"]
        parts = {"survival": self._result.survival, "incidence": self._result.incidence}
        records = [
            point | {"group_label": self._labels[point["group"]], "part": part}
            for part, points in parts.items()
            for point in points
        ]
        return Table(self.noun, header, rows, records)

    def _incidence_table(self, event: str) -> Table:
        rows = [
            [
                "" if place else self._labels[curve["group"]],
                number_text(point["time"]),
                self._count(point["events"]),
                *_chance_cells(point),
            ]
            for curve in self._result.curves
            for place, point in enumerate(self._points(curve, event))
        ]
        header = ["Group", self._time, "Events so far", "Incidence", "95% interval"]
        records = [point for point in self._result.incidence if point["event"] == event]
        return Table(f"Cumulative incidence of {self._event(event)}", header, rows, records)

    def _median_cells(self, curve: Record) -> list[str]:
        given = [point["time"] for point in self._points(curve) if point["estimate"] is not None]
        if not given:
            return ["no estimate", ""]
        beyond = f"over {number_text(given[-1])}"
        median, low, high = (
            beyond if curve[key] is None else number_text(curve[key])
            for key in ("median", "median_low", "median_high")
        )
        if curve["median"] is None:
            median = f"not reached by {number_text(given[-1])}"
        return [median, "" if curve["median_low"] is None else f"{low} to {high}"]

    def _median_table(self) -> Table:
        curves = self._result.curves
        rows = [
            [
                self._labels[curve["group"]],
                self._count(curve["patients"]),
                self._all_events(curve),
                *self._median_cells(curve),
            ]
            for curve in curves
        ]
        events = f"Events by {number_text(self._result.survival[-1]['time'])}"
        header = ["Group", "Patients", events, f"Median {self._time}", "95% interval"]
        return Table(f"Median {self.noun.lower()}", header, rows, curves)

    def tables(self) -> Iterator[Table]:
        yield self._survival_table()
        if self._result.incidence:
            yield from map(self._incidence_table, self._follow_up["events"])
        yield self._median_table()

    def _series(self, curve: Record, event: str | None) -> Iterator[Series]:
        first, label = 1.0 if event is None else 0.0, self._labels[curve["group"]]
        start = {"time": curve["start"], "estimate": first, "low": first, "high": first}
        points = [start, *self._points(curve, event)]
        label = label if self._result.by else ""
        if len(banded := [point for point in points if point["low"] is not None]) > 1:
            times, lows = ([point[key] for point in banded] for key in ("time", "low"))
            ends = [(point["low"], point["high"]) for point in banded]
            yield Series("band", times, lows, label, y_intervals=ends)
        if len(given := [point for point in points if point["estimate"] is not None]) > 1:
            times, levels = ([point[key] for point in given] for key in ("time", "estimate"))
            yield Series("line", times, levels, label)

    def plots(self) -> Iterator[Plot]:
        across = Axis(self._time, 0, self._result.survival[-1]["time"])
        caption = "With 95% bands. The lines join the estimates at the intervals' edges."
        events: Sequence[str] = self._follow_up["events"] if self._competes else ()
        for event in (None, *events):
            series = [each for curve in self._result.curves for each in self._series(curve, event)]
            title, up = self.noun, "Chance of no event"
            if event is not None:
                title, up = f"Cumulative incidence of {self._event(event)}", "Chance of this event"
            if series:
                yield Plot(title, across, Axis(up), series, caption)

    def figures(self) -> dict[str, str]:
        figures = {}
        for test in self._result.log_rank:
            name = "Log-rank test"
            if self._competes:
                name += f", hazard of {self._event(test['event'])}"
            if len(test["groups"]) < len(self._result.curves):
                name += f", of the {len(test['groups'])} groups with patients at risk"
            figures[name] = _p_text(test["p"])
        return figures


def presentation(result: "Tabulation", table: Presentation) -> Presentation:
    """The curves, with the facts and warnings of `table`, their Table 1, which follows them."""
    shown = _Display(result)
    title = f"{shown.noun}, by {result.titles[result.by]}" if result.by else shown.noun
    notes = [*table.notes, wording.table_note(result)]
    return Presentation(
        title,
        {"Event": result.follow_up["event_text"], **table.facts},
        shown.figures(),
        list(shown.tables()),
        list(shown.plots()),
        list(wording.notes(result)),
        table.warnings,
        [replace(table, facts={}, notes=notes, warnings=())],
    )
