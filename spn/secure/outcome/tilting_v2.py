"""The fold of protocol version 2, for jobs with a party of release 0.2. Its messages must stay.

It takes four whole steps where `spn.outcome.tilting` takes two relaxed ones, and reweights the
components in each. Rounds: about 1,000. Opens: masked values only.
"""

import math
from collections.abc import Sequence

import numpy as np

from smpc.functions.logsumexp import logsumexp_within
from smpc.limits import FRACTION_BITS
from smpc.protocols.comparison import max2
from smpc.session import Session
from smpc.shares import Shared
from spn.encoding import column_starts, value_columns
from spn.limits import LOG_FLOOR
from spn.outcome.regression import LARGEST_EFFECT, Outcome
from spn.outcome.tilting import certain_classes
from spn.secure.model.evaluation import SharedParameters
from spn.secure.outcome.calibration import logit_bound_v2
from spn.secure.outcome.regression import Regression

_STEPS = 4
_VALUE_BOUND = 64 + 2 * LARGEST_EFFECT * (_STEPS + 1)
"""A bound on a base's log-probability. Each step moves it by at most the effects' range."""
_PADDING_FACTOR = 8


async def _column_logsumexps(session: Session, x: Shared, sizes: Sequence[int]) -> Shared:
    """Return the log-sum-exp over each column's values, along the first axis.

    Columns of similar size are computed together, padded with negligible terms.
    """
    bound, starts = _VALUE_BOUND + 40, column_starts(sizes)
    x = Shared.concatenate([x, Shared.fixed(np.full((1, *x.shape[1:]), -bound))])
    bands = np.array([math.ceil(math.log(max(size, 2), _PADDING_FACTOR) - 1e-9) for size in sizes])
    sums = []
    for band in np.unique(bands):
        counts = np.array(sizes)[bands == band]
        offsets = np.arange(counts.max())[:, None]
        places = np.where(offsets < counts, starts[bands == band] + offsets, -1)
        sums.append(await logsumexp_within(session, x[places], bound))
    return Shared.concatenate(sums)[np.argsort(np.argsort(bands, kind="stable"))]


async def fold(
    session: Session, outcome: Outcome, mixture: SharedParameters, regression: Regression
) -> SharedParameters:
    """Fold the regression into the mixture. Arrays are values by classes by components."""
    sizes, bound = outcome.predictor_sizes, 4 * logit_bound_v2(outcome)
    base = wanted = mixture.log_leaves.transpose()[outcome.predictor_values][:, None]
    effects, weights = regression.effects.transpose()[..., None], mixture.log_weights
    for step in range(_STEPS + 1):
        norms = await _column_logsumexps(session, base + effects, sizes)
        # Only differences between the classes count, and they are bounded.
        logits = regression.intercepts[:, None] + (norms - norms[:, :1]).sum()
        parts = logits - await logsumexp_within(session, logits, bound)
        tilts = effects - norms[value_columns(sizes)]
        if step < _STEPS:
            implied = await logsumexp_within(session, (parts + tilts).transpose(1, 0, 2), 2 * bound)
            base = wanted - implied[:, None]
            rates = await logsumexp_within(session, (parts + weights).transpose(), 4 * bound)
            rate_gaps = (regression.log_rates - rates)[:, None]
            weights += await logsumexp_within(session, parts + rate_gaps, 4 * bound)
    bits = FRACTION_BITS + (16 * bound).bit_length()
    others = await max2(session, base + tilts, Shared.fixed(LOG_FLOOR), bits)
    own = np.broadcast_to(certain_classes(outcome)[..., None], (outcome.classes, *parts.shape))
    order = np.argsort(np.r_[outcome.predictor_values, outcome.own_values])
    leaves = Shared.concatenate([others, Shared.fixed(own)])[order].reshape(len(order), -1)
    weights = await max2(session, weights + parts, Shared.fixed(3 * LOG_FLOOR), bits)
    return SharedParameters(leaves.transpose(), weights.reshape(-1))
