"""A validation of risks by given times: its public facts, and the integers that it opens.

Each population is scored at each time. The last axis of an array runs over those pairs, with all
times of one population together.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spn.disclosure.rounding import ROUNDED_TO
from spn.encoding import value_columns
from spn.model.circuit import Indices
from spn.survival.follow_up import FollowUp
from spn.validation.concordance import TIME_BITS
from spn.validation.design import RISK_GROUPS, Design, SiteRows
from spn.validation.opened import (
    EXACT,
    FIGURES,
    LEAST_ERROR,
    Estimate,
    Integers,
    Split,
    estimates_at,
    precision_of,
    unpacked,
)

STEP_BITS = 8
STEPS = 2**STEP_BITS
"""For the weights, each time of entry or exit is rounded up to one of so many equal steps."""
LARGEST_WEIGHT, LEAST_WEIGHT = 1024, 2.0**-7
"""No figure is given if one patient would stand for more. A weight under the least counts as 0."""
LEAST_TOTAL_WEIGHT = 0.5
MAX_TIMES, MAX_SCORED = 12, 130
"""The second is of populations times times."""


@dataclass(frozen=True, kw_only=True)
class TimedDesign(Design):
    """Its `target` is the outcome."""

    times: tuple[float, ...]
    edges: tuple[float, ...]
    """Of the model's intervals, from 0."""
    follow_up_columns: tuple[int, ...]

    @cached_property
    def predictor_values(self) -> Indices:
        return np.flatnonzero(~np.isin(value_columns(self.sizes), self.follow_up_columns))

    @property
    def parts(self) -> int:
        """A row lies in one part: its subgroup, or the only one."""
        return max(1, self.subgroups)

    @property
    def label_bits(self) -> int:
        """Its part, its labels for the C-index, and for each time: non-event, event and step."""
        return self.parts + 1 + TIME_BITS + len(self.times) * (2 + STEP_BITS)

    @property
    def scored(self) -> int:
        return self.populations * len(self.times)

    @property
    def counted(self) -> int:
        """The first so many of those also get counts and risk groups."""
        return self.counted_populations * len(self.times)


@dataclass(frozen=True, repr=False)
class TimedRows(SiteRows):
    """Each row has usable follow-up."""

    follow_up: FollowUp


@dataclass(frozen=True)
class Group:
    """All of a population's patients, or those in one group by risk."""

    rows: int
    known: Split
    """With the event by the time, and followed that long without it."""
    predicted: float | None
    observed: Estimate | None


@dataclass(frozen=True)
class AtTime:
    enough_rows: bool
    estimates: dict[str, Estimate | None]
    groups: tuple[Group, ...]
    """All patients, and then each group from the lowest risks up. A site has none."""


@dataclass(frozen=True)
class TimedFindings:
    without_outcome: int
    populations: tuple[tuple[AtTime, ...], ...]
    """Each at each time."""
    c_index: Estimate | None
    """Of all rows, by their risks at the first time."""


def shapes(design: TimedDesign) -> dict[str, tuple[int, ...]]:
    """The arrays that are opened, in order. Groups have all rows first."""
    figures, groups = (len(FIGURES), design.scored), (1 + RISK_GROUPS, design.counted)
    return {
        "without_outcome": (1,),
        "c_index": (3,),  # whether there is one, its steps, and its error's level
        "enough_rows": (design.scored,),
        **dict.fromkeys(["has_estimate", "estimate_steps", "error_levels"], figures),
        "counts": (3, *groups),  # non-events, events, and rows
        **dict.fromkeys(["has_mean_risk", "mean_risk_steps"], groups),
        **dict.fromkeys(["has_observed", "observed_steps", "observed_levels"], groups),
    }


def observed_steps_in_one(design: Design, shown_rows: int) -> int:
    """An observed risk is rounded as a count of its group's patients would be."""
    return round(1 / EXACT.risk_step) if design.exact else shown_rows // ROUNDED_TO


def _group(design: Design, arrays: dict[str, Integers], at: tuple[int, int]) -> Group:
    precision, predicted, observed = precision_of(design), None, None
    non_events, events, rows = (int(counts[at]) for counts in arrays["counts"])
    if arrays["has_mean_risk"][at]:
        predicted = round(int(arrays["mean_risk_steps"][at]) * precision.risk_step, 6)
    if arrays["has_observed"][at]:
        step = 1 / observed_steps_in_one(design, rows)
        error = precision.error(int(arrays["observed_levels"][at]))
        value = round(int(arrays["observed_steps"][at]) * step, 6)
        observed = Estimate(value, error if error > 2 * LEAST_ERROR else 0.0, step)
    return Group(rows, Split(events, non_events), predicted, observed)


def read(design: TimedDesign, opened: Sequence[int]) -> TimedFindings:
    """Raises ValueError if `opened` is not of this design's length."""
    arrays, times = unpacked(shapes(design), opened), len(design.times)

    def at_time(place: int) -> AtTime:
        groups: list[Group] = []
        if place < design.counted:
            everyone, *others = (_group(design, arrays, (n, place)) for n in range(1 + RISK_GROUPS))
            groups = [everyone, *(group for group in others if group.rows)]
        estimates = estimates_at(arrays, place, precision_of(design))
        return AtTime(bool(arrays["enough_rows"][place]), estimates, tuple(groups))

    populations = (
        tuple(at_time(start + time) for time in range(times))
        for start in range(0, design.scored, times)
    )
    has_index, *index = arrays["c_index"].tolist()
    c_index = precision_of(design).estimate(*index) if has_index else None
    return TimedFindings(int(arrays["without_outcome"][0]), tuple(populations), c_index)
