"""A site's choice of its network, and of that network's weight, on its own validation rows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from spn.encoding import Codes, Floats, one_hot
from spn.learning.em import supported_leaves
from spn.learning.local_em import FitLimits, LocalTable
from spn.learning.structure import splitting
from spn.learning.structure.cluster_search import ClusterSearch
from spn.learning.structure.network import Network, NetworkTrainer, mixture_weights
from spn.model.circuit import Frame, Indices
from spn.model.rat_spn import even_split

_CLUSTER_COUNTS = (1, 2, 4, 8, 16)
_PATIENCE = 2
"""The search ends after so many numbers of clusters in a row that did not help."""
_SMOOTHINGS, _FIRST_SMOOTHING = (0.25, 1.0, 4.0, 16.0), 1.0
_STEPS = 15
_SEARCHED_CELLS, _SEARCHED_ROWS = 1_200_000, (1500, 6000)
_FITTED_CELLS, _FITTED_ROWS = 20_000_000, (2500, 30_000)
"""Rows times values, and the limits that this sets on the rows. They bound a site's work."""
_WEIGHTS = np.array([0.1, 0.25, 0.5, 0.75, 0.9, 0.98])
_STANDARD_ERRORS = 2
_FEWEST_VALIDATION_ROWS = 10


@dataclass(frozen=True, repr=False)
class _Scored:
    trainer: NetworkTrainer
    network: Network
    log_densities: Floats
    """Of the validation rows."""

    @property
    def score(self) -> float:
        return float(self.log_densities.mean())


def _indicators(codes: Codes, sizes: tuple[int, ...], cells: int, rows: tuple[int, int]) -> Floats:
    most = int(np.clip(cells // sum(sizes), *rows))
    return np.ascontiguousarray(one_hot(codes[:most], sizes, np.float32).T)


def _clustered(trainer: NetworkTrainer, indicators: Floats, clusters: int) -> Indices:
    """Each row's likeliest component in a flat mixture."""
    parts = splitting.by_tree(indicators, trainer.sizes, clusters, trainer.min_rows)[None]
    for _ in range(_STEPS):
        mixture = trainer.maximise([np.arange(len(trainer.sizes))], parts, indicators)
        parts = trainer.expect(mixture, indicators)[1]
    return np.asarray(parts[0].argmax(axis=0))


def _grown(
    trainer: NetworkTrainer,
    indicators: Floats,
    cluster_of_row: Indices,
    frame: Frame,
    rng: np.random.Generator,
) -> Network:
    """Search each cluster for its blocks. The largest come last, and get the spare sum nodes."""
    counts = np.bincount(cluster_of_row)
    order = np.argsort(counts, kind="stable")
    order = order[counts[order] >= min(2 * trainer.min_rows, counts.max())]
    clusters, free = [], frame.sums
    for place, label in enumerate(order):
        search = ClusterSearch(
            trainer, indicators.compress(cluster_of_row == label, axis=1), frame.width, rng
        )
        clusters.append(search.run(even_split(free, len(order) - place)[-1]))
        free -= len(clusters[-1].blocks)
    return Network(tuple(clusters), mixture_weights(counts[order].astype(np.float64)))


def _best_pair(tried: Sequence[_Scored], frame: Frame) -> Iterator[Network]:
    """Yield the best even mixture of two networks, if any two fit in the frame together."""

    def fits(pair: Sequence[_Scored]) -> bool:
        blocks = [len(cluster.blocks) for each in pair for cluster in each.network.clusters]
        return len(blocks) <= frame.products and sum(blocks) <= frame.sums

    if pairs := list(filter(fits, combinations(tried, 2))):
        best = max(pairs, key=lambda p: np.logaddexp(p[0].log_densities, p[1].log_densities).sum())
        one, other = (each.network for each in best)
        yield Network(one.clusters + other.clusters, np.r_[one.weights, other.weights] / 2)


def _weight(learned: Floats, plain: Floats) -> float:
    """The network's weight beside the plain components, from both's validation log-densities.

    It is zero unless the gain is clear, so that a table without structure loses nothing.
    """
    weights = _WEIGHTS[:, None]
    gains = np.logaddexp(np.log(weights) + learned - plain, np.log1p(-weights))
    best = int(gains.mean(axis=1).argmax())
    error = gains[best].std(ddof=1) / np.sqrt(len(plain))
    return float(_WEIGHTS[best]) if gains[best].mean() > _STANDARD_ERRORS * error else 0.0


def learn_network(
    table: LocalTable,
    plain_log_densities: Floats,
    frame: Frame,
    limits: FitLimits,
    rng: np.random.Generator,
) -> tuple[Network, float] | None:
    """Return a network that fits in `frame`, and its weight. None if none beats the plain ones.

    `plain_log_densities` are those of the table's validation rows, under the plain components.
    """
    if len(table.valid) < _FEWEST_VALIDATION_ROWS:
        return None
    sizes = table.sizes
    train, valid = (
        _indicators(codes, sizes, _SEARCHED_CELLS, _SEARCHED_ROWS)
        for codes in (table.train, table.valid)
    )

    def scored(trainer: NetworkTrainer, start: Network, indicators: Floats) -> _Scored:
        network = trainer.fit(start, indicators, _STEPS)
        return _Scored(trainer, network, trainer.log_densities(network, valid))

    def grown(trainer: NetworkTrainer, cluster_of_row: Indices) -> _Scored:
        return scored(trainer, _grown(trainer, train, cluster_of_row, frame, rng), train)

    first = NetworkTrainer(
        sizes, table.frequencies, _FIRST_SMOOTHING, limits.min_rows, limits.checkpoint
    )
    most = min(frame.products, supported_leaves(train.shape[1], limits.min_rows))
    tried = []
    for clusters in (n for n in _CLUSTER_COUNTS if n <= most):
        tried.append(grown(first, _clustered(first, train, clusters)))
        best = max(tried, key=lambda each: each.score)
        if not any(each is best for each in tried[-_PATIENCE:]):
            break
    # The network clusters the rows better than the flat mixture did, so search once more from it.
    again = grown(first, first.terms(best.network, train).argmax(axis=0))
    tried.append(again)
    tried += [scored(first, each, train) for each in _best_pair(tried, frame)]
    start = max(tried, key=lambda each: each.score).network

    rows = _indicators(table.train, sizes, _FITTED_CELLS, _FITTED_ROWS)
    tried = [scored(replace(first, smoothing=each), start, rows) for each in _SMOOTHINGS]
    best = max(tried, key=lambda each: each.score)
    if not (weight := _weight(best.log_densities, plain_log_densities[: valid.shape[1]])):
        return None
    rows = _indicators(table.codes, sizes, _FITTED_CELLS, _FITTED_ROWS)
    return best.trainer.fit(best.network, rows, _STEPS), weight
