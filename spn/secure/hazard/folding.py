"""`spn.hazard.folding` on shares. Opens: masked values only.

The working arrays are values by intervals by components.
"""

import math

import numpy as np

from smpc.functions.exp_truncated import exp_within
from smpc.functions.log import log
from smpc.functions.logaddexp import group_logsumexps, logaddexp
from smpc.functions.logsumexp import logsumexp_within
from smpc.limits import FRACTION_BITS
from smpc.protocols.truncation import mul_fixed, truncate
from smpc.session import Session
from smpc.shares import Shared
from spn.encoding import value_columns
from spn.hazard import folding as clear
from spn.hazard.folding import LARGEST_LOG_FORCE, earlier_intervals
from spn.hazard.layout import LOG_ENTRY_WEIGHT, SurvivalLayout
from spn.limits import LOG_FLOOR
from spn.secure.hazard.arithmetic import BOUND, at_least_public, capped_exp, clipped
from spn.secure.hazard.regression import HazardRegression, log_cumulative
from spn.secure.model.evaluation import SharedParameters

_COLUMN_RANGE = 200
"""How far apart the terms of one column can be: a leaf's range, and that of the effects."""


async def _survivors(
    session: Session, layout: SurvivalLayout, base: Shared, regression: HazardRegression
) -> Shared:
    sizes, effects = layout.predictor_sizes, regression.effects[:, None, None]
    columns = value_columns(sizes)
    cumulative = await log_cumulative(session, regression.log_baseline, earlier_intervals(layout))

    async def log_forces(leaves: Shared) -> tuple[Shared, Shared]:
        norms = await group_logsumexps(session, leaves + effects, sizes, _COLUMN_RANGE)
        mean = cumulative[:, None] + norms.sum()
        return mean, mean + effects - norms[columns]

    async def thinned(log_force: Shared) -> Shared:
        leaves = base - await capped_exp(session, log_force, LARGEST_LOG_FORCE)
        leaves = await at_least_public(session, leaves, clear.LOWEST_LOG_SURVIVOR)
        return leaves - (await group_logsumexps(session, leaves, sizes, _COLUMN_RANGE))[columns]

    mean, first = await log_forces(base)
    first -= await logaddexp(session, mean - Shared.fixed(math.log(2)), mean.scale(0), BOUND)
    _, second = await log_forces(await thinned(first))
    return await thinned(await truncate(session, first + second, 1))


async def _survivors_weights(
    session: Session,
    layout: SurvivalLayout,
    log_weights: Shared,
    log_hazards: Shared,
    wanted: Shared,
) -> Shared:
    hazards = await capped_exp(session, log_hazards, LARGEST_LOG_FORCE)
    halves = Shared.fixed(earlier_intervals(layout), 1)
    weights = log_weights - await truncate(session, halves @ hazards, 1)
    for _ in range(clear.REWEIGHTINGS):
        terms = Shared.stack([weights + log_hazards.scale(power) for power in (-1, 0, 1, 2)])
        sums = await logsumexp_within(session, terms.transpose(2, 0, 1), BOUND)
        below, total, mean, above = (sums[place] for place in range(4))
        spread = (above - mean) - (total - below) + Shared.fixed(clear.LEAST_SPREAD)
        log_spread = await log(session, spread, -6, BOUND.bit_length(), FRACTION_BITS)
        inverse = await exp_within(session, -log_spread, -10, 0.1 - math.log(clear.LEAST_SPREAD))
        powers = await mul_fixed(session, (wanted - mean + total).scale(2), inverse)
        powers = await clipped(session, powers, -1, 1)
        weights += await mul_fixed(session, powers[:, None], log_hazards)
    weights -= (await logsumexp_within(session, weights.transpose(), BOUND))[:, None]
    return await at_least_public(session, weights, clear.LOWEST_LOG_WEIGHT)


async def fold(
    session: Session,
    layout: SurvivalLayout,
    mixture: SharedParameters,
    regression: HazardRegression,
) -> SharedParameters:
    """Return the survival model, as `spn.hazard.folding.fold` does."""
    session, sizes, own = session.in_few_rounds(), layout.predictor_sizes, layout.predictor_values
    base = mixture.log_leaves.transpose()[own][:, None]
    at_risk = await _survivors(session, layout, base, regression)
    events = at_risk + regression.effects[:, None, None]
    norms = await group_logsumexps(session, events, sizes, _COLUMN_RANGE)
    events -= norms[value_columns(sizes)]
    log_hazards = regression.log_baseline[:, None] + norms.sum()

    weights = await _survivors_weights(
        session, layout, mixture.log_weights, log_hazards, regression.log_mean_hazards
    )
    weights = Shared.concatenate([weights, weights + log_hazards]).reshape(-1)
    weights -= await logsumexp_within(session, weights[:, None], BOUND)
    weights = Shared.concatenate([mixture.log_weights, weights]) + Shared.fixed(LOG_ENTRY_WEIGHT)

    blocks = Shared.concatenate([x.transpose(1, 2, 0) for x in (base, at_risk, events)])
    predictors = await at_least_public(session, blocks.reshape(-1, len(own)), LOG_FLOOR)
    others = np.setdiff1d(np.arange(sum(layout.sizes)), own)
    marks = np.repeat(clear.follow_up_leaves(layout)[:, others], len(mixture.log_weights), axis=0)
    leaves = Shared.concatenate([predictors.transpose(), Shared.fixed(marks.T)])
    return SharedParameters(
        leaves[np.argsort(np.r_[own, others])].transpose(),
        await at_least_public(session, weights, 3 * LOG_FLOOR),
    )
