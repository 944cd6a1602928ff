"""`spn.outcome.tilting` on shares, in the log domain.

Rounds: about 170, for columns of up to 8 values. Opens: masked values only.
"""

import numpy as np

from smpc.functions.clipping import clip
from smpc.functions.division import reciprocal_within
from smpc.functions.exp_truncated import exp_negative
from smpc.functions.logaddexp import group_logsumexps, log1p
from smpc.limits import FRACTION_BITS
from smpc.protocol_version import ProtocolVersion
from smpc.protocols.truncation import mul_fixed, truncate
from smpc.session import Session
from smpc.shares import Shared
from spn.encoding import value_columns
from spn.limits import LOG_FLOOR
from spn.outcome.regression import Outcome
from spn.outcome.tilting import (
    LEAST_VARIANCE,
    RELAXATION_QUARTERS,
    STEEPEST_TILT,
    STEPS,
    certain_classes,
)
from spn.secure.model.evaluation import SharedParameters
from spn.secure.outcome import tilting_v2
from spn.secure.outcome.calibration import logit_bound
from spn.secure.outcome.regression import Regression

COLUMN_RANGE = 200
"""How far apart the terms of one column can be: a leaf's range, and twice that of the effects."""


async def reweighted(
    session: Session, log_weights: Shared, log_parts: Shared, log_rates: Shared, bound: int
) -> Shared:
    """`spn.outcome.tilting.reweighted`. No argument is below -bound."""
    classes, count = log_parts.shape
    logs = Shared.concatenate([log_rates, log_weights, log_parts.reshape(-1)])
    plain = await exp_negative(session, logs, -bound)
    rates, weights = plain[:classes], plain[classes : classes + count]
    parts = plain[classes + count :].reshape(classes, count)
    weighted = await mul_fixed(session, parts, weights)
    means = weighted.transpose().sum()
    excess = parts - means[:, None]
    variances = await truncate(session, (weighted * excess).transpose().sum(), FRACTION_BITS)
    inverses = await reciprocal_within(
        session, variances + Shared.fixed(LEAST_VARIANCE), 0.9 * LEAST_VARIANCE, 0.26
    )
    gaps = await mul_fixed(session, rates - means, Shared.fixed(1 - 1 / classes))
    slopes, limit = await mul_fixed(session, gaps, inverses), Shared.fixed(STEEPEST_TILT)
    slopes = await clip(session, slopes, -limit, limit, 500)
    changes = await truncate(session, (excess * slopes[:, None]).sum(), FRACTION_BITS)
    return log_weights + await log1p(session, changes)


async def fold(
    session: Session, outcome: Outcome, mixture: SharedParameters, regression: Regression
) -> SharedParameters:
    """Fold the regression into the mixture, as `spn.outcome.tilting.fold` does.

    The working arrays are values by classes by components. Nothing is normalised before the end,
    as only differences count.
    """
    if session.protocol < ProtocolVersion.V3:
        return await tilting_v2.fold(session, outcome, mixture, regression)
    session, sizes, classes = session.in_few_rounds(), outcome.predictor_sizes, [outcome.classes]
    bound = 2 * logit_bound(outcome) + COLUMN_RANGE
    base = wanted = mixture.log_leaves.transpose()[outcome.predictor_values][:, None]
    effects, relaxed = regression.effects.transpose()[..., None], Shared.constant(0)
    for step in range(STEPS + 1):
        norms = await group_logsumexps(session, base + effects, sizes, COLUMN_RANGE)
        logits = regression.intercepts[:, None] + (norms - norms[:, :1]).sum()
        tilts = effects - norms[value_columns(sizes)]
        if step < STEPS:
            relaxed += await truncate(session, (logits - relaxed).scale(RELAXATION_QUARTERS), 2)
            terms = (relaxed + tilts).transpose(1, 0, 2)
            base = wanted - (await group_logsumexps(session, terms, classes, bound))[0][:, None]
    parts = logits - await group_logsumexps(session, logits, classes, bound)
    weights = await reweighted(session, mixture.log_weights, parts, regression.log_rates, bound)

    both = Shared.concatenate([base + tilts, (weights + parts)[None]])
    floors = Shared.fixed(np.r_[np.full(len(tilts), LOG_FLOOR), 3 * LOG_FLOOR][:, None, None])
    both = await clip(session, both, floors, None, bound)
    own = np.broadcast_to(certain_classes(outcome)[..., None], (outcome.classes, *parts.shape))
    order = np.argsort(np.r_[outcome.predictor_values, outcome.own_values])
    leaves = Shared.concatenate([both[:-1], Shared.fixed(own)])[order].reshape(len(order), -1)
    return SharedParameters(leaves.transpose(), both[-1].reshape(-1))
