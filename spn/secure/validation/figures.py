"""`spn.validation.reference.validate` on shares: from the histogram to what may be opened.

Every figure is rounded here, and one that is withheld becomes zero. The last axis of each array
runs over populations. Range: under 2^20 rows. Opens: masked values only.
"""

import math

import numpy as np

from smpc.functions.division import QUOTIENT_FRACTION_BITS, reciprocal
from smpc.functions.log import log
from smpc.functions.rounding import nearest_integer, nearest_multiple
from smpc.limits import FRACTION_BITS
from smpc.protocols.comparison import at_least, max2
from smpc.protocols.multiplication import mul, product, reduce_degree
from smpc.protocols.truncation import mul_fixed, truncate
from smpc.session import Session
from smpc.shares import Shared
from spn.disclosure.rounding import ROUNDED_TO, WITHHELD_UP_TO
from spn.encoding import Floats
from spn.limits import ROW_BITS
from spn.secure.validation import calibration
from spn.secure.validation.arithmetic import running_sums, zeros
from spn.validation.design import (
    BIN_RISKS,
    RISK_GROUPS,
    ROWS_PER_RISK_GROUP,
    THRESHOLD_BINS,
    Design,
)
from spn.validation.opened import LEAST_ERROR, Precision, precision_of, shapes
from spn.validation.reference import squared_errors

COUNT_BITS = 21
MEAN_BITS = 26
"""Fraction bits of a mean. With those of a reciprocal, they fit under a truncation's mask."""
VARIANCE_BITS = 50
_LARGEST_ESTIMATE = 32
STEP_COUNT_BITS = 20


async def _inverse(session: Session, counts: Shared) -> Shared:
    """1 / counts with QUOTIENT_FRACTION_BITS, and 1 for a count below 1."""
    positive = await max2(session, counts, Shared.constant(1), COUNT_BITS)
    return await reciprocal(session, positive, COUNT_BITS)


async def mean_of(session: Session, total: Shared, inverse: Shared) -> Shared:
    """For a mean of at most 1. It has MEAN_BITS, as `total` has."""
    return await mul_fixed(session, total, inverse, QUOTIENT_FRACTION_BITS)


async def _variance_of_mean(session: Session, spread: Shared, inverse: Shared) -> Shared:
    """With VARIANCE_BITS, from the mean squared deviation and 1 / (rows - 1)."""
    return await mul_fixed(
        session, spread, inverse, MEAN_BITS + QUOTIENT_FRACTION_BITS - VARIANCE_BITS
    )


def weighted_by(counts: Shared, values: Floats) -> Shared:
    """Times public reals, with MEAN_BITS."""
    return counts.scale(np.rint(values * 2**MEAN_BITS).astype(np.int64))


async def placements_of(session: Session, counts: Shared, inverses: Shared) -> Shared:
    """For each bin: the share of the events above it, and of the non-events below it."""
    twice_below = running_sums(counts).scale(2) - counts
    below = await mul_fixed(session, twice_below, inverses, QUOTIENT_FRACTION_BITS + 1 - MEAN_BITS)
    return Shared.stack([-below[:, 1] + (1 << MEAN_BITS), below[:, 0]]).transpose(1, 0, 2)


async def _auc(
    session: Session, counts: Shared, inverses: Shared, inverses_less_one: Shared
) -> tuple[Shared, Shared]:
    """The AUC and its variance. The inverses are those of the non-events and of the events."""
    placements = await placements_of(session, counts, inverses)
    total = await reduce_degree(session, (counts[:, 1] * placements[:, 1]).sum())
    area = await mean_of(session, total, inverses[1])
    squares = await mul(session, placements - area, placements - area)
    sums = await truncate(session, (counts * squares).sum(), MEAN_BITS)
    spreads = await mean_of(session, sums, inverses)
    return area, (await _variance_of_mean(session, spreads, inverses_less_one)).sum()


