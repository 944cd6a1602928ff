"""`spn.outcome.frame_tilting` on shares, in the log domain. It needs V3.

Rounds: about 400, for columns of up to 8 values. Opens: masked values only.
"""

from collections.abc import Sequence

import numpy as np

from smpc.functions.clipping import clip
from smpc.functions.logaddexp import group_logsumexps
from smpc.protocols.multiplication import matmul, mul, reduce_degree
from smpc.protocols.truncation import truncate
from smpc.session import Session
from smpc.shares import Shared
from spn.encoding import value_columns
from spn.limits import LOG_FLOOR
from spn.model.circuit import Frame
from spn.outcome.frame_tilting import first_products
from spn.outcome.regression import Outcome
from spn.outcome.tilting import RELAXATION_QUARTERS, STEPS, certain_classes
from spn.secure.model.evaluation import SharedParameters
from spn.secure.outcome.calibration import logit_bound
from spn.secure.outcome.regression import Regression
from spn.secure.outcome.tilting import COLUMN_RANGE, reweighted


def _side_by_side(*matrices: Shared) -> Shared:
    return Shared.concatenate([each.transpose() for each in matrices]).transpose()


async def _owners(session: Session, wiring: Shared, site_frames: Sequence[Frame]) -> Shared:
    """Sum nodes by products: 1 for the first product that has the node."""
    first, (sums, products) = first_products(site_frames), wiring.shape
    is_later = np.arange(products) != first[:, None]
    return wiring - await mul(session, wiring, wiring[np.arange(sums), first, None].scale(is_later))


def _copied_structure(scopes: Shared, wiring: Shared, classes: int) -> Shared:
    copies = [
        _side_by_side(scopes, *(wiring.scale(int(own == other)) for other in range(classes)))
        for own in range(classes)
    ]
    return Shared.concatenate(copies)


async def fold(
    session: Session,
    outcome: Outcome,
    site_frames: Sequence[Frame],
    model: SharedParameters,
    regression: Regression,
) -> SharedParameters:
    """The working arrays are values by classes by leaves, or classes by nodes."""
    assert model.structure is not None
    session, sizes, classes = session.in_few_rounds(), outcome.predictor_sizes, outcome.classes
    bound, columns = 4 * logit_bound(outcome) + COLUMN_RANGE, len(outcome.sizes)
    scopes, wiring = model.structure[:, :columns], model.structure[:, columns:]
    (sums, products), width = wiring.shape, site_frames[0].width
    plain, nodes = len(model.log_leaves) - sums * width, np.repeat(np.arange(sums), width)
    everywhere = Shared.constant(np.ones((plain, columns), np.int64))
    leaf_scopes = Shared.concatenate([everywhere, scopes[nodes]]).transpose()[:, None]
    in_scope = leaf_scopes[np.delete(np.arange(columns), outcome.column)]
    owners = (await _owners(session, wiring, site_frames)).transpose()
    root_weights = model.log_weights[: plain + products]

    base = wanted = model.log_leaves.transpose()[outcome.predictor_values][:, None]
    weights = wanted_weights = model.log_weights[plain + products :]
    effects, intercepts = regression.effects.transpose()[..., None], regression.intercepts[:, None]
    relaxed = Shared.constant(0)
    for step in range(STEPS + 1):
        norms = await group_logsumexps(session, base + effects, sizes, COLUMN_RANGE)
        tilts = effects - norms[value_columns(sizes)]
        of_leaves = await reduce_degree(session, ((norms - norms[:, :1]) * in_scope).sum())
        terms = weights + of_leaves[:, plain:]
        totals = await group_logsumexps(session, terms.transpose(), [width] * sums, bound)
        of_sums = (totals - totals[:, :1]).transpose()
        of_products = await matmul(session, of_sums, wiring)
        if step < STEPS:
            others = (await matmul(session, of_products, owners) - of_sums)[:, nodes]
            logits = intercepts + _side_by_side(of_leaves[:, :plain], of_leaves[:, plain:] + others)
            relaxed += await truncate(session, (logits - relaxed).scale(RELAXATION_QUARTERS), 2)
            both = Shared.concatenate([relaxed + tilts, (relaxed - relaxed[0])[None]])
            implied = (await group_logsumexps(session, both.transpose(1, 0, 2), [classes], bound))[
                0
            ]
            base, weights = wanted - implied[:-1, None], wanted_weights - implied[-1, plain:]
    logits = intercepts + _side_by_side(of_leaves[:, :plain], of_products)
    parts = logits - await group_logsumexps(session, logits, [classes], bound)
    roots = await reweighted(session, root_weights, parts, regression.log_rates, bound) + parts

    roots = await clip(session, roots, Shared.fixed(3 * LOG_FLOOR), None, bound)
    inner = terms - totals.transpose()[:, nodes]
    inner = await clip(session, inner, Shared.fixed(LOG_FLOOR), None, bound)
    others = await clip(session, base + tilts, Shared.fixed(LOG_FLOOR), None, bound)
    own = np.broadcast_to(certain_classes(outcome)[..., None], (classes, *of_leaves.shape))
    order = np.argsort(np.r_[outcome.predictor_values, outcome.own_values])
    leaves = Shared.concatenate([others, Shared.fixed(own)])[order]
    leaves = await mul(session, leaves, leaf_scopes[value_columns(outcome.sizes)])
    kinds = (leaves[..., :plain], leaves[..., plain:])
    edges = (roots[:, :plain], roots[:, plain:], inner)
    return SharedParameters(
        _side_by_side(*(each.reshape(len(order), -1) for each in kinds)).transpose(),
        Shared.concatenate([each.reshape(-1) for each in edges]),
        _copied_structure(scopes, wiring, classes),
    )
