"""Absolute standardised differences between two groups, from the opened figures alone.

For numbers, it is the difference of the means over the root of the mean of the two variances. For
categories, it is Yang and Dalton's: the Mahalanobis distance between the groups' proportions,
under the mean of their multinomial covariances.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from fedspn.base.count_ranges import Figure
from spn.summaries.plan import Estimate

NEAR_DIFFERENCE = 0.05
"""A single difference is given only if its whole range lies this near to it."""
Range = tuple[float, float]


@dataclass(frozen=True)
class Difference:
    """All three are None if nothing can be said. `high` alone is None if there is no bound."""

    smd: float | None = None
    low: float | None = None
    high: float | None = None


def _difference(value: float | None, low: float, high: float) -> Difference:
    if math.isinf(low):
        return Difference()
    if math.isinf(high):
        return Difference(None, low, None) if low else Difference()
    if value is None or max(value - low, high - value) > NEAR_DIFFERENCE:
        return Difference(None, low, high)
    return Difference(min(max(value, low), high), low, high)


def of_means(means: Sequence[Estimate], sds: Sequence[Estimate]) -> Difference:
    def standardised(gap: float, deviations: list[float]) -> float:
        pooled = math.hypot(*deviations) / math.sqrt(2)
        return gap / pooled if pooled else math.inf

    if not any(sd.value for sd in sds):
        return Difference()
    one, other = means
    least = max(one.low - other.high, other.low - one.high, 0)
    most = max(one.high - other.low, other.high - one.low)
    return _difference(
        standardised(abs(one.value - other.value), [sd.value for sd in sds]),
        standardised(least, [sd.high for sd in sds]),
        standardised(most, [sd.low for sd in sds]),
    )


def _term(p: float, q: float) -> float:
    return 2 * (p - q) ** 2 / (p + q) if p + q else 0


def _distance(terms: float) -> float:
    """The Mahalanobis distance, from the sum of the categories' terms.

    With m = (p + q) / 2 and d = p - q, the mean covariance is diag(m) - m m' - d d' / 4. The
    Sherman-Morrison formula then gives this. The sum is 4 if the groups share no category.
    """
    return math.sqrt(terms / (1 - terms / 4)) if terms < 4 - 1e-12 else math.inf


def _proportion_ranges(counts: Sequence[Figure]) -> list[Range]:
    lows, highs = sum(count.low for count in counts), sum(count.high for count in counts)
    return [
        (c.low / max(c.low + highs - c.high, 1), c.high / max(c.high + lows - c.low, 1))
        for c in counts
    ]


def of_categories(one: Sequence[Figure], other: Sequence[Figure], *, noisy: bool) -> Difference:
    """From each group's counts of a column's values. Withheld or noisy counts give only a range."""
    if not all(any(count.low for count in group) for group in (one, other)):
        return Difference()  # a group may have nobody with a value
    least = most = 0.0
    for p, q in zip(_proportion_ranges(one), _proportion_ranges(other), strict=True):
        corners = _term(p[0], q[1]), _term(p[1], q[0])
        most += max(corners)
        if p[1] < q[0] or q[1] < p[0]:
            least += min(corners)
    value = None
    if not noisy and all(count.value is not None for count in (*one, *other)):
        first, second = ([count.value or 0 for count in group] for group in (one, other))
        totals, pairs = (sum(first), sum(second)), zip(first, second, strict=True)
        value = _distance(sum(_term(a / totals[0], b / totals[1]) for a, b in pairs))
    return _difference(value, _distance(least), _distance(most))
