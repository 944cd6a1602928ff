"""The calibration slope and intercept on shares, by a fixed number of Newton steps.

Both regressions, for all populations, run side by side. The fitted risk is worked out only at knots
1/8 apart, and a sum over the bins is taken by cubic interpolation between those. Every step is
bounded, so no value outgrows its mask, even where a fit has no solution. The slope then
stays below 16, up to which the interpolated weights are positive.

Range: under 2^20 rows. Opens: masked values only.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from smpc.functions.exp import exp
from smpc.functions.log import log
from smpc.limits import FRACTION_BITS
from smpc.protocols.comparison import at_least, max2
from smpc.protocols.multiplication import mul, product
from smpc.protocols.truncation import mul_fixed, truncate
from smpc.session import Session
from smpc.shares import Shared
from spn.secure.validation.arithmetic import clip, zeros
from spn.validation.design import BINS, BINS_PER_LOGIT
from spn.validation.opened import LEAST_INFORMATION
from spn.validation.reference import CONVERGED_WITHIN, LARGEST_NEWTON_STEP, NEWTON_STEPS

WEIGHT_BITS = 14
"""Fraction bits of a row's weight."""
_KNOT_BITS, _SPREAD_BITS = 3, 14
_BINS_PER_KNOT = BINS_PER_LOGIT >> _KNOT_BITS
_KNOTS = (np.arange(-1, BINS // _BINS_PER_KNOT + 2) - BINS // _BINS_PER_KNOT // 2)[:, None, None]
"""Their log-odds, with _KNOT_BITS fraction bits."""
_BITS = 20
"""Fraction bits of the coefficients, the scores and the information."""
_SUM_BITS = _BITS + 28
"""Scores, information and unbounded steps lie below 2 to this power."""
_LARGEST_PREDICTOR = 1024
_LEAST_INFORMATION = round(LEAST_INFORMATION * 2**_BITS)
_CENTRING_STEPS = 3


@dataclass(frozen=True, repr=False)
class Fits:
    """Each array has the slopes and then the intercepts, by populations."""

    estimates: Shared
    log_variances: Shared
    """Both are in fixed point."""
    succeeded: Shared


def _interpolation_weights() -> NDArray[np.int64]:
    """Lagrange's, of the four nearest knots, for each bin from one knot to the next."""
    t = np.arange(_BINS_PER_KNOT) / _BINS_PER_KNOT
    nodes = (-1, 0, 1, 2)
    weights = [np.prod([(t - k) / (j - k) for k in nodes if k != j], axis=0) for j in nodes]
    return np.asarray(np.rint(np.array(weights) * 2**_SPREAD_BITS), np.int64)


def _at_knots(counts: Shared) -> Shared:
    """From bins to knots along the first axis, with _SPREAD_BITS fraction bits."""
    shape = counts.shape[1:]
    by_offset = counts.reshape(-1, _BINS_PER_KNOT, *shape).transpose(1, 0, 2, 3)
    at_knots = zeros(len(_KNOTS), *shape)
    for place, weights in enumerate(_interpolation_weights()):
        part = by_offset.scale(weights[:, None, None, None]).sum()
        at_knots += Shared.concatenate([zeros(place, *shape), part, zeros(3 - place, *shape)])
    return at_knots


async def _logistic(session: Session, x: Shared) -> Shared:
    """1 / (1 + e^-x) in fixed point."""
    flat, one = x.reshape(-1), 1 << FRACTION_BITS
    positive = await at_least(session, flat, 0, FRACTION_BITS + _LARGEST_PREDICTOR.bit_length())
    sign = positive.scale(2) - 1
    small = await exp(session, -await mul(session, flat, sign), -_LARGEST_PREDICTOR)
    # 1 / (1 + small) = (2/3) / (1 - r) = (2/3) (1 + r) (1 + r^2) (1 + r^4) ..., with |r| <= 1/3.
    r = await mul_fixed(session, -small.scale(2) + one, Shared.fixed([1 / 3]))
    pair = Shared.stack([r, zeros(len(r)) + Shared.fixed([2 / 3])])
    for _ in range(4):
        pair = await mul_fixed(session, pair, Shared.stack([pair[0], pair[0] + one]))
    return (await mul(session, pair[1] - one // 2, sign) + one // 2).reshape(*x.shape)


async def _inverse_root(session: Session, information: Shared) -> Shared:
    """Of the information, or of LEAST_INFORMATION if that is more, in fixed point.

    It is looked up in a table, to within about 2%. That slows the fit a little, and does not move
    its solution.
    """
    ends = LEAST_INFORMATION * 2.0 ** np.arange(0, _SUM_BITS - _BITS + 2, 1 / 8)
    roots = np.rint((ends[:-1] * ends[1:]) ** -0.25 * 2**FRACTION_BITS).astype(np.int64)
    starts = Shared.fixed(ends[1:-1], _BITS)[:, None, None]
    reached = await at_least(session, information, starts, _SUM_BITS + 1)
    return reached.scale(np.diff(roots)[:, None, None]).sum() + int(roots[0])


async def _sums(
    session: Session, rows: Shared, events: Shared, risks: Shared, extra_bits: int
) -> list[Shared]:
    """The weights' moments 0 to 2 in the log-odds, and the residuals' moments 0 and 1."""
    one, unit = 1 << FRACTION_BITS, 1 << _KNOT_BITS
    weights = rows * await mul_fixed(session, risks, -risks + one)
    residuals = events.scale(one) - rows * risks
    if extra_bits:
        both = await truncate(session, Shared.stack([weights, residuals]), extra_bits)
        weights, residuals = both[0], both[1]
    powers = [np.full_like(_KNOTS, unit * unit), _KNOTS * unit, _KNOTS * _KNOTS]
    moments = [weights.scale(power).sum() for power in powers]
    moments += [residuals.scale(power).sum() for power in powers[:2]]
    dropped = FRACTION_BITS + _SPREAD_BITS + 2 * _KNOT_BITS - _BITS
    sums = await truncate(session, Shared.stack(moments), dropped)
    return [sums[place] for place in range(len(sums))]


async def _log_score_variances(
    session: Session, squares: Shared, risks: Shared, centre: Shared
) -> Shared:
    """The log of each fit's sum of squared scores, which is the middle of a sandwich variance."""
    error_bits, kept_bits = 16, 10
    offsets = Shared.fixed(_KNOTS[:, 0] / 2**_KNOT_BITS, _BITS) - centre[0]
    factors = Shared.stack([offsets, zeros(*offsets.shape) + (1 << _BITS)]).transpose(1, 0, 2)
    errors = Shared.stack([risks, -risks + (1 << FRACTION_BITS)])
    scores = await mul_fixed(session, errors, factors, FRACTION_BITS + _BITS - error_bits)
    at_knots = await truncate(session, _at_knots(squares), _SPREAD_BITS + WEIGHT_BITS - _BITS)
    halfway = await mul_fixed(session, at_knots.transpose(1, 0, 2)[:, :, None], scores, _BITS - 2)
    sums = await truncate(session, (halfway * scores).sum().sum(), 2 * error_bits + 2 - kept_bits)
    floored = await max2(session, sums, Shared.fixed(2**-8, kept_bits), 42 + kept_bits)
    return (await log(session, floored.reshape(-1), -8, 42, kept_bits)).reshape(*sums.shape)


async def fit(session: Session, counts: Shared, squares: Shared | None = None) -> Fits:
    """`counts` is the histogram: bins, by non-events and events, by populations.

    With `squares`, it has sums of weights of at most 2^10, and `squares` has the sums of their
    squares, both with WEIGHT_BITS. The variances are then sandwich estimates.
    """
    at_knots, free_slope = _at_knots(counts), np.array([[1], [0]])
    extra_bits = 0
    if squares is not None:  # keep as many of the weights' bits as a product has room for
        at_knots, extra_bits = await truncate(session, at_knots, 2), WEIGHT_BITS - 2
    rows, events = (at_knots[:, 0] + at_knots[:, 1])[:, None], at_knots[:, 1:]
    intercepts = zeros(2, counts.shape[2])
    slopes = intercepts + Shared.fixed(1 - free_slope, _BITS)

    async def times(a: Shared, b: Shared) -> Shared:
        return await mul_fixed(session, a, b, _BITS)

    for _ in range(NEWTON_STEPS):
        predictors = intercepts.scale(1 << _KNOT_BITS) + slopes[None].scale(_KNOTS)
        risks = await _logistic(session, predictors.scale(1 << FRACTION_BITS - _BITS - _KNOT_BITS))
        weight, first, second, residual, tilt = await _sums(
            session, rows, events, risks, extra_bits
        )
        # About the weighted mean of the log-odds, the two coefficients are uncorrelated.
        level_scale, centre = await _inverse_root(session, weight), zeros(*weight.shape)
        off_centre = first
        for _ in range(_CENTRING_STEPS):
            halfway = await mul_fixed(session, off_centre, level_scale)
            centre += await mul_fixed(session, halfway, level_scale)
            off_centre = first - await times(centre, weight)
        corrections = await times(centre, Shared.stack([first + off_centre, residual]))
        spread, slope_score = second - corrections[0], (tilt - corrections[1]).scale(free_slope)
        scales = Shared.stack([level_scale, await _inverse_root(session, spread)])
        in_errors = await mul_fixed(session, Shared.stack([residual, slope_score]), scales)
        largest = LARGEST_NEWTON_STEP << _BITS
        unbounded = await mul_fixed(session, in_errors, scales)
        steps = await clip(session, unbounded, -largest, largest, _SUM_BITS)
        slope_step = steps[1].scale(free_slope)
        intercepts += steps[0] - await times(centre, slope_step)
        slopes += slope_step

    information, least = Shared.stack([spread[0], weight[1]]), Shared.constant(_LEAST_INFORMATION)
    near = round(CONVERGED_WITHIN * 2**_BITS)
    margins = Shared.concatenate([in_errors + near, -in_errors + near, (information - least)[None]])
    passed = await at_least(session, margins, 0, _SUM_BITS)
    floored = await max2(session, information, least, _SUM_BITS)
    logs = await log(session, floored.reshape(-1), -3, _SUM_BITS - _BITS, _BITS)
    log_variances = -logs.reshape(*information.shape)
    if squares is not None:
        log_variances += log_variances + await _log_score_variances(session, squares, risks, centre)
    return Fits(
        Shared.stack([slopes[0], intercepts[1]]).scale(1 << FRACTION_BITS - _BITS),
        log_variances,
        await product(session, [passed[place] for place in range(len(passed))]),
    )
