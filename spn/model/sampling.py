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
    """A component for each row, given the evidence, and then each open cell."""
    evidence = np.full(len(sizes), MISSING, np.int16) if evidence is None else evidence
    given = mixture.log_leaves @ one_hot(evidence[None], sizes, np.float64)[0]
    components = rng.choice(len(given), count, p=softmax(mixture.log_weights + given))
    codes = np.repeat(evidence[:, None], count, axis=1)
    for column in np.flatnonzero(evidence == MISSING).tolist():
        start = column_starts(sizes)[column]
        bounds = np.cumsum(softmax(mixture.log_leaves[:, start : start + sizes[column]]), axis=1)
        drawn, codes[column] = rng.random(count), 0
        for bound in bounds.T[:-1]:
            codes[column] += drawn >= bound[components]
    return codes.T


def within_bins(column: Column, codes: Codes, rng: np.random.Generator) -> NDArray[Any]:
    """A number drawn evenly in each bin, as the model knows no finer detail.

    An open end is as wide as its neighbour, within the constraints, and does not cross zero.
    """
    bins, limits = np.array(column.bins), column.constraints or Constraints()
    gaps = np.diff(bins) if len(bins) > 1 else np.abs(bins) / 2 + (bins == 0)
    low = max(bins[0] - gaps[0], 0 if bins[0] > 0 else -np.inf)
    edges = np.array([low, *bins, bins[-1] + gaps[-1]])
    whole = column.type == "integer"
    digits = 0 if whole else max(0, 2 - int(np.floor(np.log10(np.diff(edges).min()))))
    # In units of the last digit: the first number of each bin, and the first one past it.
    firsts = np.ceil(np.round(edges * 10.0**digits, 6))
    least, most = np.round(np.array(limits.span) * 10.0**digits, 6)
    least = np.floor(least) + 1 if limits.exclusive_minimum is not None else np.ceil(least)
    past = np.ceil(most) if limits.exclusive_maximum is not None else np.floor(most) + 1
    starts, ends = np.maximum(firsts[:-1], least), np.minimum(firsts[1:], past)
    starts = np.where(starts < ends, starts, firsts[:-1])  # a bin that the constraints rule out
    drawn = starts[codes] + np.floor(rng.random(len(codes)) * np.maximum(ends - starts, 1)[codes])
    numbers: NDArray[Any] = drawn.astype(np.int64) if whole else drawn / 10.0**digits
    return numbers
