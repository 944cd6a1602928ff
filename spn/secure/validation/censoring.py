"""The weights that allow for censoring, from all sites' life tables, on shares.

The tables, the Kaplan-Meier curve and the weights all stay on shares. A row finds its weight by the
digits of its step, so nobody learns when its follow-up ended.

Range: under 2^20 rows. Rounds: about 110. Opens: masked values only.
"""

from dataclasses import dataclass

from smpc.functions.division import QUOTIENT_FRACTION_BITS, reciprocal
from smpc.limits import FRACTION_BITS
from smpc.protocols.comparison import at_least, max2
from smpc.protocols.multiplication import matmul, mul, product, reduce_degree
from smpc.protocols.truncation import mul_fixed
from smpc.session import Session
from smpc.shares import Shared
from spn.secure.validation.arithmetic import zeros
from spn.secure.validation.calibration import WEIGHT_BITS
from spn.secure.validation.figures import COUNT_BITS
from spn.secure.validation.scoring import split_by
from spn.validation.timed import LARGEST_WEIGHT, LEAST_WEIGHT, STEP_BITS, STEPS, TimedDesign

_RATIO_BITS = 24
_LOW_DIGITS = STEP_BITS // 2


@dataclass(frozen=True, repr=False)
class Weights:
    by_step: Shared
    """Weights and their squares, by steps, by populations, by times, with WEIGHT_BITS.

    Each step has the weight of an event in it, and one more has that of a non-event.
    """
    is_stable: Shared
    is_late: Shared
    """As in `Histograms`, but populations by times."""


def with_everyone(design: TimedDesign, by_part: Shared) -> Shared:
    """From parts to populations, along the first axis."""
    return Shared.concatenate([by_part.sum()[None], by_part])[: design.populations]


async def _running_products(session: Session, x: Shared) -> Shared:
    for level in range((len(x) - 1).bit_length()):
        reach = 1 << level
        x = Shared.concatenate([x[:reach], await mul_fixed(session, x[reach:], x[:-reach])])
    return x


async def weights_of(session: Session, design: TimedDesign, life_table: Shared) -> Weights:
    """`life_table` is the sum of the sites' `spn.validation.timed_reference.life_table`."""
    table = with_everyone(design, life_table).transpose(3, 2, 0, 1)
    ended, rows, one = table[0], table[1, STEPS], 1 << FRACTION_BITS
    at_risk = Shared.concatenate([table[1, :STEPS], ended[STEPS:]])
    positive = await max2(session, at_risk, Shared.constant(1), COUNT_BITS)
    inverses = await reciprocal(session, positive, COUNT_BITS)
    hazards = await mul_fixed(session, ended, inverses, QUOTIENT_FRACTION_BITS - FRACTION_BITS)
    survival = await _running_products(session, -hazards[:STEPS] + one)
    before = Shared.concatenate([zeros(1, *rows.shape) + one, survival])
    ratios = await mul_fixed(session, inverses, rows, QUOTIENT_FRACTION_BITS - _RATIO_BITS)
    weights = await mul_fixed(session, ratios, before, _RATIO_BITS + FRACTION_BITS - WEIGHT_BITS)

    least, largest = (Shared.fixed(each, WEIGHT_BITS) for each in (LEAST_WEIGHT, LARGEST_WEIGHT))
    margins = Shared.stack([ended - 1, weights - least, -weights + largest])
    passed = await at_least(session, margins, 0, COUNT_BITS + WEIGHT_BITS)
    too_large = (await mul(session, passed[0], -passed[2] + 1)).sum()
    weights = await product(session, [weights, passed[0], passed[1], passed[2]])
    flags = await at_least(
        session, Shared.stack([-too_large, rows - at_risk[0] - 1]), 0, COUNT_BITS
    )
    return Weights(
        Shared.stack([weights, await mul_fixed(session, weights, weights, WEIGHT_BITS)]),
        flags[0],
        flags[1],
    )


async def look_up(session: Session, by_step: Shared, had_event: Shared, digits: Shared) -> Shared:
    """From `Weights.by_step` at one time, to weights and squares by populations by rows.

    `digits` has each row's step. A row without the event gets zeros.
    """
    rows, populations = len(had_event), by_step.shape[2]
    low = await split_by(session, zeros(1, rows) + 1, digits[:_LOW_DIGITS])
    high = await split_by(session, had_event[None], digits[_LOW_DIGITS:])
    table = by_step[:, :STEPS].reshape(2, len(high), len(low), populations).transpose(1, 0, 3, 2)
    by_high = await matmul(session, table.reshape(-1, len(low)), low)
    chosen = (by_high.reshape(len(high), -1, rows) * high[:, None]).sum()
    return (await reduce_degree(session, chosen)).reshape(2, populations, rows)
