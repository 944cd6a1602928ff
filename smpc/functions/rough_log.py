"""The natural logarithm to four digits, for half the bytes of `log`.

The leading bit is found beside the adder. The leaders get their terms of the shift modulo 127, and
each deals 2 to the power of its term, as in `exp`. The polynomial has degree 4, and its factors are
so short that it needs one truncation.

Range: 2^low <= x <= 2^high with a margin of 4% on both sides, high - low <= 48, and
high + fraction_bits < VALUE_BITS. Rounds: 17 for t = 1. Opens: masked values only.
Error: below 2e-4 + t * 4e-5.
"""

import math

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from smpc.algebra import field, gf127
from smpc.functions.exp_shifted import sign_product
from smpc.limits import FRACTION_BITS
from smpc.protocols.boolean_circuits import add_and_find_leading_one
from smpc.protocols.dealing import Dealing, share_from_leaders
from smpc.protocols.digit_circuits import bits_of
from smpc.protocols.multiplication import mul, product, unreduced_product
from smpc.protocols.share_conversion import from_binary, guard_bits, signs, to_addends
from smpc.protocols.truncation import truncate
from smpc.session import Session
from smpc.shares import Shared, SharedBits

_AT_ONCE = 2**16
_GUARD_BITS, _MANTISSA_BITS, _COEFFICIENT_BITS = 5, 15, 13
_SUM_BITS = 4 * _MANTISSA_BITS + _COEFFICIENT_BITS
_CENTRE, _RADIUS = 1.5, 0.5 + 2.0**-_GUARD_BITS
_COEFFICIENTS = (
    Chebyshev.interpolate(lambda u: np.log(_CENTRE + u), 4, domain=[-_RADIUS, _RADIUS])
    .convert(kind=Polynomial)
    .coef
)


async def _shift_and_power(
    session: Session, digits: SharedBits, length: int
) -> tuple[Shared, Shared]:
    """Return twice the number with these binary digits, at degree 2t, and 2 to its power."""
    small, leaders, own = session.over(gf127), session.leaders, signs(session, digits, length)
    in_field = Dealing(session, leaders, field.from_integers(own), [own.shape] * len(leaders))
    in_bytes = Dealing(small, leaders, gf127.reduced(own), [own.shape] * len(leaders))
    factors, small_factors = list(map(Shared, await in_field.shares())), await in_bytes.shares()
    # A digit is (1 - sign) / 2.
    twice_digits = gf127.subtract(
        np.ones(own.shape, np.uint8), await sign_product(small, small_factors)
    )
    weight = small.weights(leaders)[session.me] * gf127.power(2, -1) if session.me in leaders else 0
    term = gf127.combine([weight << place for place in range(len(own))], list(twice_digits))
    powers = await share_from_leaders(session, field.powers_of_two(term.astype(np.int64)))
    twice = from_binary(-await unreduced_product(session, factors) + 1)
    return twice, await product(session, powers)


async def _log_slice(
    session: Session, x: Shared, low: int, high: int, fraction_bits: int
) -> Shared:
    first, top = _GUARD_BITS + guard_bits(session), high + fraction_bits
    addends = await to_addends(session, x, top, first + high - low)
    _, leading = await add_and_find_leading_one(session, *addends, first)
    twice_shift, power = await _shift_and_power(session, bits_of(leading[::-1]), len(x))
    mantissa = await truncate(session, x * power, top - 1 - _MANTISSA_BITS)
    u = mantissa - Shared.fixed(_CENTRE, _MANTISSA_BITS)
    square = await mul(session, u, u)

    def coefficient(power: int, bits: int) -> int:
        return round(math.ldexp(_COEFFICIENTS[power], bits - power * _MANTISSA_BITS))

    inner = square.scale(coefficient(4, _SUM_BITS)) + u.scale(coefficient(3, _SUM_BITS))
    wide = square * (inner + coefficient(2, _SUM_BITS)) + u.scale(coefficient(1, _SUM_BITS))
    wide -= twice_shift.scale(round(math.log(2) * 2 ** (_SUM_BITS - 1)))
    constant = Shared.fixed(_COEFFICIENTS[0] + (high - 1) * math.log(2))
    return await truncate(session, wide, _SUM_BITS - FRACTION_BITS) + constant


async def rough_log(session: Session, x: Shared, low: int, high: int, fraction_bits: int) -> Shared:
    """ln(x) in fixed point, for any array with `fraction_bits`. It works in slices."""
    flat = x.reshape(-1)
    slices = (flat[start : start + _AT_ONCE] for start in range(0, len(flat), _AT_ONCE))
    parts = [await _log_slice(session, part, low, high, fraction_bits) for part in slices]
    return Shared.concatenate(parts).reshape(*x.shape)
