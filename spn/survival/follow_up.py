"""When each patient was observed, and how that ended.

Intervals are closed on the right: an event on an edge belongs to the interval that ends there,
although an ordinary bin would send that number up. An event at time 0 belongs to the first.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spn.encoding import MISSING, Codes, Floats

CENSORED, EVENT = 0, 1
"""Causes. Those from 2 up are competing events."""
Mask = NDArray[np.bool_]


@dataclass(frozen=True, repr=False)
class FollowUp:
    """One item for each patient, who is at risk after `entry`, up to and including `exit`.

    The times are as recorded: they are not cut at the last edge.
    """

    entry: Floats
    exit: Floats
    cause: NDArray[np.int64]

    def __len__(self) -> int:
        return len(self.exit)

    def __getitem__(self, rows: NDArray[Any] | slice) -> "FollowUp":
        return FollowUp(self.entry[rows], self.exit[rows], self.cause[rows])


@dataclass(frozen=True)
class FollowUpSpec:
    """Where a table has the follow-up. It is public. Columns are positions in the job's schema."""

    outcome: int
    time: int
    entry: int | None
    edges: tuple[float, ...]
    """0, and then the time column's positive bin edges. There is one interval fewer."""
    censored: int
    """The outcome's code for no event."""
    events: tuple[int, ...]
    """The outcome's code for each cause from 1 up: the event's, and then the competing events'."""

    @property
    def event(self) -> int:
        return self.events[0]

    @property
    def intervals(self) -> int:
        return len(self.edges) - 1

    @property
    def columns(self) -> tuple[int, ...]:
        """The outcome, the time and any entry. None of them is a predictor."""
        own = self.outcome, self.time, self.entry
        return tuple(position for position in own if position is not None)

    def read(self, codes: Codes, numbers: Mapping[int, Floats]) -> tuple[FollowUp, Mask]:
        """The follow-up of the usable rows only, and which of all rows those are.

        A row is not usable if its status, time or entry is missing, a time is negative, or it has
        no time at risk. Only time 0 is exempt from that last rule. No row makes this fail, or has a
        say in how another is read.
        """
        status, exits = codes[:, self.outcome], np.asarray(numbers[self.time], np.float64)
        entries = np.zeros(len(codes))
        if self.entry is not None:
            entries = np.asarray(numbers[self.entry], np.float64)
        in_order = (entries < exits) | ((entries == 0) & (exits == 0))
        usable: Mask = (status != MISSING) & (entries >= 0) & in_order & np.isfinite(exits)
        causes = np.zeros(len(codes), np.int64)
        for cause, code in enumerate(self.events, EVENT):
            causes[status == code] = cause
        return FollowUp(entries, exits, causes)[usable], usable


def interval_of(times: Floats, edges: Sequence[float]) -> NDArray[np.intp]:
    """The interval in which each time falls. Beyond the last edge, the number of intervals."""
    return np.searchsorted(np.asarray(edges[1:], np.float64), times, side="left")


def exposure(follow_up: FollowUp, edges: Sequence[float]) -> tuple[Floats, Floats]:
    """The events (0 or 1) and the time at risk, each as patients by intervals.

    Follow-up is cut at the last edge. A competing event ends the time at risk, as censoring does.
    An event at time 0 has no time at risk.
    """
    bounds = np.asarray(edges, np.float64)
    starts = np.maximum(follow_up.entry[:, None], bounds[:-1])
    ends = np.minimum(follow_up.exit[:, None], bounds[1:])
    is_last = interval_of(follow_up.exit, edges)[:, None] == np.arange(len(bounds) - 1)
    events = is_last & (follow_up.cause == EVENT)[:, None]
    return events.astype(np.float64), np.maximum(ends - starts, 0.0)
