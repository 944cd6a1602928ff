"""The exact sign of an integer that fills most of the field.

One comparison reads only some fifty bits. So the top bits decide whether the number is far below
zero, far above it, or near it, and in that last case the next fifty bits decide.

Range: |x| < 2^124. Rounds: those of three comparisons and two multiplications.
Opens: masked values only.
"""

from smpc.protocols.comparison import is_negative, less_than
from smpc.protocols.multiplication import mul
from smpc.protocols.share_conversion import from_bits
from smpc.session import Session
from smpc.shares import Shared

_NEAR_BITS = (40, 80)
_BOUND_ABOVE_NEAR, _BLUR_BELOW_NEAR = 45, 4


async def is_nonnegative(session: Session, x: Shared) -> Shared:
    """Return exactly 1 where x >= 0, and 0 elsewhere."""
    flat = x.reshape(-1)
    negative = await less_than(session, flat, Shared.constant(0), _NEAR_BITS[0] + 2)
    for bits in _NEAR_BITS:  # so far, `negative` is right wherever |x| < 2^(bits + 1)
        shifted = Shared.stack([flat + (1 << bits), flat - (1 << bits)])
        bound, blur = bits + _BOUND_ABOVE_NEAR, bits - _BLUR_BELOW_NEAR
        signs = await from_bits(
            session, await is_negative(session, shifted, bound, blur), len(flat)
        )
        far_below, not_far_above = signs[0], signs[1]
        negative = far_below + await mul(session, not_far_above - far_below, negative)
    return (-negative + 1).reshape(*x.shape)
