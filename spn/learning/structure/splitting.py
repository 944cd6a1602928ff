"""Two ways to split rows into groups, from which EM starts. Indicators are values by rows."""

from collections.abc import Sequence

import numpy as np

from spn.encoding import Floats, column_starts
from spn.model.circuit import Indices

_SPREAD = 0.1
_MOST_TRIED = 128
"""Of a wide table's values, only this many are tried as splits: those that halve the rows best."""


def x_log_x(counts: Floats) -> Floats:
    return np.asarray(counts * np.log(np.maximum(counts, 1), dtype=np.float64))


def _scores(counts: Floats, starts: Indices) -> Floats:
    """The log-likelihood of independent columns with these counts, less half their parameters."""
    totals = np.add.reduceat(counts, starts, axis=-1)
    by_value, by_column = (
        (x_log_x(each) - np.sign(each) / 2).sum(axis=-1) for each in (counts, totals)
    )
    return np.asarray(by_value - by_column)


def _best_split(indicators: Floats, starts: Indices, min_rows: int) -> tuple[float, int]:
    """The gain of the best split, and its value. Both sides have at least `min_rows` rows."""
    counts = indicators.sum(axis=1)
    smaller_side = np.minimum(counts, indicators.shape[1] - counts)
    tried = np.argsort(-smaller_side, kind="stable")[:_MOST_TRIED]
    tried = tried[smaller_side[tried] >= min_rows]
    if not len(tried):
        return 0, 0
    with_value = indicators[tried] @ indicators.T
    scores = _scores(np.vstack([with_value, counts - with_value, counts]), starts)
    gains = scores[: len(tried)] + scores[len(tried) : -1] - scores[-1]
    return float(gains.max()), int(tried[gains.argmax()])


def by_tree(indicators: Floats, sizes: Sequence[int], groups: int, min_rows: int) -> Floats:
    """Groups by rows: 1 where a decision tree puts the row. Some groups may stay empty.

    Each step splits one group by whether its rows have one value.
    """
    starts, group = column_starts(sizes), np.zeros(indicators.shape[1], np.intp)
    splits = [_best_split(indicators, starts, min_rows)]
    for new in range(1, groups):
        old = splits.index(max(splits))
        gain, value = splits[old]
        if gain <= 0:
            break
        group[(group == old) & (indicators[value] > 0)] = new
        splits[old], added = (
            _best_split(indicators.compress(group == each, axis=1), starts, min_rows)
            for each in (old, new)
        )
        splits.append(added)
    return np.asarray(group == np.arange(groups)[:, None], np.float32)


def around_rows(indicators: Floats, groups: int, rng: np.random.Generator) -> Floats:
    """Groups by rows: most of each row goes to the nearest of some rows that lie far apart.

    They are drawn as in k-means++ (Arthur and Vassilvitskii, 2007).
    """
    rows, known = indicators.shape[1], indicators.sum(axis=0)
    distances, group = np.full(rows, np.inf), np.zeros(rows, np.intp)
    centre = int(rng.integers(rows))
    for new in range(groups):
        to_centre = known + known[centre] - 2 * (indicators[:, centre] @ indicators)
        group[to_centre < distances] = new
        distances = np.minimum(distances, to_centre)
        if not distances.any():
            break
        centre = rng.choice(rows, p=distances / distances.sum())
    is_nearest = group == np.arange(groups)[:, None]
    return np.asarray((1 - _SPREAD) * is_nearest + _SPREAD / groups, np.float32)
