"""Synthetic rows from the maximum-entropy distribution that fits the noisy pairs.

That is a Markov random field with one term for each pair. It is fitted by persistent contrastive
divergence (Tieleman, 2008): Gibbs chains run on while the terms move toward the measurements. The
chains' products are clipped as the rows' were, so clipping leaves no bias.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from spn.dp.moments import Marginals, Moments
from spn.encoding import Floats, column_starts

_STEPS, _KEPT_STEPS = 400, 160
_MOST_CHAINS, _FEWEST_CHAINS, _SWEEP_WORK = 3000, 500, 1.2e8
_RATE, _DAMPING = 0.3, 0.5
_TYPICAL_TERM, _SPARSITY, _SMALL_TERM = 0.1, 0.5, 0.02
"""The prior: terms are small, and most of them are nothing."""


def _sweep(
    chains: Floats,
    sizes: tuple[int, ...],
    fields: Floats,
    couplings: Floats,
    rng: np.random.Generator,
) -> None:
    """Draw each column of `chains` (values by chains) anew, given the others."""
    fields, couplings = fields.astype(np.float32), couplings.astype(np.float32)
    for start, size in zip(column_starts(sizes), sizes, strict=True):
        own = slice(start, start + size)
        logits = couplings[own] @ chains + fields[own, None]
        bounds = np.cumsum(np.exp(np.maximum(logits - logits.max(axis=0), -60)), axis=0)
        uniform = 1 - rng.random(chains.shape[1], np.float32)
        reached = bounds >= uniform * bounds[-1]
        # Only the first value whose cumulative weight reaches the draw stays set.
        chains[own] = reached
        chains[start + 1 : start + size] -= reached[:-1]


def synthetic_rows(
    margins: Marginals, moments: Moments, rng: np.random.Generator, checkpoint: Callable[[], None]
) -> NDArray[np.bool_]:
    """Fit the field, and return the chains' last states as one-hot rows (rows by values)."""
    sizes, cross_column_mask = margins.sizes, moments.cross_column_mask
    deviations = np.sqrt(margins.variances)
    basis = (moments.statistic.features / deviations).astype(np.float32)
    wanted, noise = (
        x / np.outer(deviations, deviations) for x in (moments.products, moments.deviations)
    )
    count = int(np.clip(_SWEEP_WORK / len(basis) ** 2, _FEWEST_CHAINS, _MOST_CHAINS))
    chains, kept = np.zeros((len(basis), count), np.float32), []
    couplings = np.zeros(cross_column_mask.shape)
    means = np.zeros(len(cross_column_mask))
    covariance = np.eye(len(cross_column_mask))
    for step in range(_STEPS):
        checkpoint()
        fields = np.log(margins.frequencies) + basis @ means
        _sweep(chains, sizes, fields, basis @ couplings @ basis.T, rng)
        features = chains.T @ basis
        weights = moments.statistic.weights(features * deviations).astype(np.float32)
        penalty = (noise / _TYPICAL_TERM) ** 2 + _SPARSITY * noise / np.hypot(
            couplings, _SMALL_TERM
        )
        gradient = (
            wanted - features.T * weights @ features / count - penalty * couplings
        ) * cross_column_mask
        # For Gaussian features this would be the natural gradient.
        covariance = 0.9 * covariance + 0.1 * features.T @ features / count
        inverse = np.linalg.inv(covariance + _DAMPING * np.eye(len(cross_column_mask)))
        rate, softness = _RATE * min(1, 2.5 * (1 - step / _STEPS) + 0.02), (1 + penalty) ** -0.5
        couplings += (
            rate * (inverse @ (gradient * softness) @ inverse) * softness * cross_column_mask
        )
        means -= rate * inverse @ features.mean(axis=0)
        if step >= _STEPS - _KEPT_STEPS:
            kept.append(chains.T.astype(np.bool_))
    return np.concatenate(kept)