async def _brier(
    session: Session, counts: Shared, inverse: Shared, inverse_less_one: Shared
) -> tuple[Shared, Shared]:
    errors = squared_errors()[..., None]
    sums = Shared.stack([weighted_by(counts, errors**power).sum().sum() for power in (1, 2)])
    means = await mean_of(session, sums, inverse)
    spread = means[1] - await mul_fixed(session, means[0], means[0], MEAN_BITS)
    return means[0], await _variance_of_mean(session, spread, inverse_less_one)


async def log_of_variances(session: Session, variances: Shared) -> Shared:
    """In fixed point. Rounding may have left a variance of zero a little below zero."""
    least = Shared.fixed(LEAST_ERROR**2, VARIANCE_BITS)
    flat = await max2(session, variances.reshape(-1), least, VARIANCE_BITS + 2)
    logs = await log(session, flat, round(2 * math.log2(LEAST_ERROR)) - 1, 2, VARIANCE_BITS)
    return logs.reshape(*variances.shape)


async def error_levels(session: Session, precision: Precision, log_variances: Shared) -> Shared:
    above_least = log_variances - Shared.fixed(2 * math.log(LEAST_ERROR))
    in_levels = above_least * Shared.fixed(1 / (2 * math.log(precision.error_ratio)))
    reduced = await reduce_degree(session, in_levels)
    return await nearest_integer(session, reduced, 2 * FRACTION_BITS, STEP_COUNT_BITS)


async def rounded_estimates(
    session: Session, precision: Precision, estimates: Shared, log_variances: Shared
) -> tuple[Shared, Shared]:
    """How many steps each estimate is, and the level of its standard error."""
    levels = await error_levels(session, precision, log_variances)
    per_unit = np.rint(1 / np.array(precision.steps)).astype(np.int64)
    steps_per_unit = zeros(*levels.shape) + int(per_unit[0])
    if precision.step_levels:
        lowest = Shared.constant(precision.step_levels)[:, None, None]
        reached = await at_least(session, levels, lowest, STEP_COUNT_BITS)
        steps_per_unit += reached.scale(np.diff(per_unit)[:, None, None]).sum()
    positive = await mul(session, estimates + Shared.fixed(_LARGEST_ESTIMATE), steps_per_unit)
    steps = await nearest_integer(session, positive, FRACTION_BITS, STEP_COUNT_BITS)
    return steps - steps_per_unit.scale(_LARGEST_ESTIMATE), levels


