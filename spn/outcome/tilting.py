"""Folds a regression into a flat mixture, which gives a flat mixture again.

Each component becomes one copy for each class: base(x) exp(logit of that class). All copies have
one base, so a full row's risk is the regression's, and missing cells are still marginalised. The
base is scaled until the copies together have the component's own column frequencies, and the
components are reweighted toward the classes' rates. Neither changes a full row's risk.
Copies are ordered by class.
"""

import numpy as np

from spn.encoding import Floats, column_starts, value_columns
from spn.limits import LOG_FLOOR
from spn.model.circuit import Parameters
from spn.outcome.regression import Outcome, Regression

STEPS = 4


def certain_classes(outcome: Outcome) -> Floats:
    """Classes by the outcome's values: the log-probabilities that make a copy its class's."""
    others = np.log1p(-(outcome.classes - 1) * np.exp(LOG_FLOOR))
    return np.where(np.eye(outcome.classes), others, LOG_FLOOR)


def fold(outcome: Outcome, mixture: Parameters, regression: Regression) -> Parameters:
    """Return the mixture, with a copy of each component for each class, whose risks are the
    regression's.
    """
    sizes, logsumexp = outcome.predictor_sizes, np.logaddexp.reduce
    starts, columns = column_starts(sizes), value_columns(sizes)
    base = wanted = mixture.log_leaves[:, outcome.predictor_values]
    effects, intercepts = regression.effects[:, None], regression.intercepts[:, None]
    weights = mixture.log_weights
    for step in range(STEPS + 1):
        norms = np.logaddexp.reduceat(base + effects, starts, axis=-1)
        logits = intercepts + norms.sum(axis=-1)
        log_class_probabilities = logits - logsumexp(logits)
        tilts = effects - norms[..., columns]
        if step < STEPS:
            base = wanted - logsumexp(log_class_probabilities[..., None] + tilts)
            rate_gaps = regression.log_rates - logsumexp(log_class_probabilities + weights, axis=1)
            weights = weights + logsumexp(log_class_probabilities + rate_gaps[:, None])
    leaves = np.empty((outcome.classes, *mixture.log_leaves.shape))
    leaves[..., outcome.predictor_values] = np.maximum(base + tilts, LOG_FLOOR)
    leaves[..., outcome.own_values] = certain_classes(outcome)[:, None]
    weights = np.maximum(weights + log_class_probabilities, 3 * LOG_FLOOR)
    return Parameters(leaves.reshape(-1, leaves.shape[-1]), weights.ravel())
