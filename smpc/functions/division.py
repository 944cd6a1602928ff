"""Division by a secret: the Newton iteration of Heilmann et al. (section 3.2.1).

The step u <- u (2 - u b) starts from the smallest possible 1/b. It about doubles u until it is
within a factor of two, and then doubles the correct digits, so no first guess is needed.

Range: integers 1 <= b <= 2^DIVISOR_BITS. Rounds: 2 (DIVISOR_BITS + 5). Opens: truncations only.
Relative error: below (t + 2) 2^-23.
"""

import numpy as np

from smpc.protocols.multiplication import mul
from smpc.protocols.truncation import truncate
from smpc.session import Session
from smpc.shares import Shared

DIVISOR_BITS = 28
QUOTIENT_FRACTION_BITS = DIVISOR_BITS + 24
_STEP_FRACTION_BITS = 27  # with the quotient's, one bit short of VALUE_BITS


async def reciprocal(session: Session, b: Shared, bits: int = DIVISOR_BITS) -> Shared:
    """1 / b, with QUOTIENT_FRACTION_BITS. Each further bit of b doubles the error."""
    u = Shared.constant(np.full(b.shape, 1 << (QUOTIENT_FRACTION_BITS - bits)))
    for _ in range(bits + 5):
        ub = await truncate(session, u * b, QUOTIENT_FRACTION_BITS - _STEP_FRACTION_BITS)
        u = await truncate(session, u * (-ub + (2 << _STEP_FRACTION_BITS)), _STEP_FRACTION_BITS)
    return u


async def divide(session: Session, a: Shared, b: Shared) -> Shared:
    """a / b for integers a, with QUOTIENT_FRACTION_BITS. The shapes broadcast."""
    return await mul(session, a, await reciprocal(session, b))
