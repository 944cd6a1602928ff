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

STEPS = 2
RELAXATION_QUARTERS = 3
"""How much of its new logits a step takes, in quarters. Whole steps swing if effects are strong."""
LEAST_VARIANCE, STEEPEST_TILT = 2.0**-8, 0.25


def certain_classes(outcome: Outcome) -> Floats:
    """Classes by the outcome's values: the log-probabilities that make a copy its class's."""
    others = np.log1p(-(outcome.classes - 1) * np.exp(LOG_FLOOR))
    return np.where(np.eye(outcome.classes), others, LOG_FLOOR)


def reweighted(log_weights: Floats, log_parts: Floats, log_rates: Floats) -> Floats:
    """One bounded Newton step toward the classes' rates. The weights' total stays as it is.

    `log_parts` has each class's log-probability in each component.
    """
    weights, parts = np.exp(log_weights), np.exp(log_parts)
    means = parts @ weights
    excess = parts - means[:, None]
    slopes = (np.exp(log_rates) - means) / (excess**2 @ weights + LEAST_VARIANCE)
    slopes = (slopes * (1 - 1 / len(parts))).clip(-STEEPEST_TILT, STEEPEST_TILT)
    return np.asarray(log_weights + np.log1p(slopes @ excess))


def fold(outcome: Outcome, mixture: Parameters, regression: Regression) -> Parameters:
    """Return the mixture, with a copy of each component for each class, whose risks are the
    regression's.
    """
    sizes, logsumexp = outcome.predictor_sizes, np.logaddexp.reduce
    starts, columns = column_starts(sizes), value_columns(sizes)
    base = wanted = mixture.log_leaves[:, outcome.predictor_values]
    effects, intercepts = regression.effects[:, None], regression.intercepts[:, None]
    relaxed = np.zeros((outcome.classes, len(base)))
    for step in range(STEPS + 1):
        norms = np.logaddexp.reduceat(base + effects, starts, axis=-1)
        logits, tilts = intercepts + norms.sum(axis=-1), effects - norms[..., columns]
        if step < STEPS:
            relaxed += RELAXATION_QUARTERS / 4 * (logits - relaxed)
            base = wanted - logsumexp(relaxed[..., None] + tilts)
    log_class_probabilities = logits - logsumexp(logits)
    weights = reweighted(mixture.log_weights, log_class_probabilities, regression.log_rates)
    leaves = np.empty((outcome.classes, *mixture.log_leaves.shape))
    leaves[..., outcome.predictor_values] = np.maximum(base + tilts, LOG_FLOOR)
    leaves[..., outcome.own_values] = certain_classes(outcome)[:, None]
    weights = np.maximum(weights + log_class_probabilities, 3 * LOG_FLOOR)
    return Parameters(leaves.reshape(-1, leaves.shape[-1]), weights.ravel())
