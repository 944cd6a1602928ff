"""Folds a hazard regression into a mixture of patients at entry, which gives the `layout`.

Patients at high risk leave first. So each component gets a copy for each interval that describes
its survivors: the mean-field approximation of component(x) survival(x), which is a product over
the columns again. The components are weighted by how many of them survive, and then reweighted a
little, until the hazard with nothing known is that of the training patients' mean curve.

A copy for the events is the survivors' copy times the hazard. So whatever those approximations
miss, a full row's hazard is the regression's. They matter only for unknown cells.
"""

import math

import numpy as np

from spn.encoding import Floats, column_starts, value_columns
from spn.hazard.layout import LOG_ENTRY_WEIGHT, SurvivalLayout
from spn.hazard.regression import HazardRegression
from spn.limits import LOG_FLOOR
from spn.model.circuit import Parameters

LARGEST_LOG_FORCE = 2
"""Caps the log of a cumulative hazard wherever it thins out a value or a component."""
LOWEST_LOG_SURVIVOR, LOWEST_LOG_WEIGHT = -16, -45
"""For the survivors' leaves and weights. They leave room above the floors for the events'."""
REWEIGHTINGS = 2
LEAST_SPREAD = 2.0**-5
_logsumexp = np.logaddexp.reduce


def earlier_intervals(layout: SurvivalLayout) -> Floats:
    """Return intervals by intervals: how much of the second has passed at the first's middle."""
    return np.asarray(np.tri(layout.intervals, k=-1) + np.eye(layout.intervals) / 2)


def follow_up_leaves(layout: SurvivalLayout) -> Floats:
    """Return blocks by all values: the log-probabilities that tell the blocks apart.

    They are zero for the predictors' values, and uniform in the entry column.
    """
    count, sizes, starts = layout.intervals, layout.sizes, column_starts(layout.sizes)
    leaves = np.zeros((layout.blocks, sum(sizes)))
    # A bin edge at or below zero adds values that are no interval. They come first.
    first = sizes[layout.time_column] - 1 - count
    certain = {
        layout.time_column: first + np.r_[count, np.arange(count), np.arange(count)],
        layout.outcome_column: np.repeat([1 - layout.event, layout.event], [count + 1, count]),
    }
    for column in layout.follow_up_columns:
        size, own = sizes[column], slice(starts[column], starts[column] + sizes[column])
        leaves[:, own] = -math.log(size)
        if column in certain:
            almost_one = np.log1p(-(size - 1) * math.exp(LOG_FLOOR))
            leaves[:, own] = np.where(np.eye(size)[certain[column]], almost_one, LOG_FLOOR)
    return leaves


def _norms(layout: SurvivalLayout, leaves: Floats) -> Floats:
    """The log of each predictor's total, along the last axis."""
    return np.logaddexp.reduceat(leaves, column_starts(layout.predictor_sizes), axis=-1)


def _survivors(layout: SurvivalLayout, base: Floats, regression: HazardRegression) -> Floats:
    """Return intervals by components by values: the leaves of those who reach each middle.

    A value is thinned out by its `force`: the cumulative hazard of the survivors who have it.
    That depends on the other columns' survivors, so there are two damped passes.
    """
    columns, effects = value_columns(layout.predictor_sizes), regression.effects
    log_cumulative = np.log(earlier_intervals(layout) @ np.exp(regression.log_baseline))

    def log_forces(leaves: Floats) -> tuple[Floats, Floats]:
        norms = _norms(layout, leaves + effects)
        mean = log_cumulative[:, None, None] + norms.sum(axis=-1, keepdims=True)
        return mean, mean + effects - norms[..., columns]

    def thinned(log_force: Floats) -> Floats:
        leaves = base - np.exp(np.minimum(log_force, LARGEST_LOG_FORCE))
        leaves = np.maximum(leaves, LOWEST_LOG_SURVIVOR)
        return np.asarray(leaves - _norms(layout, leaves)[..., columns])

    mean, first = log_forces(base[None])
    first = first - np.logaddexp(0, mean - math.log(2))
    return thinned((first + log_forces(thinned(first))[1]) / 2)


def _survivors_weights(
    layout: SurvivalLayout, log_weights: Floats, log_hazards: Floats, wanted: Floats
) -> Floats:
    """Return intervals by components, with a total of 1 in each interval.

    Each reweighting multiplies by a power of the hazard, which a secant step finds.
    """
    hazards = np.exp(np.minimum(log_hazards, LARGEST_LOG_FORCE))
    weights = log_weights - earlier_intervals(layout) @ hazards
    for _ in range(REWEIGHTINGS):
        below, total, mean, above = (
            _logsumexp(weights + power * log_hazards, axis=1) for power in (-1, 0, 1, 2)
        )
        spread = (above - mean) - (total - below) + LEAST_SPREAD
        powers = np.clip(2 * (wanted - mean + total) / spread, -1, 1)
        weights = weights + powers[:, None] * log_hazards
    weights = weights - _logsumexp(weights, axis=1, keepdims=True)
    return np.asarray(np.maximum(weights, LOWEST_LOG_WEIGHT))


def fold(layout: SurvivalLayout, mixture: Parameters, regression: HazardRegression) -> Parameters:
    """Return the survival model. What `mixture` says of the follow-up columns is dropped."""
    base = mixture.log_leaves[:, layout.predictor_values]
    at_risk = _survivors(layout, base, regression)
    norms = _norms(layout, at_risk + regression.effects)
    events = at_risk + regression.effects - norms[..., value_columns(layout.predictor_sizes)]
    log_hazards = regression.log_baseline[:, None] + norms.sum(axis=-1)

    weights = _survivors_weights(
        layout, mixture.log_weights, log_hazards, regression.log_mean_hazards
    )
    weights = np.r_[weights.ravel(), (weights + log_hazards).ravel()]
    weights = np.r_[mixture.log_weights, weights - _logsumexp(weights)] + LOG_ENTRY_WEIGHT
    leaves = np.repeat(follow_up_leaves(layout), len(base), axis=0)
    blocks = np.concatenate([base[None], at_risk, events]).reshape(len(leaves), -1)
    leaves[:, layout.predictor_values] = np.maximum(blocks, LOG_FLOOR)
    return Parameters(leaves, np.maximum(weights, 3 * LOG_FLOOR))
