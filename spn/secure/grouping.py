"""Sums of shares within public groups."""

import numpy as np

from smpc.shares import Shared
from spn.model.circuit import Indices


def group_sums(x: Shared, groups: Indices) -> Shared:
    """Sum x within each group along the first axis. `groups` is 0, 1, 2, ... in ascending order."""
    bounds = np.searchsorted(groups, np.arange(groups[-1] + 2))
    sizes = np.diff(bounds)
    # One sum serves all groups of a size.
    alike = [np.flatnonzero(sizes == size) for size in np.unique(sizes)]
    sums = [x[bounds[some] + np.arange(sizes[some[0]])[:, None]].sum() for some in alike]
    return Shared.concatenate(sums)[np.argsort(np.concatenate(alike))]
