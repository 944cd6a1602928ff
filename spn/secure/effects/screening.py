"""The parts before the fit, which find rare values, scales and collinear columns."""

import numpy as np

from smpc.functions.matrix_inverse import FACTOR_SQUARE_BITS, inverse_cholesky
from smpc.functions.thresholds import is_below
from smpc.protocols.comparison import at_least
from smpc.protocols.multiplication import mul, reduce_degree
from smpc.session import Session
from smpc.shares import Shared
from spn.effects import grids
from spn.effects.design import Integers
from spn.effects.progress import Flags, Opened, Progress
from spn.limits import ROW_BITS
from spn.secure.disclosure.rounding import open_rounded
from spn.secure.effects import opening
from spn.secure.effects.information import EXPONENTS, HEADROOM_BITS, Totals, scaled_information
from spn.secure.effects.opening import open_integers
from spn.secure.effects.periods import find_periods

_SPREAD_SUM_BITS = 50


async def _spreads_and_means(
    session: Session, totals: Totals, shown: Flags
) -> tuple[Integers, Integers]:
    """Of the numeric columns. Nothing is opened of one that is not `shown`."""
    known, steps = totals["known"], grids.MEAN_STEPS
    wider = await at_least(session, totals["squared_deviations"][:-1], known + 1, _SPREAD_SUM_BITS)
    places = await open_integers(session, wider.sum().scale(shown), opening.SCALES)
    deviations = totals["deviations"][places, np.arange(len(known))]
    halfway = known.scale(2 * np.arange(-steps, steps)[:, None] + 1)
    above = await at_least(session, deviations.scale(2 * steps), halfway, _SPREAD_SUM_BITS)
    means = await open_integers(session, (above.sum() - steps).scale(shown), opening.SCALES)
    return grids.SPREAD_EXPONENTS[places], means


async def screen(session: Session, progress: Progress, totals: Totals) -> Opened:
    """Opens one bit for each cell, each numeric column's scale, and at last the counts of rows."""
    design = progress.design
    both = Shared.stack([totals["events"], totals["non_events"]])
    many = await at_least(session, both, design.too_few + 1, ROW_BITS)
    enough = await open_integers(session, await mul(session, many[0], many[1]), opening.RARE_VALUES)
    opened = {"enough": enough}
    if design.first_centres:
        shown = enough[design.numeric_cells].astype(bool)
        opened["spread_exponents"], opened["means"] = await _spreads_and_means(
            session, totals, shown
        )
    if progress.part == "last screen" and design.exact:
        opened["counts"] = await open_integers(session, totals["counts"], opening.EXACT_COUNTS)
    elif progress.part == "last screen":
        opened["counts"] = await open_rounded(session, totals["counts"])
    return opened


async def collinearity(session: Session, progress: Progress, totals: Totals) -> Opened:
    """Opens two bits for each coefficient, and one for each numeric column, and any periods.

    With W the inverse Cholesky factor, W[j, j]^2 is how much the earlier columns inflate the
    variance of coefficient j. The sum of squares of row j is how much all the others do.
    """
    design, size = progress.design, progress.design.coefficients
    scaled = await scaled_information(session, progress, totals["information"])
    factor = await inverse_cholesky(session, scaled.matrix)
    squares = factor * factor
    inflations = Shared.stack([squares[np.diag_indices(size)], squares.transpose().sum()])
    by_rows = 4**progress.row_exponent * 2**HEADROOM_BITS / design.fewest_telling_rows
    limits = np.minimum(grids.LARGEST_INFLATION, by_rows / 4.0**EXPONENTS)
    limit = scaled.by_exponent([round(each * 2**FACTOR_SQUARE_BITS) for each in limits.tolist()])
    bound_bits, blur_bits = FACTOR_SQUARE_BITS + 25, FACTOR_SQUARE_BITS - 16
    inflated = await is_below(
        session, limit, await reduce_degree(session, inflations), bound_bits, blur_bits
    )
    bits = [inflated.reshape(-1)]
    if design.first_centres:
        bits.append(await at_least(session, totals["away"], design.too_few + 1, ROW_BITS))
    opened = await open_integers(session, Shared.concatenate(bits), opening.COLLINEARITY)
    dependent, determined, varies = np.split(opened, [size, 2 * size])
    periods = await find_periods(session, progress, totals) if design.follow_up else {}
    return {**periods, "varies": varies, "dependent": dependent, "determined": determined}
