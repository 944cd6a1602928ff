"""Where secret numbers lie among thresholds, all compared side by side.

Range: a number and a threshold differ by less than 2^bound_bits. Within 2^blur_bits of each other,
either answer may come. Rounds: about 10. Opens: masked values only.
"""

from collections.abc import Iterable

import numpy as np

from smpc.protocols.comparison import is_negative
from smpc.protocols.share_conversion import from_bits
from smpc.session import Session
from smpc.shares import Shared


async def is_below(
    session: Session, x: Shared, limit: Shared, bound_bits: int, blur_bits: int
) -> Shared:
    """1 where x < limit and 0 elsewhere, for shapes that broadcast."""
    difference = x - limit
    flat = difference.reshape(-1)
    signs = await is_negative(session, flat, bound_bits, blur_bits)
    return (await from_bits(session, signs, len(flat))).reshape(*difference.shape)


async def thresholds_reached(
    session: Session, x: Shared, thresholds: Iterable[float], bound_bits: int, blur_bits: int
) -> Shared:
    """For each number of the vector x, how many of the public thresholds are at or below it."""
    limits = Shared.constant(np.array([[round(each)] for each in thresholds], object))
    below = await is_below(session, x, limits, bound_bits, blur_bits)
    return -below.sum() + len(limits)
