"""The last part: one more step, which stays on shares, and what is published of it."""

import numpy as np

from smpc.algebra import field
from smpc.functions.matrix_inverse import INVERSE_BITS, LARGEST_INVERSE, MATRIX_BITS, inverse
from smpc.functions.thresholds import is_below, thresholds_reached
from smpc.protocols.comparison import at_least
from smpc.protocols.multiplication import reduce_degree
from smpc.protocols.truncation import truncate
from smpc.session import Session
from smpc.shares import Shared
from spn.effects import estimates, grids
from spn.effects.joint_tests import JointTest, joint_tests
from spn.effects.progress import Flags, Opened, Progress
from spn.encoding import Floats
from spn.secure.effects import newton, opening
from spn.secure.effects.information import HEADROOM_BITS, Totals, combined
from spn.secure.effects.newton import STEP_BITS, Solution
from spn.secure.effects.opening import nearest_multiples, open_integers
from spn.secure.effects.proportionality import SCORE_BITS, trend_statistics

_UNIT_BITS = 20
"""Fraction bits of the factors that change a coefficient's unit, and of a contrast."""
_STATISTIC_BITS = 2 * SCORE_BITS


async def _unsettled(
    session: Session, progress: Progress, totals: Totals, solution: Solution, covariance: Shared
) -> Shared:
    """For each coefficient: whether it still moves, or its variance is out of range."""
    size, lift = len(covariance), 8
    diagonal = np.diag_indices(size)
    step = solution.step.scale(1 << lift)
    tolerance = Shared.fixed(progress.tolerances, STEP_BITS + lift)
    margins = [
        tolerance - step,
        tolerance + step,
        (-solution.inverse[diagonal] + (LARGEST_INVERSE << INVERSE_BITS)).scale(1 << INVERSE_BITS),
        covariance[diagonal] - Shared.fixed(grids.LEAST_RELATIVE_VARIANCE, STEP_BITS),
        (-totals["clipped"].scale(2) + 1).scale(np.full(size, 1 << STEP_BITS)),
    ]
    bounds = newton.VARIANCE_BOUND_BITS, newton.VARIANCE_BLUR_BITS
    failed = await is_below(session, Shared.stack(margins), Shared.constant(0), *bounds)
    return await at_least(session, failed.sum(), 1, len(margins).bit_length())


async def _covariance_in_units(
    session: Session,
    progress: Progress,
    solution: Solution,
    scaled: Shared,
    units: Floats,
    shown: Flags,
) -> Shared:
    """The covariance of the coefficients over their `units`, which are near their standard errors.

    A power of two with a negative exponent divides exactly in the field, as S makes up for it.
    """
    shift = _UNIT_BITS - progress.row_exponent - HEADROOM_BITS // 2
    factors = np.array([pow(2, shift - int(e), field.P) for e in np.log2(units)], object)
    factors[~shown] = 0
    products = solution.information.scale_products.scale(factors).scale(factors[:, None])
    return await truncate(session, scaled * products, 2 * _UNIT_BITS)


async def _wald_statistics(
    session: Session,
    tests: list[JointTest],
    values: Shared,
    covariance: Shared,
    errors: Floats,
    shown: Flags,
) -> Shared:
    """All tests at once, as the blocks of one matrix. One with no statistic gives 0."""
    units = estimates.nearest_powers_of_two(errors)
    sizes = [len(test.contrasts) for test in tests]
    owners = np.repeat(np.arange(len(tests)), sizes)
    has_statistic = np.repeat([test.has_own_statistic for test in tests], sizes)
    contrasts = np.concatenate([test.contrasts for test in tests]) * has_statistic[:, None]
    # Each contrast is scaled so that its variance is at most 1.
    largest_errors = np.maximum(1.1 * np.abs(contrasts) @ errors, 1e-30)
    weights = np.rint(contrasts * units / largest_errors[:, None] * 2**_UNIT_BITS).astype(np.int64)
    blocks = combined(weights, combined(weights, covariance).transpose())
    blocks = await truncate(
        session, blocks.scale(owners == owners[:, None]), STEP_BITS + 2 * _UNIT_BITS - MATRIX_BITS
    )
    unused = Shared.fixed(np.diag(~weights.any(axis=1)), MATRIX_BITS)
    inverted = await inverse(session, blocks + unused)

    factors = np.rint(2**_UNIT_BITS / units).astype(np.int64) * shown
    in_units = await truncate(session, values.scale(factors), STEP_BITS + _UNIT_BITS - SCORE_BITS)
    tested = await truncate(session, combined(weights, in_units[:, None]), _UNIT_BITS)
    solved = await truncate(session, inverted @ tested, INVERSE_BITS)
    terms = await reduce_degree(session, tested * solved)
    return combined((owners == np.arange(len(tests))[:, None]).astype(np.int64), terms)[:, 0]


async def _rounded_statistics(session: Session, statistics: Shared, *, exact: bool) -> Shared:
    if exact:
        steps = np.full(len(statistics), grids.EXACT_TEST_STEP)
        return await nearest_multiples(session, statistics, _STATISTIC_BITS, steps)
    edges = np.arange(grids.TEST_STEP / 2, grids.LARGEST_TEST, grids.TEST_STEP)
    thresholds = (edges**2 * 2**_STATISTIC_BITS).tolist()
    return await thresholds_reached(session, statistics, thresholds, _STATISTIC_BITS + 43, 20)


async def report(session: Session, progress: Progress, totals: Totals) -> Opened:
    """Opens which coefficients have not converged. If all have, it opens the rounded results."""
    design, solution = progress.design, await newton.solve(session, progress, totals)
    scaled = await newton.scaled_covariance(session, progress, totals, solution)
    unsettled_bits = await _unsettled(session, progress, totals, solution, scaled)
    unsettled = await open_integers(
        session, unsettled_bits.scale(progress.fitted), opening.CONVERGENCE
    )
    shown = estimates.published(progress, unsettled)

    per_doubling = grids.ERROR_LEVELS_PER_DOUBLING
    levels = await newton.error_levels(
        session, progress, solution, scaled, per_doubling, nearest=True
    )
    opened_levels = await open_integers(session, levels.scale(shown), opening.ESTIMATES)
    errors = estimates.rounded_errors(opened_levels)
    units = estimates.nearest_powers_of_two(errors)
    covariance = await _covariance_in_units(session, progress, solution, scaled, units, shown)

    tests = joint_tests(progress, shown)
    statistics = await _wald_statistics(session, tests, solution.values, covariance, errors, shown)
    steps = np.where(shown, estimates.estimate_grids(design, errors), np.inf)
    results = {
        "estimates": await nearest_multiples(session, solution.values, STEP_BITS, steps),
        "tests": await _rounded_statistics(session, statistics, exact=design.exact),
    }
    if design.exact:
        variances = covariance[np.diag_indices(len(shown))]
        steps = np.where(shown, grids.EXACT_VARIANCE_STEP, np.inf)
        results["variances"] = await nearest_multiples(session, variances, STEP_BITS, steps)
    joined = Shared.concatenate(list(results.values()))
    ends = np.cumsum([len(each) for each in results.values()])
    parts = np.split(await open_integers(session, joined, opening.ESTIMATES), ends[:-1])
    opened = dict(zip(results, parts, strict=True))
    if design.follow_up:
        trends = await trend_statistics(session, progress, totals, solution, shown)
        trends = await _rounded_statistics(session, trends, exact=design.exact)
        opened["trends"] = await open_integers(session, trends, opening.PROPORTIONALITY)
    return opened | {"unsettled": unsettled, "error_levels": opened_levels}
