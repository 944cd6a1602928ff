"""Fits a flat mixture to the noisy measurements: EM on synthetic rows, then moment matching."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from spn.dp.moments import Marginals, Moments
from spn.encoding import Floats, column_totals, one_hot
from spn.limits import PROBABILITY_FLOOR
from spn.model.circuit import Parameters
from spn.model.sampling import draw
from spn.outcome.regression import softmax

_EM_STEPS, _BATCH_ROWS, _SEED_LEAN, _SMOOTHING = 120, 4000, 0.7, 0.05
_MATCHING_STEPS, _MATCHING_RATE, _BIAS_EVERY, _BIAS_ROWS = 150, 0.05, 50, 20_000
_ANCHOR = 1e4
"""How much the synthetic rows' fit counts against the measurements' squared errors."""
_MARGIN_WEIGHT, _LEAST_NOISE = 16, 0.002


def _normalised(leaves: Floats, sizes: tuple[int, ...]) -> Floats:
    leaves = np.maximum(leaves / column_totals(leaves, sizes), PROBABILITY_FLOOR)
    return np.asarray(leaves / column_totals(leaves, sizes))


def independent(margins: Marginals, components: int) -> Parameters:
    """Return a mixture of identical components, in which the columns are independent."""
    leaves = np.tile(_normalised(margins.frequencies, margins.sizes), (components, 1))
    return Parameters(np.log(leaves), np.full(components, -np.log(components)))


def fit_em(
    margins: Marginals,
    rows: NDArray[np.bool_],
    components: int,
    rng: np.random.Generator,
    checkpoint: Callable[[], None],
) -> Parameters:
    """Fit a mixture to the synthetic one-hot `rows`, by stepwise EM on random batches."""
    sizes, prior = margins.sizes, margins.frequencies
    leaves = _normalised(prior + _SEED_LEAN * rng.choice(rows, components), sizes)
    weights, counts = np.ones(components), np.zeros(leaves.shape)
    for step in range(_EM_STEPS):
        checkpoint()
        batch = rng.choice(rows, _BATCH_ROWS).astype(np.float32)
        log_joint = batch @ np.log(leaves, dtype=np.float32).T + np.log(weights, dtype=np.float32)
        responsibilities = softmax(
            np.maximum(log_joint - log_joint.max(axis=1, keepdims=True), -40)
        )
        rate = min(0.7, 1 / max(1, step - 0.7 * _EM_STEPS)) if step else 1
        counts = (1 - rate) * counts + rate * responsibilities.T @ batch
        smoothed = counts + _SMOOTHING * prior
        leaves, weights = _normalised(smoothed, sizes), smoothed[:, : sizes[0]].sum(axis=1)
    return Parameters(np.log(leaves), np.log(weights / weights.sum()))


def match_moments(
    margins: Marginals,
    moments: Moments,
    start: Parameters,
    rng: np.random.Generator,
    checkpoint: Callable[[], None],
) -> Parameters:
    """Move the leaves of `start` toward the measured marginals and moments, by Adam.

    This corrects for Gibbs chains that mixed slowly, and for relations that EM did not capture.
    """
    sizes, basis, weights = margins.sizes, moments.statistic.features, np.exp(start.log_weights)
    precisions = moments.cross_column_mask / (moments.deviations**2 + _LEAST_NOISE**2)
    margin_precision = _MARGIN_WEIGHT / (margins.deviation**2 + _LEAST_NOISE**2 / 4)
    leaves, mean, square = np.exp(start.log_leaves), 0.0, 0.0
    for step in range(_MATCHING_STEPS):
        checkpoint()
        if step % _BIAS_EVERY == 0:
            rows = draw(Parameters(np.log(leaves), start.log_weights), sizes, _BIAS_ROWS, rng)
            drawn = one_hot(rows, sizes, np.float64) @ basis
            clipped_off = drawn.T * (1 - moments.statistic.weights(drawn)) @ drawn / len(drawn)
        features = leaves @ basis
        errors = (features.T * weights @ features - clipped_off - moments.products) * precisions
        gradient = features @ errors @ basis.T + _ANCHOR * (np.log(leaves) - start.log_leaves)
        gradient += (weights @ leaves - margins.frequencies) * margin_precision
        gradient = leaves * (gradient - column_totals(gradient * leaves, sizes))
        mean, square = 0.9 * mean + 0.1 * gradient, 0.99 * square + 0.01 * gradient**2
        change = mean / (1 - 0.9 ** (step + 1)) / np.sqrt(square / (1 - 0.99 ** (step + 1)) + 1e-16)
        rate = _MATCHING_RATE * min(1, 3 * (1 - step / _MATCHING_STEPS))
        leaves = _normalised(leaves * np.exp(-rate * change), sizes)
    return Parameters(np.log(leaves), start.log_weights)
