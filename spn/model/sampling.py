"""Drawing rows from a flat mixture whose parameters are in the clear."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spn.encoding import MISSING, Codes, Floats, column_starts, one_hot
from spn.expected_range import expected_range
from spn.model.circuit import Parameters
from spn.outcome.regression import softmax
from spn.schema import Column, Constraints

_FEWEST_TRIED = 10_000
_MOST_WIDTHS = 10
"""An outer bin reaches no further than this many widths of the next one."""


def draw(
    mixture: Parameters,
    sizes: Sequence[int],
    count: int,
    rng: np.random.Generator,
    evidence: Codes | None = None,
) -> Codes:
    """Draw `count` rows given `evidence`: first each row's component, and then its missing
    cells.
    """
    evidence = np.full(len(sizes), MISSING, np.int16) if evidence is None else evidence
    log_likelihoods = mixture.log_leaves @ one_hot(evidence[None], sizes, np.float64)[0]
    components = rng.choice(
        len(log_likelihoods), count, p=softmax(mixture.log_weights + log_likelihoods)
    )
    codes = np.repeat(evidence[:, None], count, axis=1)
    for column in np.flatnonzero(evidence == MISSING).tolist():
        start = column_starts(sizes)[column]
        cumulative = np.cumsum(
            softmax(mixture.log_leaves[:, start : start + sizes[column]]), axis=1
        )
        uniform, codes[column] = rng.random(count), 0
        for threshold in cumulative.T[:-1]:
            codes[column] += uniform >= threshold[components]
    return codes.T


def within_bins(column: Column, codes: Codes, rng: np.random.Generator) -> NDArray[Any]:
    """Draw a number within the bin of each code."""
    return numbers_at(column, codes, rng.random(len(codes)))


def within_range(
    column: Column, code: int, stated: tuple[float, float], count: int, rng: np.random.Generator
) -> NDArray[Any]:
    """Draw numbers in one bin that also lie in a stated range, which may be a single number."""
    low, high = stated
    if low == high:
        return np.full(count, int(low) if low.is_integer() else low)
    numbers = within_bins(column, np.full(max(count, _FEWEST_TRIED), code, np.int16), rng)
    inside = numbers[(low <= numbers) & (numbers <= high)]
    if len(inside):
        return rng.choice(inside, count)
    # The range lies beyond the numbers that are drawn, so all rows get the nearest whole number.
    return np.full(count, math.ceil(low) if low > numbers.max() else math.floor(high))


def _outer_quantiles(quantiles: Floats, width: float, scale: float) -> Floats:
    """Return the quantiles of an exponential distribution cut off at `width`, divided by that."""
    rate = width / scale
    return np.asarray(-np.log1p(quantiles * np.expm1(-rate)) / rate)


def numbers_at(column: Column, codes: Codes, quantiles: Floats) -> NDArray[Any]:
    """Return the number at each quantile of each code's bin.

    The model knows no finer detail, so numbers are uniform within an inner bin. In an outer bin
    they thin out exponentially, by a factor of e over half the next bin's width, up to the end of
    the column's `expected_range`. Without a minimum, a bin below a positive edge ends at zero.
    """
    bins, limits = np.array(column.bins), column.constraints or Constraints()
    gaps = np.diff(bins)
    if len(bins) == 1:  # both bins are open-ended, so the one edge sets their scale
        gaps = np.where(bins == 0, 1.0, np.abs(bins) / 2)
    low, high = expected_range(column)
    if bins[0] > 0 and limits.span[0] == -np.inf:
        low = max(low, 0)
    reaches = np.array([bins[0] - low, high - bins[-1]])
    widths = np.where(reaches > 0, reaches.clip(max=_MOST_WIDTHS * gaps[[0, -1]]), gaps[[0, -1]])
    edges = np.array([bins[0] - widths[0], *bins, bins[-1] + widths[1]])
    lowest = (1 - _outer_quantiles(quantiles, widths[0], gaps[0] / 2)).clip(max=1 - 1e-9)
    highest = _outer_quantiles(quantiles, widths[1], gaps[-1] / 2)
    quantiles = np.select([codes == 0, codes == len(bins)], [lowest, highest], quantiles)
    is_integer = column.type == "integer"
    digits = 0 if is_integer else max(0, 2 - int(np.floor(np.log10(np.diff(edges).min()))))
    # In units of the last digit: the first number of each bin, and the first one past it.
    scaled_edges = np.ceil(np.round(edges * 10.0**digits, 6))
    lowest_allowed, maximum = np.round(np.array(limits.span) * 10.0**digits, 6)
    lowest_allowed = (
        np.floor(lowest_allowed) + 1
        if limits.exclusive_minimum is not None
        else np.ceil(lowest_allowed)
    )
    past_allowed = (
        np.ceil(maximum) if limits.exclusive_maximum is not None else np.floor(maximum) + 1
    )
    starts, ends = (
        np.maximum(scaled_edges[:-1], lowest_allowed),
        np.minimum(scaled_edges[1:], past_allowed),
    )
    starts = np.where(
        starts < ends, starts, scaled_edges[:-1]
    )  # a bin that the constraints rule out
    drawn = starts[codes] + np.floor(quantiles * np.maximum(ends - starts, 1)[codes])
    numbers: NDArray[Any] = drawn.astype(np.int64) if is_integer else drawn / 10.0**digits
    return numbers
