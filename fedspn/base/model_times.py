"""The times that a survival model speaks of: which may be asked, and how they are worded."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from numbers import Real

from fedspn.base.errors import InputError
from fedspn.base.schemas.titles import column_title, quantity_text
from spn.hazard.layout import SurvivalLayout
from spn.hazard.support import Support
from spn.schema import Schema, number_text

MOST_TIMES = 1000
RISK_NOTE = (
    "A risk is that of the event by a time. It takes anything else that ends follow-up as "
    "censoring, so it is too high if a competing event, such as death from another cause, is "
    "common."
)


def at_name(what: str, time: float) -> str:
    """Return the heading of a column of answers, as in `risk@1825`."""
    return f"{what}@{number_text(time)}"


@dataclass(frozen=True)
class ModelTimes:
    """What a survival model says of time. Times are in the unit of its time column.

    Attributes:
        column: The column of follow-up times.
        entry: The column of times of entry, if there is one.
        edges: The edges of the intervals, from 0. The hazard is constant within each.
        horizon: The latest time that it gives an estimate for. Too few patients were followed
            for longer, or this is the last edge.
        is_observed: For each interval, whether enough patients were at risk in it.
        title: What people call the time column.
        unit: Its unit, if the schema gives one.

    Example:
        >>> from fedspn import ModelTimes
        >>> times = ModelTimes("t", None, (0, 1, 5, 9), 7, (True, True, True), "Follow-up", "years")
        >>> times.usual
        (1, 5, 7)
    """

    column: str
    entry: str | None
    edges: tuple[float, ...]
    horizon: float
    is_observed: tuple[bool, ...]
    title: str
    unit: str | None

    @property
    def usual(self) -> tuple[float, ...]:
        """The times that are asked by default: each edge before the horizon, and the horizon."""
        return (*(edge for edge in self.edges[1:] if edge < self.horizon), self.horizon)


def time_label(times: ModelTimes, time: float) -> str:
    return quantity_text(time, times.unit, times.title)


def model_times(schema: Schema, layout: SurvivalLayout, support: Support) -> ModelTimes:
    column = schema.fields[layout.time_column]
    entry = None if layout.entry_column is None else schema.names[layout.entry_column]
    observed, title = support.is_observed, column_title(column)
    return ModelTimes(
        column.name, entry, layout.edges, support.horizon, observed, title, column.unit
    )


def checked_times(times: ModelTimes, asked: float | Sequence[float] | None) -> list[float]:
    """Return the times in the order asked, or the usual ones for None.

    Raises InputError for one that the model gives no estimate for.
    """
    if asked is None:
        return list(times.usual)
    given = [asked] if isinstance(asked, str) or not hasattr(asked, "__iter__") else list(asked)
    if not 1 <= len(given) <= MOST_TIMES:
        raise InputError(f"give from 1 to {MOST_TIMES:,} times")
    for time in given:
        if not isinstance(time, Real) or isinstance(time, bool) or not 0 <= float(time) < math.inf:
            raise InputError(
                f"{str(time)[:40]!r} is no time: give a number from 0 up, in the unit of "
                f"{times.title}"
            )
        if float(time) > times.horizon:
            cause = "too few of its patients were followed for so long"
            if float(time) > times.edges[-1]:
                cause = f"that is beyond the last bin edge of {times.column!r}"
            raise InputError(
                f"the model gives no estimate at {number_text(float(time))}, as {cause}; "
                f"ask for a time up to {number_text(times.horizon)}"
            )
    return [float(time) for time in given]


def gap_warnings(times: ModelTimes) -> Iterator[str]:
    """Of the stretches before the horizon in which hardly anybody was under observation."""
    gaps: list[list[float]] = []
    for start, end, is_observed in zip(
        times.edges, times.edges[1:], times.is_observed, strict=False
    ):
        if not is_observed and start < times.horizon:
            if gaps and gaps[-1][1] == start:
                gaps[-1][1] = end
            else:
                gaps.append([start, end])
    for start, end in gaps:
        yield (
            f"too few patients were under observation from {number_text(start)} to "
            f"{number_text(end)} of {times.title}, so the model takes nobody to have the event "
            "then, and its risks hold only for a patient who gets through that time"
        )


def card_facts(times: ModelTimes) -> dict[str, str]:
    facts = {
        "Time": f"{times.title}, in intervals that end at "
        + ", ".join(map(number_text, times.edges[1:])),
        "Gives risks up to": time_label(times, times.horizon),
    }
    return facts | ({"Time of entry": times.entry} if times.entry else {})
