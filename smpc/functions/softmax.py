"""Softmax within groups, to about three digits, for little more than a log-sum-exp costs.

Each term is e^(x - peak), left as wide as `exp_shifted` makes it, so no term is truncated. Dividing
by a group's sum is one factor for the group, which the caller can join with factors of its own.
The sum's reciprocal is Goldschmidt's iteration, scaled so that each step quarters the range.

Range: lowest <= x <= 1, in groups of up to 4,096. Opens: masked values only.

Rounds: those of `exp_shifted`, one reduction and one truncation; then up to two truncations for
each step of the reciprocal.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np

from smpc.functions.exp_shifted import exp_below_peaks
from smpc.limits import FRACTION_BITS
from smpc.protocols.multiplication import reduce_degree
from smpc.protocols.truncation import truncate
from smpc.session import Session
from smpc.shares import Shared

_KEPT_BITS, _FACTOR_BITS, _SCALE_BITS = 12, 14, 12
_LEAST_SUM = 0.35


@dataclass(frozen=True)
class Exponentials:
    terms: Shared
    """Members by columns, at most e each."""
    fraction_bits: int
    """The fraction bits of `terms`, at most 52."""
    peaks: Shared
    """Groups by columns, in fixed point. `sums` has the same form."""
    sums: Shared


async def exponentiate(
    session: Session, x: Shared, widths: Sequence[int], lowest: int
) -> Exponentials:
    """Return e^(x - peak) and its sums, for groups of these widths along a matrix's first axis."""
    peaks, wide, bits = await exp_below_peaks(
        session, x, widths, lowest, _KEPT_BITS, 0, _FACTOR_BITS
    )
    terms = await reduce_degree(session, wide)
    sums = [terms[start:end].sum() for start, end in pairwise(accumulate(widths, initial=0))]
    narrow = await truncate(session, Shared.stack(sums), bits - FRACTION_BITS)
    return Exponentials(terms, bits, peaks, narrow)


async def inverse_sums(session: Session, terms: Exponentials) -> Shared:
    """Return 1 / terms.sums in fixed point, to within 1 part in 5,000."""
    low, high = _LEAST_SUM, math.e * 1.01 * len(terms.terms)
    # The first of the pair goes to 1, and the second by the same factors to the reciprocal.
    pair = Shared.stack([terms.sums, Shared.fixed(np.ones(terms.sums.shape))])
    while high / low > 1.0002:
        extra = 2 * max(0, round(math.log2(high)))  # so that a small scale is precise too
        scale = math.floor(4 / (low + high) ** 2 * 2 ** (_SCALE_BITS + extra))
        factor = (Shared.fixed(low + high) - pair[0]).scale(scale)
        if extra:
            factor = await truncate(session, factor, extra)
        pair = await truncate(session, pair * factor, FRACTION_BITS + _SCALE_BITS)
        exact = scale / 2 ** (_SCALE_BITS + extra)
        low, high = low * high * exact, (low + high) ** 2 / 4 * exact
    return pair[1]
