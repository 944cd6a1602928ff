"""The numbers that a column with bins can be expected to hold."""

import math

from spn.schema import Column, Constraints

_SPANS_BELOW, _SPANS_ABOVE = 1.5, 3
"""How far a number may lie beyond the outer edges, in units of the distance between those."""
_FACTOR_BELOW, _FACTOR_ABOVE = 2, 2.5
"""A number is never unexpected within this factor of a positive outer edge."""


def expected_range(column: Column) -> tuple[float, float]:
    """Return the column's limits. Where it sets none, return a bound far beyond its bins.

    The model cannot tell a number outside this range from any other in the outer bin. The bound is
    further off above than below, as most measurements have a long upper tail.
    """
    lowest, highest = (column.constraints or Constraints()).span
    first, last = column.bins[0], column.bins[-1]
    span = last - first or abs(first)
    if not span:  # a single edge at zero says nothing of the scale
        return lowest, highest
    if lowest == -math.inf:
        lowest = min(first - _SPANS_BELOW * span, first / _FACTOR_BELOW)
    if highest == math.inf:
        highest = max(last + _SPANS_ABOVE * span, last * _FACTOR_ABOVE)
    return lowest, highest


def lacks_a_limit(column: Column) -> bool:
    """Whether it holds numbers, of which a reader would accept some that are unexpected."""
    span = (column.constraints or Constraints()).span
    return bool(column.bins) and not all(map(math.isfinite, span))
