"""Bounded functions that the hazard's regression and its folding share. Opens: masked values only.

Range: every argument is in fixed point, and is smaller than BOUND in size.
"""

import math

from smpc.functions.exp import exp
from smpc.limits import FRACTION_BITS
from smpc.protocols.comparison import max2
from smpc.session import Session
from smpc.shares import Shared

BOUND = 4096
_BITS = FRACTION_BITS + (2 * BOUND).bit_length()
_AT_ONCE = 2**17


async def at_least_public(session: Session, x: Shared, low: float) -> Shared:
    """Return max(x, low)."""
    return await max2(session, x, Shared.fixed(low), _BITS)


async def clipped(session: Session, x: Shared, low: float, high: float) -> Shared:
    return -await at_least_public(session, -await at_least_public(session, x, low), -high)


async def exp_of(session: Session, x: Shared, high: float = 0, lowest: int = -BOUND) -> Shared:
    """Return e^x for any array with lowest <= x <= high, to within 1e-7 of e^high."""
    doublings = max(0, math.ceil((high - 1) / math.log(2)))
    flat = x.reshape(-1) - Shared.fixed(doublings * math.log(2))
    slices = (flat[start : start + _AT_ONCE] for start in range(0, len(flat), _AT_ONCE))
    parts = [await exp(session, part, 2 * lowest) for part in slices]
    return Shared.concatenate(parts).scale(1 << doublings).reshape(*x.shape)


async def capped_exp(session: Session, x: Shared, cap: float) -> Shared:
    """Return e^min(x, cap)."""
    return await exp_of(session, -await at_least_public(session, -x, -cap), cap)
