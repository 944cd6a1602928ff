"""The public grids on which quartiles are found.

A quartile is interpolated between two order statistics, as by default in R and pandas. Each of
those is placed in one interval of a grid. An exact table's grid has an interval for every float.
"""

import math
from collections.abc import Iterator
from fractions import Fraction
from functools import lru_cache
from itertools import count, pairwise
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from spn.encoding import Floats
from spn.summaries.plan import Estimate, Scale

BRANCHES = 32
"""A search takes five bits of an interval's index at each step, to save rounds."""
QUARTERS = (1, 2, 3)
_FEWEST_PATIENTS = (35, 20, 35)
"""The rounded count from which each quartile has more than 7 patients on either side."""
_PATIENTS_PER_PART, _MOST_PARTS = 10, 50
_OUTER_BINS = 100
_INFINITY_BITS = 0x7FF << 52


def round_steps(at_least: float) -> Iterator[Fraction]:
    """1, 2 and 5 times the powers of ten, from the first that is `at_least` this large."""
    for exponent in count(math.floor(math.log10(at_least))):
        for digit in (1, 2, 5):
            step = digit * Fraction(10) ** exponent
            if step >= at_least * (1 - 1e-9):  # a bin's width may be a little off, as a float
                yield step


def search_steps(*, exact: bool) -> int:
    """How many steps of BRANCHES reach every interval of any grid."""
    return 13 if exact else 3


def shown_quartiles(patients: int, *, exact: bool) -> list[bool]:
    """`patients` is the opened count."""
    return [patients >= (1 if exact else fewest) for fewest in _FEWEST_PATIENTS]


class Grid(Protocol):
    def starts(self, indices: NDArray[Any]) -> Floats:
        """Where the intervals with these indices start. Past the last one, infinity."""

    def quartile(self, quarter: int, lower: int, upper: int) -> Estimate | None:
        """From the intervals of its two order statistics. None if one has no end."""


class EveryFloat:
    """Floats are in the same order as their signs and bits. Index 2^63 is zero."""

    def __init__(self, patients: int) -> None:
        self._patients = patients

    def starts(self, indices: NDArray[Any]) -> Floats:
        signed = indices - 2**63
        sizes = np.minimum(abs(signed), _INFINITY_BITS).astype(np.int64).view(np.float64)
        return np.asarray(np.where(signed < 0, -sizes, sizes))

    def quartile(self, quarter: int, lower: int, upper: int) -> Estimate:
        low, high = map(Fraction, self.starts(np.array([lower, upper], object)).tolist())
        value = float(low + (high - low) * Fraction(quarter * (self._patients - 1) % 4, 4))
        return Estimate(value, value, value)


class RoundNumbers:
    """Each bin is cut into about `parts` intervals, each around a round number.

    Beyond the outer edges, the bins go on, and each is twice as wide as the one before.
    """

    def __init__(self, scale: Scale, parts: int) -> None:
        inner, reach = scale.edges, 2.0 ** np.arange(1, _OUTER_BINS + 1) - 1
        below = inner[0] - (inner[1] - inner[0]) * reach[::-1]
        above = inner[-1] + (inner[-1] - inner[-2]) * reach
        points: list[float] = []
        for low, high in pairwise([*below.tolist(), *inner, *above.tolist()]):
            finest = (high - low) / parts
            step = next(round_steps(max(finest, 1) if scale.is_whole else finest))
            first, end = (math.ceil(Fraction(repr(edge)) / step) for edge in (low, high))
            points += (k * step.numerator / step.denominator for k in range(first, end))
        self._scale, self._points = scale, np.unique(points)
        halfway = [float(f"{(a + b) / 2:.15g}") for a, b in pairwise(self._points.tolist())]
        self._starts = np.array([-np.inf, *halfway, np.inf])

    def starts(self, indices: NDArray[Any]) -> Floats:
        return np.asarray(self._starts[np.minimum(indices, len(self._points)).astype(np.intp)])

    def quartile(self, quarter: int, lower: int, upper: int) -> Estimate | None:
        low, high = float(self._starts[lower]), float(self._starts[upper + 1])
        if not math.isfinite(high - low):
            return None
        if self._scale.is_whole:
            low, high = math.ceil(low), math.ceil(high) - 1
        low, high = max(low, self._scale.span[0]), min(high, self._scale.span[1])
        value = float(f"{(self._points[lower] + self._points[upper]) / 2:.15g}")
        return Estimate(float(min(max(value, low), high)), float(low), float(high))


_round_numbers = lru_cache(maxsize=256)(RoundNumbers)


def grid_for(scale: Scale, patients: int, *, exact: bool) -> Grid:
    """`patients` is the opened count. The fewer there are, the coarser is the grid."""
    if exact:
        return EveryFloat(patients)
    return _round_numbers(scale, min(max(patients // _PATIENTS_PER_PART, 1), _MOST_PARTS))
