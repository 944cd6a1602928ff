"""A site's own network, and EM for it: a mixture of clusters, each a product of small mixtures.

Indicators are values by rows here, so that a block's values are a few whole lines of them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spn.encoding import Floats, column_totals, value_columns
from spn.limits import PROBABILITY_FLOOR
from spn.model.circuit import Indices

_NEGLIGIBLE = 1e-4
"""A row that belongs to a cluster by less is left out of its counts."""


@dataclass(frozen=True, repr=False)
class Cluster:
    """A product of blocks of columns. Each block is a mixture of the same number of leaves."""

    blocks: Sequence[Indices]
    """Each block's columns."""
    leaves: Floats
    """Leaves by values. Line k has the probabilities of every block's leaf k, side by side."""
    weights: Floats
    """Blocks by leaves."""


@dataclass(frozen=True, repr=False)
class Network:
    clusters: tuple[Cluster, ...]
    weights: Floats


def _normalise(log_terms: Floats) -> Floats:
    """Turn log-terms into their parts of their sum over the last axis but one, in place.

    Returns the logarithm of that sum.
    """
    peak = log_terms.max(axis=-2)
    log_terms -= peak[..., None, :]
    # The cut changes no sum, and keeps slow subnormal numbers out of float32.
    np.exp(np.maximum(log_terms, -30, out=log_terms), out=log_terms)
    total = log_terms.sum(axis=-2)
    log_terms /= total[..., None, :]
    return np.asarray(peak + np.log(total))


def mixture_weights(counts: Floats) -> Floats:
    """Along the last axis, with one pseudo-row between the children."""
    smoothed = counts.astype(np.float64) + 1 / counts.shape[-1]
    return np.asarray(smoothed / smoothed.sum(axis=-1, keepdims=True))


@dataclass(frozen=True, repr=False)
class NetworkTrainer:
    """Its fields are those of `spn.learning.em.Trainer`, and so are its floors.

    Leaves are smoothed toward their cluster's frequencies, and those toward the site's.
    """

    sizes: tuple[int, ...]
    frequencies: Floats
    smoothing: float
    min_rows: int
    checkpoint: Callable[[], None]

    @cached_property
    def _columns(self) -> Indices:
        return value_columns(self.sizes)

    def values_of(self, columns: Indices) -> Indices:
        is_chosen = np.zeros(len(self.sizes), np.bool_)
        is_chosen[columns] = True
        return is_chosen[self._columns].nonzero()[0]

    def _smoothed(self, counts: Floats, toward: Floats) -> Floats:
        """A column with fewer than `min_rows` rows falls back to `toward`."""
        supported = column_totals(counts, self.sizes) >= self.min_rows - 1e-3
        probabilities = counts * supported + self.smoothing * toward
        for _ in range(2):  # the second pass restores the sums that the floor disturbed
            totals = column_totals(probabilities, self.sizes)
            probabilities = np.maximum(probabilities / totals, PROBABILITY_FLOOR)
        return probabilities

    def leaves_from(self, counts: Floats) -> Floats:
        """Return probabilities, for the counts of a cluster's leaves by values."""
        return self._smoothed(counts, self._smoothed(counts.sum(axis=0), self.frequencies))

    def maximise(self, blocks: Sequence[Indices], parts: Floats, indicators: Floats) -> Cluster:
        """The M-step. `parts` is blocks by leaves by rows: how much of each row each leaf has."""
        self.checkpoint()
        counts = np.zeros((parts.shape[1], len(indicators)))
        for values, part in zip(map(self.values_of, blocks), parts, strict=True):
            counts[:, values] = part @ indicators[values].T
        return Cluster(blocks, self.leaves_from(counts), mixture_weights(parts.sum(axis=2)))

    def expect(self, cluster: Cluster, indicators: Floats) -> tuple[Floats, Floats]:
        """The E-step. Returns log-densities as blocks by rows, and the `parts` for `maximise`."""
        log_leaves = np.log(cluster.leaves).astype(np.float32)
        terms = np.empty((*cluster.weights.shape, indicators.shape[1]), np.float32)
        for block, values in enumerate(map(self.values_of, cluster.blocks)):
            np.matmul(log_leaves[:, values], indicators[values], out=terms[block])
        terms += np.log(cluster.weights).astype(np.float32)[..., None]
        return _normalise(terms), terms

    def terms(self, network: Network, indicators: Floats) -> Floats:
        """The root's weighted children, as clusters by rows."""
        logs = [self.expect(each, indicators)[0].sum(axis=0) for each in network.clusters]
        return np.asarray(np.array(logs) + np.log(network.weights)[:, None])

    def log_densities(self, network: Network, indicators: Floats) -> Floats:
        return _normalise(self.terms(network, indicators))

    def fit(self, network: Network, indicators: Floats, steps: int) -> Network:
        """Return the network after so many steps of EM."""
        for _ in range(steps):
            logs, parts = zip(*(self.expect(c, indicators) for c in network.clusters), strict=True)
            memberships = np.array([each.sum(axis=0) for each in logs])
            memberships += np.log(network.weights)[:, None]
            _normalise(memberships)
            clusters = []
            for cluster, part, membership in zip(network.clusters, parts, memberships, strict=True):
                rows = np.flatnonzero(membership > _NEGLIGIBLE)
                own = part.take(rows, axis=2) * membership[rows]
                clusters.append(self.maximise(cluster.blocks, own, indicators.take(rows, axis=1)))
            network = Network(tuple(clusters), mixture_weights(memberships.sum(axis=1)))
        return network
