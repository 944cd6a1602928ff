"""Drawing rows from a flat mixture whose parameters are in the clear."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spn.encoding import MISSING, Codes, column_starts, one_hot
from spn.model.circuit import Parameters
from spn.outcome.regression import softmax
from spn.schema import Column, Constraints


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
    """Draw a number uniformly within the bin of each code, as the model knows no finer detail.

    An open-ended bin is taken to be as wide as its neighbour. It stays within the column's
    constraints, and the lowest bin does not reach below zero if its upper edge is positive.
    """
    bins, limits = np.array(column.bins), column.constraints or Constraints()
    gaps = np.diff(bins)
    if len(bins) == 1:  # both bins are open-ended, so the one edge sets their width
        gaps = np.where(bins == 0, 1.0, np.abs(bins) / 2)
    low = max(bins[0] - gaps[0], 0 if bins[0] > 0 else -np.inf)
    edges = np.array([low, *bins, bins[-1] + gaps[-1]])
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
    drawn = starts[codes] + np.floor(rng.random(len(codes)) * np.maximum(ends - starts, 1)[codes])
    numbers: NDArray[Any] = drawn.astype(np.int64) if is_integer else drawn / 10.0**digits
    return numbers
