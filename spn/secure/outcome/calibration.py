"""The intercepts at which the mean risks of the sites' samples match the pooled rates.

Rounds: about 110, or 430 under protocol version 2. Opens: masked values only.
"""

import math

from smpc.functions.division import reciprocal_within
from smpc.functions.exp import exp
from smpc.functions.exp_truncated import LEAST_EXP, exp_negative, exp_within
from smpc.functions.log import log
from smpc.functions.logaddexp import group_logsumexps
from smpc.functions.logsumexp import logsumexp_within
from smpc.limits import FRACTION_BITS
from smpc.protocol_version import ProtocolVersion
from smpc.protocols.multiplication import matmul
from smpc.protocols.truncation import mul_fixed
from smpc.session import Session
from smpc.shares import Shared
from spn.limits import ROW_BITS
from spn.outcome.regression import (
    CALIBRATION_DAMPING,
    CALIBRATION_STEPS,
    LARGEST_EFFECT,
    LEAST_IMPLIED,
    Outcome,
)
from spn.secure.learning.frequencies import log_normalised

WEIGHT_BITS = 8
_SUM_BITS = FRACTION_BITS + WEIGHT_BITS
_STEPS_V2 = 5
_STEEPEST = 7
"""A slope is at most 1 but for the floors under its sums, which can add up to 4."""


def logit_bound(outcome: Outcome) -> int:
    """Return a bound on the absolute value of any row's logit."""
    return 512 + LARGEST_EFFECT * len(outcome.sizes)


def logit_bound_v2(outcome: Outcome) -> int:
    """`logit_bound` under protocol version 2, whose steps are shorter."""
    return 256 + LARGEST_EFFECT * len(outcome.sizes)


async def _newton_step(
    session: Session, logits: Shared, weights: Shared, log_rates: Shared, bound: int
) -> Shared:
    """`spn.outcome.regression._calibration_step`, for logits as classes by rows."""
    classes = len(logits)
    log_risks = logits - await group_logsumexps(session, logits, [classes], 2 * bound)
    risks = await exp_negative(session, log_risks, -2 * bound - 8)
    # Unlike 1 - risk, the other classes' risks are never negative.
    variances = await mul_fixed(session, risks, risks.sum() - risks) + Shared.fixed(LEAST_EXP)
    sums = (await matmul(session, Shared.concatenate([risks, variances]), weights))[:, 0]
    sums += Shared.fixed(LEAST_IMPLIED, _SUM_BITS)
    total = sums[:classes].sum()[None]
    logs = await log(
        session, Shared.concatenate([sums, total - sums[:classes], total]), -11, ROW_BITS, _SUM_BITS
    )
    implied, variance, others = (logs[i * classes : (i + 1) * classes] for i in range(3))
    log_means = implied - logs[-1:]
    slopes = await exp_within(session, variance - log_means - others, -21, math.log(_STEEPEST))
    damping = CALIBRATION_DAMPING
    damped = slopes + Shared.fixed(damping)
    gains = await reciprocal_within(session, damped, 0.99 * damping, _STEEPEST + damping)
    quarters = round(4 * (1 + damping))
    return await mul_fixed(session, gains.scale(quarters), log_rates - log_means, FRACTION_BITS + 2)


async def _step_v2(
    session: Session, logits: Shared, weights: Shared, log_rates: Shared, bound: int
) -> Shared:
    """The gaps between the logs of the rates and of the mean risks."""
    log_risks = logits - await logsumexp_within(session, logits, bound)
    risks = await exp(session, log_risks, -2 * bound)
    implied = await matmul(session, risks, weights) + Shared.fixed(LEAST_IMPLIED, _SUM_BITS)
    return log_rates - await log_normalised(
        session, implied[:, 0], [len(implied)], -11, ROW_BITS + 1, _SUM_BITS
    )


async def calibrated(
    session: Session, outcome: Outcome, sample: Shared, logits: Shared, log_rates: Shared
) -> Shared:
    """Return the intercepts. `logits` are features by classes, with the first intercepts on top.

    Each row of `sample` has its indicators, and last its weight with WEIGHT_BITS.
    """
    step, steps, bound = _newton_step, CALIBRATION_STEPS, logit_bound(outcome)
    if session.protocol < ProtocolVersion.V3:
        step, steps, bound = _step_v2, _STEPS_V2, logit_bound_v2(outcome)
    effects = await matmul(session, logits[1:].transpose(), sample[:, :-1].transpose())
    intercepts = logits[0]
    for _ in range(steps):
        rows = effects + intercepts[:, None]
        intercepts += await step(session, rows, sample[:, -1:], log_rates, bound)
    return intercepts
