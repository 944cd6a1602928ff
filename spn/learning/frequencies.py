"""How often each value occurs over all sites, with small counts suppressed."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from spn.encoding import Floats, column_totals

COMMON_FROM = 5
"""A value that fewer rows than this have is treated as if no row had it."""


@dataclass(frozen=True, repr=False)
class Frequencies:
    common: NDArray[np.bool_]
    frequencies: Floats


def pooled_frequencies(value_counts: ArrayLike, sizes: Sequence[int]) -> Frequencies:
    """Return which values are common, and each value's smoothed frequency within its column."""
    counts = np.asarray(value_counts)
    common = counts >= COMMON_FROM
    smoothed = counts * common + 0.5
    return Frequencies(common, smoothed / column_totals(smoothed, sizes))
