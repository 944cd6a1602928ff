"""Keeping a fixed-point number within public limits, with all its sign tests side by side.

A number within BLUR of a limit may be set to that limit or be left as it is.

Range: x is less than a public bound away from each limit.
Rounds: about 10 for t = 1. Opens: only the uniformly masked values that `multiplication` opens.
"""

from smpc.limits import FRACTION_BITS
from smpc.protocols.comparison import is_negative
from smpc.protocols.multiplication import reduce_degree
from smpc.protocols.share_conversion import from_bits
from smpc.session import Session
from smpc.shares import Shared

_BLUR_BITS = FRACTION_BITS - 14
BLUR = 2.0 ** (_BLUR_BITS - FRACTION_BITS)


async def clip(
    session: Session, x: Shared, low: Shared | None, high: Shared | None, bound: int
) -> Shared:
    """Return x, raised to `low` and lowered to `high`. Limits broadcast, and one may be None."""
    sides = [(limit, sign) for limit, sign in ((low, 1), (high, -1)) if limit is not None]
    gaps = Shared.stack([(limit - x).reshape(-1) for limit, _ in sides])
    margins = gaps.scale([[-sign] for _, sign in sides])
    bound_bits = (bound + 1).bit_length() + FRACTION_BITS
    outside = await is_negative(session, margins, bound_bits, _BLUR_BITS)
    moves = await from_bits(session, outside, gaps.shape[1]) * gaps
    return x + (await reduce_degree(session, moves.sum())).reshape(*x.shape)
