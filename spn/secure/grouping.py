"""Sums of shares within public groups."""

from itertools import pairwise

import numpy as np

from smpc.shares import Shared
from spn.model.circuit import Indices


def group_sums(x: Shared, groups: Indices) -> Shared:
    """Sum x within each group along the first axis. `groups` is 0, 1, 2, ... in ascending order."""
    bounds = np.searchsorted(groups, np.arange(groups[-1] + 2))
    if len(set(np.diff(bounds))) == 1:  # as with binary columns; one sum then serves all groups
        return x[bounds[:-1] + np.arange(bounds[1])[:, None]].sum()
    return Shared.stack([x[start:end].sum() for start, end in pairwise(bounds)])
