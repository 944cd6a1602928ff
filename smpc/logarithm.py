"""The natural logarithm on shares.

A binary circuit finds the leading bit of x. Shifting it to a fixed place leaves a mantissa near
[1, 2), whose logarithm is a polynomial of degree 8.

Opens: truncations only. Rounds: about 20 for three parties. Error: below 3e-7.
"""

import math

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from smpc.circuits import leading_one
from smpc.conversion import from_binary, from_bits, to_bits
from smpc.limits import FRACTION_BITS, VALUE_BITS
from smpc.multiplication import product
from smpc.session import Session
from smpc.shares import Shared, SharedBits
from smpc.truncation import mul_fixed, truncate

_BLUR_BITS = 5
"""The leading bit is read from x +- 2^low / 2^(_BLUR_BITS + 1)."""
_CENTRE = 1.5
_RADIUS = 0.5 + 2.0**-_BLUR_BITS
_COEFFICIENTS = (
    Chebyshev.interpolate(lambda u: np.log(_CENTRE + u), 8, domain=[-_RADIUS, _RADIUS])
    .convert(kind=Polynomial)
    .coef
)


async def _shift_bits(session: Session, x: Shared, low: int, high: int) -> Shared:
    """In binary: how far the leading bit of x lies below place `high`."""
    bits = await to_bits(session, x, low - _BLUR_BITS, high + 1)
    # A value blurred to just under 2^low is treated as having its leading bit there.
    candidates = bits[_BLUR_BITS:].replace(0, ~bits[0].zeros_like())
    one_hot = (await leading_one(session, candidates))[::-1]
    shifts = np.arange(len(one_hot))
    digits = [one_hot[shifts >> i & 1 == 1].parity() for i in range((high - low).bit_length())]
    return await from_bits(session, SharedBits.stack(digits), x.shape[-1])


async def _log_mantissa(session: Session, mantissa: Shared) -> Shared:
    powers = (mantissa - Shared.fixed(_CENTRE))[None]
    while len(powers) < len(_COEFFICIENTS) - 1:
        powers = Shared.concatenate([powers, await mul_fixed(session, powers, powers[-1])])
    weights = np.rint(_COEFFICIENTS[1:] * 2**FRACTION_BITS).astype(np.int64)
    terms = powers.scale(weights.reshape(-1, *[1] * len(mantissa.shape)))
    return await truncate(session, terms.sum(), FRACTION_BITS) + Shared.fixed(_COEFFICIENTS[0])


async def log(session: Session, x: Shared, low: int, high: int, fraction_bits: int) -> Shared:
    """ln(x) in fixed point, for 2^low <= x <= 2^high, where x has `fraction_bits`.

    Range: high - low is 1 to 50, and high + fraction_bits is below VALUE_BITS.
    """
    top = high + fraction_bits
    if not (1 <= high - low <= 50 and top < VALUE_BITS):
        raise ValueError("the range is too wide for a logarithm on shares")
    shift = await _shift_bits(session, x, low + fraction_bits, top)
    factors = [shift[i].scale(2 ** (2**i) - 1) + 1 for i in range(len(shift))]
    aligned = x * await product(session, Shared.stack(factors))
    spare = max(0, FRACTION_BITS + 1 - top)
    mantissa = await truncate(session, aligned.scale(2**spare), top + spare - FRACTION_BITS)
    exponent = -from_binary(shift) + high
    ln2 = round(math.log(2) * 2**FRACTION_BITS)
    return await _log_mantissa(session, mantissa) + exponent.scale(ln2)
