"""Bounded functions that the hazard's regression and its folding share. Opens: masked values only.

Range: every argument is in fixed point, and is smaller than BOUND in size.
"""

from smpc.functions.clipping import BLUR, clip
from smpc.functions.exp_truncated import exp_within
from smpc.session import Session
from smpc.shares import Shared

BOUND = 4096
_LOWEST_LOG = -19
_AT_ONCE = 2**17


async def at_least_public(session: Session, x: Shared, low: float) -> Shared:
    """Return max(x, low), to within `BLUR`."""
    return await clip(session, x, Shared.fixed(low), None, 2 * BOUND)


async def clipped(session: Session, x: Shared, low: float, high: float) -> Shared:
    return await clip(session, x, Shared.fixed(low), Shared.fixed(high), 2 * BOUND)


async def capped_exp(session: Session, x: Shared, cap: float) -> Shared:
    """Return e^min(x, cap), but no less than 5e-9, for any array and a cap of up to 6.9."""
    flat, parts = x.reshape(-1), []
    for start in range(0, len(flat), _AT_ONCE):
        part = await clipped(session, flat[start : start + _AT_ONCE], _LOWEST_LOG, cap)
        parts.append(await exp_within(session, part, _LOWEST_LOG - BLUR, cap + BLUR))
    return Shared.concatenate(parts).reshape(*x.shape)
