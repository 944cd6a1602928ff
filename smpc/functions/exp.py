"""exp on shares, with no polynomial, from the fact that 2^127 = 1 in this field.

The leaders hold terms that add up to x log2(e) modulo 127 (see `share_conversion`). Each splits
its term into an integer i and a remainder f within a half. Then e^x is the product of all 2^f,
taken in fixed point, and of all 2^i, taken in the field, where the wrap at 127 cancels.
A result too small to matter would wrap too, so a comparison replaces it with zero.

The field has room for two or three fixed-point factors, so that many leaders can share 2^i 2^f as
one number. If there are more leaders, their 2^f are first multiplied into one, with truncations.

Range: lowest <= x <= 1. Opens: masked values only. Error: below 1e-7.
Rounds: one comparison and 1 for t = 1, and a few for each doubling of t.
"""

import math
from fractions import Fraction
from functools import partial

import numpy as np

from smpc.algebra import field
from smpc.limits import FIELD_BITS, FRACTION_BITS
from smpc.protocols.comparison import is_negative
from smpc.protocols.dealing import Dealing
from smpc.protocols.multiplication import product, reduce_degree, unreduced_product
from smpc.protocols.share_conversion import additive_shares_mod_period, from_numbers, signs, to_bits
from smpc.protocols.truncation import mul_fixed
from smpc.session import Session
from smpc.shares import Shared, SharedBits

EXP_PERIOD = Fraction(127 * math.log(2)) * 2**FRACTION_BITS
_FEWEST_MANTISSA_BITS = 25


def _deal_factors(
    session: Session, x: Shared, negligible: SharedBits, apart: range, lift: int, mantissa_bits: int
) -> tuple[Dealing, Dealing]:
    """Deal each leader's factor of e^x twice: as it is, and times its sign of `negligible`.

    The leaders in `apart` leave their 2^f out of that factor, and share it in the second dealing.
    """
    leaders, own, mantissa = session.leaders, None, None
    if session.me in leaders:
        exponent = additive_shares_mod_period(session, x, EXP_PERIOD) * (127 / 2**64)
        whole = np.rint(exponent)
        mantissa = field.from_floats(np.exp2(exponent - whole), mantissa_bits)
        own_lift = lift if session.me == 0 else 0
        power = field.powers_of_two(whole.astype(np.int64) + own_lift)
        if session.me not in apart:
            power = field.multiply(power, mantissa)
        sign = field.from_integers(signs(session, negligible, x.shape[-1]))
        own = np.stack([power, field.multiply(power, sign)])
    powers = Dealing(session, leaders, own, [(2, *x.shape)] * len(leaders))
    return powers, Dealing(session, apart, mantissa, [x.shape] * len(apart))


async def unreduced_exp(
    session: Session,
    x: Shared,
    lowest: int,
    kept_bits: int,
    headroom_bits: int,
    factor_bits: int = 0,
) -> tuple[Shared, int]:
    """e^x at degree 2t, and its fraction bits, for lowest <= x <= 1.

    Results under 2^-kept_bits may become zero. Their sum may reach 2^headroom_bits. They are too
    wide to truncate: read them with `to_bits`. With `factor_bits`, they are only that precise, and
    have at most 2 factor_bits + 2 kept_bits fraction bits.
    """
    cutoff = math.ceil(kept_bits * math.log(2)) + 1
    bound_bits = (max(-lowest, cutoff + 1) + 1).bit_length() + FRACTION_BITS
    negligible = await is_negative(
        session, x + (cutoff << FRACTION_BITS), bound_bits, FRACTION_BITS
    )
    leaders = session.leaders
    # Lifts the integer exponent of every kept value to zero or more.
    lift = math.ceil((cutoff + 1) / math.log(2) + len(leaders) / 2)
    room = FIELD_BITS - 2 - headroom_bits - lift
    mantissas = min(len(leaders), room // _FEWEST_MANTISSA_BITS)
    mantissa_bits = min(FRACTION_BITS, room // mantissas)
    if factor_bits:
        mantissas, mantissa_bits = 2, factor_bits
    apart = leaders[mantissas - 1 :] if len(leaders) > mantissas else leaders[:0]

    powers, others = _deal_factors(session, x, negligible, apart, lift - 1, mantissa_bits)
    factors, rest = list(map(Shared, await powers.shares())), await others.shares()

    # The two products are equal where the result is kept, and opposite where it is not.
    result = (await unreduced_product(session, factors)).sum()
    if apart:
        multiply = partial(mul_fixed, fraction_bits=mantissa_bits)
        result = await reduce_degree(session, result)
        result *= await product(session, list(map(Shared, rest)), multiply)
    return result, lift + mantissas * mantissa_bits


async def exp(session: Session, x: Shared, lowest: int) -> Shared:
    """e^x in fixed point for lowest <= x <= 1, within 1e-7."""
    wide, fraction_bits = await unreduced_exp(session, x, lowest, FRACTION_BITS, 2)
    low = fraction_bits - FRACTION_BITS
    above_zero = await reduce_degree(session, wide) + (1 << (low - 1))
    bits = await to_bits(session, above_zero, low, fraction_bits + 2)
    return (await from_numbers(session, [bits], x.shape[-1]))[0]
