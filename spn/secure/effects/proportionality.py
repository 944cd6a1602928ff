"""The statistics of `spn.effects.proportionality` on shares.

With I the information on the coefficients, G that on their trends, and C that between the two, a
trend's score has the variance G - C' A, where I A = C. An inverse on shares has only some 14 bits.
So this takes G - C' A - A' (C - I A), whose error is of the second order, and never negative.

Rounds: about 45. Opens: masked values only.
"""

import numpy as np

from smpc.functions.matrix_inverse import INVERSE_BITS, MATRIX_BITS, inverse
from smpc.protocols.multiplication import reduce_degree
from smpc.protocols.truncation import truncate
from smpc.session import Session
from smpc.shares import Shared
from spn.effects.progress import Flags, Progress
from spn.effects.proportionality import RIDGE, trend_tests
from spn.secure.effects.information import HEADROOM_BITS, SCALED_BITS, Totals, combined
from spn.secure.effects.newton import Solution

SCORE_BITS = 16
"""The statistics have twice as many fraction bits."""


async def trend_statistics(
    session: Session, progress: Progress, totals: Totals, solution: Solution, shown: Flags
) -> Shared:
    """For each of `trend_tests`. One that tests no coefficient gives 0."""
    *by_term, overall = trend_tests(progress, shown)
    tested, scaled = overall.tested, solution.information
    given = [
        totals["trend_information"].scale(tested),
        totals["trend_squares"].scale(tested & tested[:, None]),
    ]
    both = Shared.stack(given) * scaled.scale_products
    both = await truncate(session, both, SCALED_BITS - MATRIX_BITS)
    crossed, own = both[0], both[1]
    solved = await truncate(session, solution.inverse @ crossed, INVERSE_BITS)
    left_over = crossed - await truncate(session, scaled.matrix @ solved, MATRIX_BITS)
    explained = crossed.transpose() @ solved + solved.transpose() @ left_over
    variance = own - await truncate(session, explained, MATRIX_BITS)
    variance += Shared.fixed(np.diag(np.where(tested, RIDGE, 1)), MATRIX_BITS)

    # In these units, a statistic is a score times the inverse of `variance` times the score.
    gradients = Shared.stack(
        [totals["gradient"].scale(int(tested.any())), totals["trend_gradient"].scale(tested)]
    )
    dropped = SCALED_BITS - SCORE_BITS - progress.row_exponent - HEADROOM_BITS // 2
    gradients = await truncate(session, gradients * scaled.scales, dropped)
    # The coefficients are rounded, so their own scores are not 0. This allows for that.
    shift = await truncate(session, solved.transpose() @ gradients[0][:, None], MATRIX_BITS)
    scores = gradients[1][:, None] - shift

    owners = np.array([test.tested for test in by_term], np.int64)
    same_term = (owners.T @ owners > 0) | np.eye(len(tested), dtype=bool)
    inverses = [await inverse(session, each) for each in (variance.scale(same_term), variance)]
    steps = await truncate(session, Shared.stack([x @ scores for x in inverses]), INVERSE_BITS)
    products = await reduce_degree(session, steps * scores)
    sums = combined(owners, products[0]), combined(tested[None].astype(np.int64), products[1])
    return Shared.concatenate(list(sums))[:, 0]
