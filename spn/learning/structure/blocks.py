"""Splitting columns into blocks, so that those which depend on each other stay together."""

from collections.abc import Sequence

import numpy as np

from spn.encoding import Floats, column_starts
from spn.learning.structure.splitting import x_log_x
from spn.model.circuit import Indices

_LEAST_INFORMATION = 1e-6


def mutual_information(indicators: Floats, sizes: Sequence[int]) -> Floats:
    """Columns by columns, in nats a row, less what chance alone would give. The diagonal is zero.

    `indicators` is values by rows. A pair of columns counts the rows that have both.
    """
    starts, information = column_starts(sizes), np.zeros((len(sizes), len(sizes)))
    pairs = indicators @ indicators.T
    for column, (start, size) in enumerate(zip(starts, sizes, strict=True)):
        joint = pairs[start : start + size]
        own, other = np.add.reduceat(joint, starts, axis=1), joint.sum(axis=0)
        gain = np.add.reduceat(x_log_x(joint).sum(axis=0) - x_log_x(other), starts)
        gain += x_log_x(own.sum(axis=0)) - x_log_x(own).sum(axis=0)
        freedom = (np.sign(own).sum(axis=0) - 1) * (np.add.reduceat(np.sign(other), starts) - 1)
        information[column] = gain - freedom.clip(min=0) / 2
    np.fill_diagonal(information, 0)
    return np.asarray(information.clip(min=0) / indicators.shape[1])


def merge_columns(information: Floats, blocks: int, balance: float = 1) -> list[Indices]:
    """Return the columns of each block, after merging the closest two until `blocks` are left.

    Closeness is the information between two blocks, divided by each one's information with all
    columns. Without that division, one block would take all the columns that vary. A `balance`
    above 1 is an exponent of the divisor, and evens the blocks further.
    """
    count, between = len(information), information + _LEAST_INFORMATION
    block, degrees = np.arange(count), between.sum(axis=1)
    np.fill_diagonal(between, -np.inf)
    closeness = between / np.outer(degrees, degrees) ** balance
    nearest = closeness.argmax(axis=1)
    for _ in range(count - blocks):
        kept = int(closeness[np.arange(count), nearest].argmax())
        merged = nearest[kept]
        block[block == merged] = kept
        degrees[kept] += degrees[merged]
        between[kept] = between[:, kept] = between[kept] + between[merged]
        between[merged] = between[:, merged] = closeness[merged] = closeness[:, merged] = -np.inf
        closeness[kept] = closeness[:, kept] = between[kept] / (degrees * degrees[kept]) ** balance
        # A merged block is no closer to a third than the closer of its parts was.
        is_stale = ((nearest == kept) | (nearest == merged)) & (block == np.arange(count))
        nearest[is_stale] = closeness[is_stale].argmax(axis=1)
    return [np.flatnonzero(block == each) for each in np.unique(block)]
