"""The counts from which survival curves are worked out. They hold no patient's own time.

A site first tallies where its patients leave and enter, so that each patient is in at most two
places. That tally is what gets noise. The life table is a linear function of it.
"""

from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import NDArray

from spn.encoding import MISSING, Codes, Floats
from spn.survival.follow_up import CENSORED, FollowUpSpec, interval_of

PARTS = 64
"""A moment within an interval is placed to this part of it, so that sums are exact in floats."""


@dataclass(frozen=True, repr=False)
class LifeTable:
    """Every array is by group first."""

    patients: Floats
    at_risk: Floats
    """By edge, from time 0: those who have entered before then, and leave then or later."""
    exposed: Floats
    """By interval: the actuarial number at risk. A patient who enters late or is censored counts
    for the part of the interval that was observed. One who has an event counts to its end."""
    events: Floats
    """By cause and interval: all events up to its end. Rounding such totals adds up no error."""

    def flat(self) -> Floats:
        return np.concatenate([getattr(self, each.name).ravel() for each in fields(self)])


@dataclass(frozen=True)
class LifeTablePlan:
    """What is counted. It is public."""

    spec: FollowUpSpec
    by: int | None = None
    """The position of the column that makes the groups."""
    groups: int = 1

    @property
    def causes(self) -> int:
        return len(self.spec.events)

    @property
    def size(self) -> int:
        """Of a flat life table."""
        return self.groups * (2 + (2 + self.causes) * self.spec.intervals)

    @property
    def length(self) -> float:
        """The longest that one patient's part of a flat life table can be."""
        return float(np.sqrt(2 + 3 * self.spec.intervals))

    @property
    def tally_lines(self) -> int:
        """One for each cause, two for the censored, and with delayed entry two for that."""
        return self.causes + (2 if self.spec.entry is None else 4)

    @property
    def tally_size(self) -> int:
        """Each group's lines by intervals, and then its patients who reach the last edge."""
        return self.groups * (self.tally_lines * self.spec.intervals + 1)

    @property
    def tally_length(self) -> float:
        """The longest that one patient's part of a tally can be."""
        return 1.0 if self.spec.entry is None else float(np.sqrt(2))

    def _placed(self, times: Floats) -> tuple[NDArray[np.intp], Floats]:
        """The interval that goes on from each time, and how many PARTS of it have passed."""
        edges = np.array(self.spec.edges)
        interval = np.searchsorted(edges[1:], times, side="right")
        inner = np.minimum(interval, self.spec.intervals - 1)
        passed = (np.minimum(times, edges[-1]) - edges[inner]) / np.diff(edges)[inner]
        return interval, np.rint(passed * PARTS)

    def coded(self, codes: Codes, numbers: dict[int, Floats]) -> Codes:
        """For each row: its group, its cause, and the interval and part of its exit and its entry.

        The group is MISSING for a row that is in no curve, and so is the interval of an entry at 0.
        The part of an event is PARTS if it is on an edge, and otherwise 0.
        """
        follow_up, usable = self.spec.read(codes, numbers)
        edges = self.spec.edges
        group = np.zeros(len(follow_up)) if self.by is None else codes[usable, self.by]
        cause = np.where(follow_up.exit > edges[-1], CENSORED, follow_up.cause)
        left, left_part = self._placed(follow_up.exit)
        left = np.where(cause == CENSORED, left, interval_of(follow_up.exit, edges))
        on_edge = np.isin(follow_up.exit, edges[1:])
        left_part = np.where(cause == CENSORED, left_part, PARTS * on_edge)
        came, came_part = self._placed(follow_up.entry)
        group = np.where(follow_up.entry < edges[-1], group, MISSING)
        came = np.where(follow_up.entry > 0, came, MISSING)
        coded = np.full((len(codes), 6), MISSING, np.int16)
        coded[usable] = np.column_stack([group, cause, left, left_part, came, came_part])
        return coded

    def tally(self, coded: Codes) -> Floats:
        """A censored patient, or a late entry, is split between an interval's two lines.

        The second gets the part of the interval that had passed, and the first gets the rest.
        """
        group, cause, left, left_part, came, came_part = coded[coded[:, 0] != MISSING].T
        causes, intervals = self.causes, self.spec.intervals
        lines = np.zeros((self.groups, self.tally_lines, intervals))

        def split(line: int, rows: NDArray[np.bool_], interval: Codes, part: Codes) -> None:
            places, passed = (group[rows], interval[rows]), part[rows] / PARTS
            np.add.at(lines[:, line], places, 1 - passed)
            np.add.at(lines[:, line + 1], places, passed)

        had_event, stayed = cause != CENSORED, left == intervals
        np.add.at(lines, (group[had_event], cause[had_event] - 1, left[had_event]), 1)
        split(causes, ~had_event & ~stayed, left, left_part)
        if self.spec.entry is not None:
            split(causes + 2, came != MISSING, came, came_part)
        return np.concatenate([lines.ravel(), np.bincount(group[stayed], minlength=self.groups)])

    def from_tally(self, tally: Floats) -> LifeTable:
        """A tally does not say who had an event on an edge, so those are not at risk there."""
        causes, stayed = self.causes, tally[-self.groups :, None]
        lines = tally[: -self.groups].reshape(self.groups, self.tally_lines, -1)
        leaving, entering = lines[:, : causes + 2].sum(axis=1), lines[:, causes + 2 :].sum(axis=1)
        later = np.cumsum((leaving - entering)[:, ::-1], axis=1)[:, ::-1]
        at_risk = np.hstack([later + stayed, stayed])
        exposed = at_risk[:, 1:] + lines[:, :causes].sum(axis=1) + lines[:, causes + 1]
        if self.spec.entry is not None:
            exposed -= lines[:, causes + 3]
        patients = leaving.sum(axis=1) + stayed[:, 0]
        return LifeTable(patients, at_risk, exposed, np.cumsum(lines[:, :causes], axis=2))

    def counts(self, coded: Codes) -> NDArray[np.int64]:
        """A site's flat life table, for a job without noise.

        `exposed` is rounded to whole patients, as its fraction could be one patient's own time.
        """
        table = self.from_tally(self.tally(coded))
        group, cause, left, left_part, *_ = coded.T
        on_edge = (group != MISSING) & (cause != CENSORED) & (left_part == PARTS)
        np.add.at(table.at_risk, (group[on_edge], left[on_edge] + 1), 1)
        return np.rint(table.flat()).astype(np.int64)

    def from_flat(self, flat: Floats) -> LifeTable:
        groups, intervals = self.groups, self.spec.intervals
        ends = groups * np.cumsum([1, intervals + 1, intervals])
        patients, at_risk, exposed, events = np.split(np.asarray(flat, np.float64), ends)
        return LifeTable(
            patients,
            at_risk.reshape(groups, -1),
            exposed.reshape(groups, -1),
            events.reshape(groups, self.causes, -1),
        )
