"""The natural logarithm on shares.

A binary circuit finds the leading bit of x. Shifting it to a fixed place leaves a mantissa near
[1, 2), whose logarithm is a polynomial of degree 8. The shift is a multiplication and a truncation,
or, if x is too wide for a mask, a choice among its bits.

Range: positive x between two public powers of two, as `log` states.
Opens: masked values only. Rounds: about 20 for three parties. Error: below 3e-7.
"""

import math

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from smpc.limits import FIELD_BITS, FRACTION_BITS, VALUE_BITS
from smpc.protocols.boolean_circuits import leading_one
from smpc.protocols.multiplication import bit_select, product
from smpc.protocols.share_conversion import from_binary, from_bits, from_numbers, to_bits
from smpc.protocols.truncation import mul_fixed, truncate
from smpc.session import Session
from smpc.shares import Shared, SharedBits

_AT_ONCE = 2**15
_GUARD_BITS = 5
"""The leading bit is read from x +- 2^low / 2^(_GUARD_BITS + 1)."""
_CENTRE = 1.5
_RADIUS = 0.5 + 2.0**-_GUARD_BITS
_COEFFICIENTS = (
    Chebyshev.interpolate(lambda u: np.log(_CENTRE + u), 8, domain=[-_RADIUS, _RADIUS])
    .convert(kind=Polynomial)
    .coef
)


def _shift_digits(one_hot: SharedBits) -> SharedBits:
    """In binary: how far the set bit lies below the top."""
    shifts = np.arange(len(one_hot))[::-1]
    places = range((len(one_hot) - 1).bit_length())
    return SharedBits.stack([one_hot[shifts >> i & 1 == 1].parity() for i in places])


async def _align_by_scaling(
    session: Session, x: Shared, bottom: int, top: int
) -> tuple[Shared, Shared]:
    """The mantissa of x, and how far its leading bit lies below place `top`."""
    bits = await to_bits(session, x, bottom - _GUARD_BITS, top + 1)
    # A value that the conversion took just under 2^bottom counts as having its leading bit there.
    candidates = bits[_GUARD_BITS:].replace(0, ~bits[0].zeros_like())
    digits = _shift_digits(await leading_one(session, candidates))
    shift = await from_bits(session, digits, x.shape[-1])
    factors = [shift[i].scale(2 ** (2**i) - 1) + 1 for i in range(len(shift))]
    aligned = x * await product(session, factors)
    spare = max(0, FRACTION_BITS + 1 - top)
    mantissa = await truncate(session, aligned.scale(2**spare), top + spare - FRACTION_BITS)
    return mantissa, from_binary(shift)


async def _align_by_choosing(
    session: Session, x: Shared, bottom: int, top: int
) -> tuple[Shared, Shared]:
    """Return what `_align_by_scaling` does, by selecting among the bits of x and not truncating.

    It keeps every fraction bit: a shorter mantissa would put results on a grid, and its offset
    would show a client the maximum of a log-sum-exp.
    """
    last = bottom - FRACTION_BITS
    bits = await to_bits(session, x + (1 << (last - 1)), last, top + 1)  # never under 2^bottom
    one_hot = await leading_one(session, bits[FRACTION_BITS:])
    windows = np.arange(FRACTION_BITS)[:, None] + np.arange(len(one_hot))
    below = await bit_select(session, one_hot[None], bits[windows], axis=1)
    fraction, shift = await from_numbers(session, [below, _shift_digits(one_hot)], x.shape[-1])
    return fraction + Shared.fixed(1), shift


async def log_mantissa(session: Session, mantissa: Shared) -> Shared:
    """The polynomial as c + low(u) + u^4 high(u), which takes five truncations."""
    powers = (mantissa - Shared.fixed(_CENTRE))[None]
    while len(powers) < 4:
        powers = Shared.concatenate([powers, await mul_fixed(session, powers, powers[-1])])
    weights = np.rint(_COEFFICIENTS[1:] * 2**FRACTION_BITS).astype(np.int64)
    low, high = (powers.scale(w).sum() for w in weights.reshape(2, 4, *[1] * len(mantissa.shape)))
    wide = low + powers[-1] * await truncate(session, high, FRACTION_BITS)
    return await truncate(session, wide, FRACTION_BITS) + Shared.fixed(_COEFFICIENTS[0])


async def log(session: Session, x: Shared, low: int, high: int, fraction_bits: int) -> Shared:
    """ln(x) in fixed point, for 2^low <= x <= 2^high, where x has `fraction_bits`.

    Range: high - low is 1 to 50 if x has fewer than VALUE_BITS, and 1 to 22 if it has up to 125.
    """
    top = high + fraction_bits
    align, widest = (_align_by_scaling, 50) if top < VALUE_BITS else (_align_by_choosing, 22)
    if not 1 <= high - low <= widest or top > FIELD_BITS - 2:
        raise ValueError("the range is too wide for a logarithm on shares")
    mantissa, shift = await align(session, x, low + fraction_bits, top)
    ln2 = round(math.log(2) * 2**FRACTION_BITS)
    return await log_mantissa(session, mantissa) + (-shift + high).scale(ln2)


async def log_chunked(
    session: Session, x: Shared, low: int, high: int, fraction_bits: int
) -> Shared:
    """`log` of any array, in slices, to bound memory."""
    flat = x.reshape(-1)
    slices = (flat[start : start + _AT_ONCE] for start in range(0, len(flat), _AT_ONCE))
    parts = [await log(session, part, low, high, fraction_bits) for part in slices]
    return Shared.concatenate(parts).reshape(*x.shape)
