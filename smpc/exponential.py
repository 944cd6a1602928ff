"""exp on shares, with no polynomial, from the fact that 2^127 = 1 in this field.

The leaders hold terms that add up to x log2(e) modulo 127 (see `conversion`). Each splits its
term into an integer i and a remainder f within a half. Then e^x is the product of all 2^f,
taken in fixed point, and of all 2^i, taken in the field, where the wrap at 127 cancels.
A result too small to matter would wrap too, so a comparison replaces it with zero.

Opens: truncations only. Rounds: one comparison, and 2 + 2 log2(t + 1).
"""

import math
from fractions import Fraction
from functools import partial

import numpy as np

from smpc import field
from smpc.comparison import is_negative
from smpc.conversion import angles, signs
from smpc.dealing import share_from_leaders
from smpc.limits import FRACTION_BITS, VALUE_BITS
from smpc.multiplication import product
from smpc.session import Session
from smpc.shares import Shared
from smpc.truncation import mul_fixed, truncate

_TURN = Fraction(127 * math.log(2)) * 2**FRACTION_BITS


async def unreduced_exp(
    session: Session, x: Shared, lowest: int, kept_bits: int, headroom_bits: int
) -> tuple[Shared, int]:
    """e^x at degree 2t, and its fraction bits, for lowest <= x <= 1.

    Results under 2^-kept_bits may become zero. Their sum may reach 2^headroom_bits and still
    be truncated.
    """
    cutoff = math.ceil(kept_bits * math.log(2)) + 1
    bound_bits = (max(-lowest, cutoff + 1) + 1).bit_length() + FRACTION_BITS
    negligible = await is_negative(
        session, x + (cutoff << FRACTION_BITS), bound_bits, FRACTION_BITS
    )
    # Lifts the integer exponent of every kept value to zero or more.
    lift = math.ceil((cutoff + 1) / math.log(2) + len(session.leaders) / 2)
    mantissa_bits = min(FRACTION_BITS, VALUE_BITS - 1 - headroom_bits - lift)

    exponent = angles(session, x, _TURN) * (127 / 2**64)
    whole = np.rint(exponent)
    power = field.powers_of_two(whole.astype(np.int64))
    signed = field.multiply(power, field.from_integers(signs(session, negligible, x.shape[-1])))
    mantissa = field.from_floats(np.exp2(exponent - whole), mantissa_bits)
    factors = await share_from_leaders(session, np.stack([power, signed, mantissa]))

    # The two products are equal where the result is kept, and opposite where it is not.
    powers = (await product(session, factors[:, :2])).sum().scale(2 ** (lift - 1))
    mantissas = await product(
        session, factors[:, 2], partial(mul_fixed, fraction_bits=mantissa_bits)
    )
    return powers * mantissas, lift + mantissa_bits


async def exp(session: Session, x: Shared, lowest: int) -> Shared:
    """e^x in fixed point for lowest <= x <= 1, within 1e-7."""
    wide, fraction_bits = await unreduced_exp(session, x, lowest, FRACTION_BITS, 2)
    return await truncate(session, wide, fraction_bits - FRACTION_BITS)
