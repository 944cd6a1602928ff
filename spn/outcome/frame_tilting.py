"""`spn.outcome.tilting` for a model with a learned structure.

A network times a product of one-column factors keeps its structure. So the plain components and the
frame are each copied for every class, and a full row's risk is again the regression's. The copies
of a leaf are scaled until together they have its column frequencies, and its weight in its sum.
"""

from collections.abc import Sequence

import numpy as np

from spn.encoding import column_starts, value_columns
from spn.limits import LOG_FLOOR
from spn.model.circuit import Frame, Indices, Parameters
from spn.outcome.regression import Outcome, Regression
from spn.outcome.tilting import RELAXATION_QUARTERS, STEPS, certain_classes, reweighted


def first_products(site_frames: Sequence[Frame]) -> Indices:
    """For each sum node, the first product of its site. A site's spare products copy that one."""
    starts = column_starts([each.products for each in site_frames])
    return np.repeat(starts, [each.sums for each in site_frames])


def fold(
    outcome: Outcome, site_frames: Sequence[Frame], model: Parameters, regression: Regression
) -> Parameters:
    """Return the model with its copies, which are ordered by class within each kind of node."""
    assert model.structure is not None
    sizes, classes, logsumexp = outcome.predictor_sizes, outcome.classes, np.logaddexp.reduce
    scopes, wiring = np.split(model.structure, [len(outcome.sizes)], axis=1)
    (sums, products), width = wiring.shape, site_frames[0].width
    plain, first = len(model.log_leaves) - sums * width, first_products(site_frames)
    leaf_scopes = np.r_[np.ones((plain, len(outcome.sizes))), np.repeat(scopes, width, axis=0)]
    in_scope = np.delete(leaf_scopes, outcome.column, axis=1)
    # Each sum node is in one of these: the first product that has it.
    owners = wiring & ~(
        wiring[np.arange(sums), first, None] & (np.arange(products) != first[:, None])
    )
    root_weights, wanted_weights = np.split(model.log_weights, [plain + products])

    base = wanted = model.log_leaves[:, outcome.predictor_values]
    effects, intercepts = regression.effects[:, None], regression.intercepts[:, None]
    weights, relaxed = wanted_weights, np.zeros((classes, len(base)))
    for step in range(STEPS + 1):
        norms = np.logaddexp.reduceat(base + effects, column_starts(sizes), axis=-1)
        tilts = effects - norms[..., value_columns(sizes)]
        # Each leaf's and each sum node's part of the logits, against those of the first class.
        of_leaves = ((norms - norms[0]) * in_scope).sum(axis=-1)
        terms = (weights + of_leaves[:, plain:]).reshape(classes, sums, width)
        totals = logsumexp(terms, axis=-1)
        of_sums = totals - totals[0]
        of_products = of_sums @ wiring
        if step < STEPS:
            logits = intercepts + of_leaves
            logits[:, plain:] += np.repeat(of_products @ owners.T - of_sums, width, axis=1)
            relaxed += RELAXATION_QUARTERS / 4 * (logits - relaxed)
            base = wanted - logsumexp(relaxed[..., None] + tilts)
            weights = wanted_weights - logsumexp(relaxed[:, plain:] - relaxed[0, plain:])
    logits = intercepts + np.hstack([of_leaves[:, :plain], of_products])
    parts = logits - logsumexp(logits)
    roots = np.maximum(reweighted(root_weights, parts, regression.log_rates) + parts, 3 * LOG_FLOOR)
    inner = np.maximum(terms - totals[..., None], LOG_FLOOR)

    leaves = np.empty((classes, *model.log_leaves.shape))
    leaves[..., outcome.predictor_values] = np.maximum(base + tilts, LOG_FLOOR)
    leaves[..., outcome.own_values] = certain_classes(outcome)[:, None]
    leaves *= leaf_scopes[:, value_columns(outcome.sizes)]
    return Parameters(
        np.concatenate([*leaves[:, :plain], *leaves[:, plain:]]),
        np.r_[roots[:, :plain].ravel(), roots[:, plain:].ravel(), inner.ravel()],
        np.hstack([np.tile(scopes, (classes, 1)), np.kron(np.eye(classes, dtype=bool), wiring)]),
    )
