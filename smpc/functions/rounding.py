"""Rounding on shares, so that only a coarse figure need be opened.

A truncation errs by a few units, so the number is converted to bits and back instead.

Range: as each function states. Rounds: those of `to_bits` and `from_bits`.
Opens: only the uniformly masked values that `multiplication` opens.
"""

from smpc.protocols.share_conversion import from_binary, from_bits, to_bits
from smpc.session import Session
from smpc.shares import Shared

_GUARD_BITS = 10
_QUOTIENT_BITS = 60


async def nearest_integer(
    session: Session, x: Shared, fraction_bits: int, whole_bits: int
) -> Shared:
    """Round fixed-point x to an integer, for -0.4 < x < 2^whole_bits - 1.

    Within 2^-10 of a half, it may round either way.
    """
    lifted = x.reshape(-1) + (1 << (fraction_bits - 1))
    bits = await to_bits(session, lifted, fraction_bits - _GUARD_BITS, fraction_bits + whole_bits)
    return from_binary(await from_bits(session, bits[_GUARD_BITS:], len(lifted))).reshape(*x.shape)


async def nearest_multiple(session: Session, x: Shared, step: int, bits: int) -> Shared:
    """Round x to a multiple of `step`.

    Exact for integers 0 <= x < 2^bits, and an odd step below 100.
    """
    quotient = x.scale(round(2**_QUOTIENT_BITS / step))
    return (await nearest_integer(session, quotient, _QUOTIENT_BITS, bits)).scale(step)
