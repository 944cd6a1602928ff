"""log(sum(exp(x))) on shares: a sum node of a network, in the log domain.

The maximum and the sum stay shared, as each would show more than the result does.

Range: up to MAX_TERMS terms with lowest <= x <= 1. Rounds: a maximum, an exp and a log.
Opens: masked values only. Error: below 2e-6, however negative the result. From V3 it is that of
`float_sum_exp`.
"""

import math

from smpc.functions.exp import unreduced_exp
from smpc.functions.exp_shifted import exp_below_peaks
from smpc.functions.float_sum_exp import FloatSum, float_sum_of_exp
from smpc.functions.float_sum_layout import layout_for
from smpc.functions.log import log, log_mantissa
from smpc.limits import FRACTION_BITS
from smpc.protocol_version import ProtocolVersion
from smpc.protocols.comparison import coarse_maximum
from smpc.protocols.multiplication import reduce_degree
from smpc.protocols.share_conversion import additive_shares_mod_period
from smpc.session import Session
from smpc.shares import Shared

MAX_TERMS = 4096
_PRECISION_BITS = 22
_SUMS_AT_ONCE, _TERMS_AT_ONCE = 2**15, 2**20


async def log_of_float(session: Session, total: FloatSum) -> Shared:
    parts = await reduce_degree(
        session, Shared.stack([total.fraction(), total.exponent(math.log(2))])
    )
    return await log_mantissa(session, parts[0] + Shared.fixed(1)) + parts[1]


async def logsumexp(session: Session, x: Shared, lowest: int) -> Shared:
    """Return log(sum(exp(x))) over the first axis of a fixed-point matrix, for lowest <= x <= 1."""
    if len(x) > MAX_TERMS:
        raise ValueError(f"a sum can have at most {MAX_TERMS} terms")
    if session.protocol >= ProtocolVersion.V3:
        layout = layout_for(len(x), lowest, session.threshold)
        angles = additive_shares_mod_period(session, x, layout.period)
        return await log_of_float(session, await float_sum_of_exp(session, angles, layout))
    count_bits = (len(x) - 1).bit_length()
    # Less the peak, the largest term lies between 1/e and e, so the sum is 2^-2 to 2^high.
    kept, high = _PRECISION_BITS + count_bits, count_bits + 2
    if session.protocol >= ProtocolVersion.V2:
        peaks, terms, fraction_bits = await exp_below_peaks(
            session, x, [len(x)], lowest, kept, high
        )
        peak = peaks[0]
    else:
        peak = await coarse_maximum(session, x, lowest)
        terms, fraction_bits = await unreduced_exp(session, x - peak, lowest - 2, kept, high)
    total = await reduce_degree(session, terms.sum())
    return peak + await log(session, total, -2, high, fraction_bits)


async def logsumexp_within(session: Session, x: Shared, bound: int) -> Shared:
    """Return log(sum(exp(x))) over the first axis of any array, for |x| <= bound.

    It works in slices, to bound memory.
    """
    shift, flat = bound << FRACTION_BITS, x.reshape(len(x), -1)
    step = min(_SUMS_AT_ONCE, _TERMS_AT_ONCE // len(x))
    slices = (flat[:, start : start + step] for start in range(0, flat.shape[1], step))
    sums = [await logsumexp(session, part - shift, -2 * bound) for part in slices]
    return (Shared.concatenate(sums) + shift).reshape(*x.shape[1:])
