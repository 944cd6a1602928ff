"""One step of Newton's method on shares. Only the rounded coefficients after it are opened."""

from dataclasses import dataclass

import numpy as np

from smpc.functions.matrix_inverse import INVERSE_BITS, inverse
from smpc.functions.thresholds import thresholds_reached
from smpc.protocols.truncation import truncate
from smpc.session import Session
from smpc.shares import Shared
from spn.effects.progress import Opened, Progress
from spn.secure.effects import opening
from spn.secure.effects.information import (
    EXPONENTS,
    HEADROOM_BITS,
    SCALED_BITS,
    ScaledInformation,
    Totals,
    padded,
    scaled_information,
)
from spn.secure.effects.opening import nearest_multiples, open_integers

STEP_BITS = 28
"""Fraction bits of a step, and of a scaled covariance."""
VARIANCE_BOUND_BITS, VARIANCE_BLUR_BITS = 66, 11
_GRADIENT_BITS = 44
_ERROR_EXPONENTS = range(-7, 19)
"""Of the square root of a scaled variance."""


@dataclass(frozen=True, repr=False)
class Solution:
    """The matrices are scaled as `information` is."""

    information: ScaledInformation
    inverse: Shared
    step: Shared
    values: Shared
    """The coefficients after the step."""


async def solve(session: Session, progress: Progress, totals: Totals) -> Solution:
    """In about 32 rounds."""
    scaled = await scaled_information(session, progress, totals["information"])
    inverted, scales = await inverse(session, scaled.matrix), scaled.scales
    gradient = await truncate(session, totals["gradient"] * scales, SCALED_BITS - _GRADIENT_BITS)
    solved = await truncate(session, inverted @ gradient[:, None], INVERSE_BITS)
    step = await truncate(session, solved[:, 0] * scales, _GRADIENT_BITS - STEP_BITS)
    return Solution(scaled, inverted, step, step + Shared.fixed(progress.values, STEP_BITS))


async def scaled_covariance(
    session: Session, progress: Progress, totals: Totals, solution: Solution
) -> Shared:
    """With STEP_BITS. S times this times S, over 2^22 and the rows, is the true covariance."""
    if not progress.design.uses_sandwich(progress.part):
        return solution.inverse.scale(1 << (STEP_BITS - INVERSE_BITS))
    middle = padded(progress, totals["score_products"]) * solution.information.scale_products
    middle = await truncate(session, middle, SCALED_BITS - STEP_BITS)
    left = await truncate(session, solution.inverse @ middle, INVERSE_BITS)
    return await truncate(session, left @ solution.inverse.transpose(), INVERSE_BITS)


async def error_levels(
    session: Session,
    progress: Progress,
    solution: Solution,
    covariance: Shared,
    per_doubling: int,
    *,
    nearest: bool,
) -> Shared:
    """`per_doubling` times the binary logarithm of each standard error, rounded down or to nearest.

    All scales are powers of two, so the level of a scaled variance need only be shifted.
    """
    lowest, highest = (per_doubling * x for x in (_ERROR_EXPONENTS[0], _ERROR_EXPONENTS[-1]))
    edges = np.arange(lowest + 1, highest + 1) - (0.5 if nearest else 0)
    reached = await thresholds_reached(
        session,
        covariance[np.diag_indices(len(covariance))],
        (2.0 ** (2 * edges / per_doubling + STEP_BITS)).tolist(),
        VARIANCE_BOUND_BITS,
        VARIANCE_BLUR_BITS,
    )
    shifts = per_doubling * (EXPONENTS - progress.row_exponent - HEADROOM_BITS // 2)
    return reached + lowest + solution.information.by_exponent(shifts.tolist())


async def step(session: Session, progress: Progress, totals: Totals) -> Opened:
    """A fine step first opens each standard error to within a factor of two, to set its grid."""
    solution, step_grids, opened = await solve(session, progress, totals), progress.step_grids, {}
    if progress.part == "fine step":
        covariance = await scaled_covariance(session, progress, totals, solution)
        exponents = await error_levels(session, progress, solution, covariance, 1, nearest=False)
        opened["error_exponents"] = await open_integers(session, exponents, opening.STEPS)
        step_grids = progress.fine_grids(opened["error_exponents"])
    step_grids = np.where(progress.fitted, step_grids, np.inf)
    multiples = await nearest_multiples(session, solution.values, STEP_BITS, step_grids)
    return opened | {"coefficients": await open_integers(session, multiples, opening.STEPS)}
