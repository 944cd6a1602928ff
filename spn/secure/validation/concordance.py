"""`spn.validation.concordance` on shares.

Range: under 2^20 rows, and so under 2^40 pairs. Opens: masked values only.
"""

import numpy as np

from smpc.functions.division import QUOTIENT_FRACTION_BITS, reciprocal
from smpc.limits import FRACTION_BITS
from smpc.protocols.comparison import at_least, max2
from smpc.protocols.multiplication import local_matmul, mul, product, reduce_degree
from smpc.protocols.truncation import mul_fixed, truncate
from smpc.session import Session
from smpc.shares import Shared
from spn.secure.validation import figures
from spn.secure.validation.arithmetic import running_sums, zeros
from spn.secure.validation.figures import MEAN_BITS, VARIANCE_BITS
from spn.secure.validation.scoring import split_by
from spn.validation.concordance import RISK_BITS, SHAPE
from spn.validation.opened import Precision

_PAIR_BITS, _INFLUENCE_BITS = 41, 30


async def counted(session: Session, is_real: Shared, labels: Shared, digits: Shared) -> Shared:
    """Some rows' table, at degree 2t. `digits` are those of their bins, from the lowest up."""
    risk = digits[-RISK_BITS:]
    endings = Shared.stack([is_real - labels[0], labels[0]])
    low = await split_by(session, endings, Shared.concatenate([labels[1:], risk[:1]]))
    high = await split_by(session, zeros(1, len(is_real)) + 1, risk[1:])
    return (await local_matmul(high, low.transpose())).reshape(*SHAPE)


def _over_steps(x: Shared) -> Shared:
    return running_sums(x.transpose()).transpose()


async def _index(
    session: Session, twice_the_wins: Shared, pairs: Shared, inverse: Shared
) -> Shared:
    """With MEAN_BITS. The inverse of so many pairs has few digits, so a second step corrects it."""
    index, wins = zeros(1), twice_the_wins.scale(1 << MEAN_BITS - 1)
    for _ in range(2):
        rest = wins - await mul(session, index, pairs)
        index += await mul_fixed(session, rest, inverse, QUOTIENT_FRACTION_BITS)
    return index


async def to_open(
    session: Session, precision: Precision, counts: Shared, is_late: Shared
) -> Shared:
    """Whether there is a C-index, its steps and its error's level. Late entry leaves none."""
    events, every, half = counts[..., 1], counts[..., 0] + counts[..., 1], 1 << MEAN_BITS - 1
    outlasting = _over_steps(every[:, ::-1])[:, ::-1] - events
    twice_lower = running_sums(outlasting).scale(2) - outlasting
    twice_higher = running_sums(events[::-1])[::-1].scale(2) - events
    by_step = Shared.stack([events.sum(), outlasting.sum()])
    products = [(by_step[0] * by_step[1]).sum(), (events * twice_lower).sum().sum()]
    totals = await reduce_degree(session, Shared.stack(products)[:, None])
    pairs = totals[0]
    positive = await max2(session, pairs, Shared.constant(1), _PAIR_BITS)
    inverse = await reciprocal(session, positive, _PAIR_BITS)
    index = await _index(session, totals[1], pairs, inverse)

    expected = await mul(session, by_step, index)
    in_step = twice_higher.scale(half) - expected[0]
    as_later = _over_steps(in_step)
    as_both = as_later - in_step + twice_lower.scale(half) - expected[1]
    deviations = Shared.stack([as_later, as_both]).transpose(1, 2, 0)
    # An empty cell's deviation has no bound in the pairs, so it is never truncated by itself.
    weighted = await mul(session, counts, deviations)
    dropped = MEAN_BITS + QUOTIENT_FRACTION_BITS - _INFLUENCE_BITS
    influences = await mul_fixed(session, weighted, inverse, dropped)
    spread = await truncate(
        session, (influences * deviations).reshape(-1, 1).sum(), _INFLUENCE_BITS
    )
    dropped = MEAN_BITS + QUOTIENT_FRACTION_BITS - VARIANCE_BITS
    variance = await mul_fixed(session, spread, inverse, dropped)

    logs = await figures.log_of_variances(session, variance[None])
    estimate = index[None].scale(1 << FRACTION_BITS - MEAN_BITS)
    steps, levels = await figures.rounded_estimates(session, precision, estimate, logs)
    fewest = precision.fewest_of_each
    sizes = Shared.stack([every.sum().sum(), by_step[0].sum(), pairs[0], -is_late])
    least = Shared.constant(np.array([precision.fewest_rows, fewest, fewest**2, 0]))
    passed = await at_least(session, sizes, least, _PAIR_BITS)
    shown = await product(session, [passed[place : place + 1] for place in range(len(passed))])
    return Shared.concatenate(
        [shown, await mul(session, Shared.concatenate([steps[0], levels[0]]), shown)]
    )
