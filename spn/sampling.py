"""Drawing rows from a flat mixture whose parameters are in the clear."""

from collections.abc import Sequence

import numpy as np

from spn.circuit import Parameters
from spn.encoding import MISSING, Codes, column_starts, one_hot
from spn.regression import softmax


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
