"""One patient's risk, and what each known cell does to it, as people are shown them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from fedspn.base.asked import require_times
from fedspn.base.model_times import RISK_NOTE, time_label
from fedspn.base.presentation.content import Axis, Plot, Presentation, Series, Table
from fedspn.base.presentation.facts import risk_text
from fedspn.base.presentation.result import Result
from fedspn.base.results import ModelInfo, model_facts, model_warnings

EFFECTS_NOTE = (
    "Each effect is the risk, less the risk without that field. Effects describe the model: they "
    "are not causes, and need not add up."
)
_LONGEST_NAME = 24


@dataclass(frozen=True, repr=False)
class Risk:
    event: str
    """As people read it."""
    risk: float
    average: float | None
    """The risk with nothing known, if that was asked."""
    effects: Sequence[Mapping[str, Any]]
    """The lines of `Model.explain` for this event."""


def _effects_plot(risk: Risk) -> Plot:
    points = [100 * line["effect"] for line in risk.effects]
    heights = range(len(points), 0, -1)
    names = [line["column_title"] for line in risk.effects]
    names = [n if len(n) <= _LONGEST_NAME else f"{n[: _LONGEST_NAME - 1]}…" for n in names]
    widest, top = 1.1 * max(1, *map(abs, points)), len(points) + 0.7
    series = [
        Series("guide", (0, 0), (0.3, top)),
        Series("points", points, heights, x_intervals=[(0, point) for point in points]),
    ]
    x = Axis("Percentage points", -widest, widest)
    y = Axis("", 0.3, top, ticks=dict(zip(heights, names, strict=True)))
    return Plot(f"What lowers and raises the risk of {risk.event}", x, y, series)


def _effects_table(risk: Risk) -> Table:
    rows = [
        [line["column_title"], line["value_label"], f"{100 * line['effect']:+.1f}"]
        for line in risk.effects
    ]
    title = f"Effects on the risk of {risk.event}, in percentage points"
    return Table(title, ("Field", "Value", "Effect"), rows, risk.effects)


@dataclass(frozen=True, repr=False)
class Curve:
    """A patient's risk over time, from a survival model."""

    times: Sequence[float]
    """Close enough together to draw it. They include the model's usual ones."""
    risks: Sequence[float]
    averages: Sequence[float] | None
    """With nothing known, if that was asked."""


def _curve_lines(curve: Curve) -> dict[str, Sequence[float]]:
    others = {} if curve.averages is None else {"With nothing known": curve.averages}
    return {"This patient": curve.risks, **others}


def _curve_plot(model: ModelInfo, curve: Curve) -> Plot:
    times = require_times(model)
    series = [
        Series("line", curve.times, [100 * risk for risk in risks], label)
        for label, risks in _curve_lines(curve).items()
    ]
    x, y = Axis(times.title, 0, times.horizon), Axis("Risk by then (%)", 0, 100)
    return Plot(f"Risk of {model.event_label} over time", x, y, series)


def _curve_table(model: ModelInfo, curve: Curve) -> Table:
    times, lines = require_times(model), _curve_lines(curve)
    rows = [
        [time_label(times, time), *(risk_text(risks[place]) for risks in lines.values())]
        for place, time in enumerate(curve.times)
        if time in times.usual
    ]
    return Table(f"Risk of {model.event_label}, by each time", ("By", *lines), rows)


@dataclass(frozen=True, repr=False)
class Explanation(Result):
    model: ModelInfo
    risks: Sequence[Risk]
    """Of the event, or of each value of a target that has none."""
    warnings: Sequence[str] = ()
    curve: Curve | None = None

    def presentation(self) -> Presentation:
        explained = [risk for risk in self.risks if risk.effects]
        notes = [  # not among the figures, where it could be taken for this patient's
            f"For comparison, with nothing known the risk of {risk.event} is "
            f"{risk_text(risk.average)}."
            for risk in self.risks
            if risk.average is not None
        ]
        if explained:
            notes.append(EFFECTS_NOTE)
        tables = [_effects_table(risk) for risk in explained]
        plots = [_effects_plot(risk) for risk in explained]
        if self.curve:
            tables.insert(0, _curve_table(self.model, self.curve))
            plots.insert(0, _curve_plot(self.model, self.curve))
            notes.append(RISK_NOTE)
        return Presentation(
            "One patient's risk",
            figures={f"Risk of {r.event}": risk_text(r.risk) for r in self.risks},
            tables=tables,
            plots=plots,
            notes=[*notes, "This is not a medical device."],
            warnings=[*model_warnings(self.model), *self.warnings],
            sections=[Presentation("Where this answer comes from", model_facts(self.model))],
        )
