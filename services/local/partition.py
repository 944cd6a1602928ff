"""Dealing one table's rows out to sites, to try a federation on it."""

from typing import Literal

import numpy as np

from spn.encoding import Codes, one_hot
from spn.model.circuit import Indices

Partition = Literal["iid", "dirichlet", "clustered"]
_RESTARTS = 5
_STEPS = 50
_FITTED_ROWS = 50_000


def _clusters(
    codes: Codes, sizes: tuple[int, ...], count: int, rng: np.random.Generator
) -> Indices:
    """k-means on the indicators: the best of a few runs of Lloyd's algorithm."""
    points = one_hot(rng.permutation(codes)[:_FITTED_ROWS], sizes, np.float32)
    runs = []
    for _ in range(_RESTARTS):
        labels = rng.integers(count, size=len(points))
        for _ in range(_STEPS):
            members = (labels == np.arange(count)[:, None]).astype(np.float32)
            centres = members @ points / np.maximum(members.sum(axis=1), 1)[:, None]
            distances = (centres**2).sum(axis=1) - 2 * points @ centres.T
            labels, before = distances.argmin(axis=1), labels
            if np.array_equal(labels, before):
                break
        runs.append((float(distances.min(axis=1).sum()), centres))
    centres = min(runs, key=lambda run: run[0])[1]
    chunks = np.array_split(codes, len(codes) // _FITTED_ROWS + 1)
    offsets = (centres**2).sum(axis=1)
    return np.concatenate(
        [(offsets - 2 * one_hot(c, sizes, np.float32) @ centres.T).argmin(axis=1) for c in chunks]
    )


def assign_sites(
    codes: Codes, sizes: tuple[int, ...], sites: int, partition: Partition, beta: float, seed: int
) -> Indices:
    """The site of each row.

    `clustered` gives each site one k-means cluster. `dirichlet` spreads each cluster over the
    sites in proportions drawn from Dirichlet(beta); a smaller beta makes the sites differ more.
    """
    rng = np.random.default_rng(seed)
    if partition == "iid":
        return rng.permutation(len(codes)) % sites
    clusters = _clusters(codes, sizes, sites, rng)
    if partition == "clustered":
        return clusters
    bounds = np.cumsum(rng.dirichlet(np.full(sites, beta), sites), axis=1)[:, :-1]
    assigned: Indices = (rng.random(len(codes))[:, None] >= bounds[clusters]).sum(axis=1)
    return assigned
