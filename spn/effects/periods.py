"""The periods of a hazard regression: its intervals, joined so that each has enough events.

A period has one baseline hazard, which is opened on the way. So it needs as many events as a
column's value does. Intervals are joined from the first on, and a remainder joins the last period.
The far times of a piecewise exponential model are no such remainder: follow-up is cut before them.
With `exact` an interval needs one event. One with none has a hazard of 0, and tells nothing.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from spn.effects import grids
from spn.effects.design import Design, Integers
from spn.encoding import Floats

TIME_BITS = 18
"""Fraction bits of a sum of times at risk, in units of the last finite edge."""
LONGEST_TIME = 2**41
"""No site gives more than this for one interval, in a sum's last place."""
LEVEL_BITS = 50
LEVEL_THRESHOLDS = np.ceil(2 ** (np.arange(2 * LEVEL_BITS) / 2)).astype(np.int64)
"""A sum's level is how many of these it reaches: about twice its binary logarithm."""


@dataclass(frozen=True)
class Periods:
    of_interval: tuple[int, ...] = ()
    """For each interval, its period from 0, or -1 if it is in none."""

    @classmethod
    def ending_at(cls, design: Design, ends: Integers) -> Self:
        """`ends` has, for each interval, whether it brings a period's events up to enough."""
        numbers = np.minimum(np.cumsum(ends) - ends, ends.sum() - 1)
        if not design.by_site and not ends[-1]:
            numbers[-1] = -1
        return cls(tuple((np.where(ends, numbers, -1) if design.exact else numbers).tolist()))

    def __len__(self) -> int:
        return max(self.of_interval, default=-1) + 1

    @property
    def members(self) -> Integers:
        """1 where a period has an interval. It is square: periods that do not exist have none."""
        numbers = np.arange(len(self.of_interval))[:, None]
        return np.asarray(numbers == np.array(self.of_interval), np.int64)

    @property
    def trend(self) -> Floats:
        """By period: from -1 for the first to 1 for the last, in even steps."""
        return np.linspace(-1, 1, len(self)) if len(self) > 1 else np.zeros(len(self))


def first_log_hazards(rate_levels: Integers) -> Floats:
    """From the level of each period's events, less that of its time at risk."""
    logarithms = (rate_levels / 2 + TIME_BITS) * math.log(2)
    return np.asarray(np.rint(logarithms / grids.COARSE_STEP) * grids.COARSE_STEP)