async def risk_group_sums(session: Session, rows: Shared, summed: Shared) -> Shared:
    """For one population: the columns of `summed`, over all bins and then over each group's."""
    total, later = rows.sum()[None], np.arange(1, RISK_GROUPS)
    needed = Shared.constant((later + 1) * ROWS_PER_RISK_GROUP - ROUNDED_TO // 2)
    exists = await at_least(session, total, needed, COUNT_BITS)
    scaled_ranks = await mul(session, running_sums(rows).scale(2) - rows, exists.sum()[None] + 1)
    starts = total.scale(2 * later)[:, None]
    # Only an empty bin reaches the start of a group that does not exist.
    in_or_above = await at_least(session, scaled_ranks, starts, COUNT_BITS + 5)
    everything = summed.sum()[None]
    from_each = await reduce_degree(session, in_or_above @ summed)
    bounds = Shared.concatenate([everything, from_each, zeros(*everything.shape)])
    return Shared.concatenate([everything, bounds[:-1] - bounds[1:]])


async def _risk_group_sums(session: Session, counts: Shared) -> Shared:
    """For one population: all rows and then each group, by non-events, events and sum of risks."""
    rows = counts[:, 0] + counts[:, 1]
    summed = Shared.stack([counts[:, 0], counts[:, 1], weighted_by(rows, BIN_RISKS)]).transpose()
    return await risk_group_sums(session, rows, summed)


async def disclosed(session: Session, design: Design, counts: Shared) -> Shared:
    if design.exact:
        return counts
    shown = await at_least(session, counts, WITHHELD_UP_TO + 1, ROW_BITS)
    return await mul(session, await nearest_multiple(session, counts, ROUNDED_TO, ROW_BITS), shown)


async def _estimates(
    session: Session, precision: Precision, counts: Shared, enough: Shared
) -> dict[str, Shared]:
    totals = Shared.concatenate([counts.sum(), counts.sum().sum()[None]])
    inverses = await _inverse(session, Shared.stack([totals, totals - 1]))
    area, area_variance = await _auc(session, counts, inverses[0, :2], inverses[1, :2])
    brier, brier_variance = await _brier(session, counts, inverses[0, 2], inverses[1, 2])
    fits = await calibration.fit(session, counts)
    means, variances = Shared.stack([area, brier]), Shared.stack([area_variance, brier_variance])
    return await four_figures(session, precision, means, variances, fits, enough)


async def four_figures(
    session: Session,
    precision: Precision,
    means: Shared,
    variances: Shared,
    fits: calibration.Fits,
    enough: Shared,
) -> dict[str, Shared]:
    """As they are opened. `means` and `variances` are those of the AUC and the Brier score."""
    means = means.scale(1 << FRACTION_BITS - MEAN_BITS)
    logs = await log_of_variances(session, variances)
    steps, levels = await rounded_estimates(
        session,
        precision,
        Shared.concatenate([means, fits.estimates]),
        Shared.concatenate([logs, fits.log_variances]),
    )
    succeeded = Shared.concatenate([zeros(*means.shape) + 1, fits.succeeded])
    shown = await mul(session, succeeded, enough)
    kept = await mul(session, Shared.stack([steps, levels]), shown)
    return {"has_estimate": shown, "estimate_steps": kept[0], "error_levels": kept[1]}


async def _tables(
    session: Session, design: Design, counts: Shared, enough: Shared
) -> dict[str, Shared]:
    precision, totals = precision_of(design), counts.sum()
    each = [await _risk_group_sums(session, counts[..., place]) for place in range(len(enough))]
    groups = await mul(session, Shared.stack(each).transpose(1, 2, 0), enough)
    rows = groups[:, 0] + groups[:, 1]
    means = await mean_of(session, groups[:, 2], await _inverse(session, rows))
    in_steps = means.scale(round(1 / precision.risk_step))
    steps = await nearest_integer(session, in_steps, MEAN_BITS, STEP_COUNT_BITS)
    has_mean = await at_least(session, rows, precision.fewest_rows, COUNT_BITS)
    at_or_above = await mul(session, running_sums(counts[::-1])[::-1][THRESHOLD_BINS], enough)
    pairs = Shared.concatenate([totals[None], groups[1:, :2], at_or_above])
    pairs = await disclosed(session, design, pairs)
    return {
        "rows": await disclosed(session, design, totals.sum()),
        "risk_group_pairs": pairs[: len(groups)],
        "has_mean_risk": has_mean,
        "mean_risk_steps": await mul(session, steps, has_mean),
        "threshold_pairs": pairs[len(groups) :],
    }


async def to_open(
    session: Session, design: Design, counts: Shared, without_outcome: Shared
) -> Shared:
    """The vector for `spn.validation.opened.read`. `without_outcome` is a vector of one."""
    precision, totals, counted = precision_of(design), counts.sum(), design.counted_populations
    margins = [totals - precision.fewest_of_each, totals.sum()[None] - precision.fewest_rows]
    passed = await at_least(session, Shared.concatenate(margins), 0, COUNT_BITS)
    enough = await product(session, [passed[place] for place in range(len(passed))])
    arrays = {
        "without_outcome": await disclosed(session, design, without_outcome),
        "enough_rows": enough,
        **await _estimates(session, precision, counts, enough),
        **await _tables(session, design, counts[..., :counted], enough[:counted]),
    }
    return Shared.concatenate([arrays[name].reshape(-1) for name in shapes(design)])
