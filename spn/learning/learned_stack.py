"""`stack` with a learned structure: what a site writes into the frame, and the cleartext pooling.

A site fits the plain components of `stack`, and shares its weight between them and its network.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from spn.disclosure.suppression import blurred_probabilities
from spn.encoding import Codes, Floats, value_columns
from spn.learning.local_em import FitLimits, SiteFit
from spn.learning.methods import stack
from spn.learning.plan import Plan
from spn.learning.structure.network import Cluster, Network
from spn.learning.structure.search import learn_network
from spn.model.circuit import Frame, Parameters


@dataclass(frozen=True, repr=False)
class SiteStructure:
    """A site's part of the frame. Its values are private, and only the shapes are public."""

    sum_scopes: NDArray[np.bool_]
    """Sum nodes by columns. One that the site does not need covers none."""
    wiring: NDArray[np.bool_]
    """Sum nodes by products."""
    sum_log_leaves: Floats
    """Sum nodes by leaves by values, and zero outside a scope."""
    sum_log_weights: Floats
    """Sum nodes by leaves."""
    product_log_weights: Floats
    """With the weights of the site's plain components, they add up to 1."""


def _blurred(network: Network, sizes: Sequence[int]) -> Network:
    """Coarsen all parameters, as a block of few columns would show counts as exact fractions."""

    def weights(exact: Floats) -> Floats:
        return blurred_probabilities(exact, [exact.shape[-1]])

    clusters = (
        Cluster(each.blocks, blurred_probabilities(each.leaves, sizes), weights(each.weights))
        for each in network.clusters
    )
    return Network(tuple(clusters), weights(network.weights))


def _written(
    network: Network, log_weight: float, frame: Frame, sizes: Sequence[int]
) -> SiteStructure:
    """Spare products are copies of the first cluster, and share its weight."""
    scopes = np.zeros((frame.sums, len(sizes)), np.bool_)
    log_leaves = np.zeros((frame.sums, frame.width, sum(sizes)))
    weights, owners = np.full((frame.sums, frame.width), 1 / frame.width), np.full(frame.sums, -1)
    node = 0
    for place, cluster in enumerate(network.clusters):
        for columns, own_weights in zip(cluster.blocks, cluster.weights, strict=True):
            scopes[node, columns], weights[node], owners[node] = True, own_weights, place
            log_leaves[node] = np.log(cluster.leaves) * scopes[node, value_columns(sizes)]
            node += 1
    copied = np.arange(frame.products)
    copied[len(network.clusters) :] = 0
    products = log_weight + np.log(network.weights / np.bincount(copied))[copied]
    return SiteStructure(scopes, owners[:, None] == copied, log_leaves, np.log(weights), products)


def _without_structure(
    fit: SiteFit, frame: Frame, sizes: Sequence[int]
) -> tuple[SiteFit, SiteStructure]:
    """Move half of one plain component into the frame, which leaves the density as it is."""
    log_weights = fit.log_weights.copy()
    log_weights[heaviest := log_weights.argmax()] -= np.log(2)
    leaves = np.tile(np.exp(fit.log_leaves[heaviest]), (frame.width, 1))
    cluster = Cluster([np.arange(len(sizes))], leaves, np.full((1, frame.width), 1 / frame.width))
    structure = _written(Network((cluster,), np.ones(1)), log_weights[heaviest], frame, sizes)
    return replace(fit, log_weights=log_weights), structure


def fit(plan: Plan, site: int, codes: Codes, terms: FitLimits) -> tuple[SiteFit, SiteStructure]:
    """One site's local work, for a site that has a part of the frame."""
    frame = plan.site_frames[site]
    if len(codes) < terms.fewest_fitted_rows:
        return _without_structure(stack.fit(plan, site, codes, terms), frame, plan.sizes)
    table, forest = stack.search(plan, site, codes, terms)
    plain = stack.finish(plan, site, table, forest)
    rng = np.random.default_rng([plan.options.seed, site, plan.sites])
    if not (learned := learn_network(table, forest.log_densities, frame, terms, rng)):
        return _without_structure(plain, frame, plan.sizes)
    network, weight = learned
    structure = _written(_blurred(network, plan.sizes), np.log(weight), frame, plan.sizes)
    return replace(plain, log_weights=plain.log_weights + np.log1p(-weight)), structure


def pool(plan: Plan, fits: Sequence[SiteFit], structures: Sequence[SiteStructure]) -> Parameters:
    """Put the sites' parts of the frame beside their plain components, in cleartext."""
    plain, columns = stack.pool(plan, fits), value_columns(plan.sizes)
    log_frequencies, rows = stack.log_frequencies(plan, fits), sum(fit.rows for fit in fits)
    leaves, products, wiring = [], [], []
    for site, (fit, own) in enumerate(zip(fits, structures, strict=False)):
        filled = np.where(fit.recorded[columns], own.sum_log_leaves, log_frequencies)
        leaves.append((filled * own.sum_scopes[:, None, columns]).reshape(-1, len(columns)))
        products.append(stack.root_weights_times_rows(own.product_log_weights, fit) - np.log(rows))
        wiring.append(np.pad(own.wiring, ((0, 0), other_products(plan, site))))
    inner = [own.sum_log_weights.ravel() for own in structures]
    scopes = np.concatenate([own.sum_scopes for own in structures])
    return Parameters(
        np.concatenate([plain.log_leaves, *leaves]),
        np.concatenate([plain.log_weights, *products, *inner]),
        np.hstack([scopes, np.concatenate(wiring)]),
    )


def other_products(plan: Plan, site: int) -> tuple[int, int]:
    """How many of the frame's products come before the site's own, and how many after."""
    products = [frame.products for frame in plan.site_frames]
    return sum(products[:site]), sum(products[site + 1 :])
