"""Division by a secret: the Newton iteration of Heilmann et al. (section 3.2.1).

The step u <- u (2 - u b) starts from the smallest possible 1/b. It about doubles u until it is
within a factor of two, and then doubles the correct digits, so no first guess is needed.

Range: integers 1 <= b <= 2^DIVISOR_BITS. Rounds: 2 (DIVISOR_BITS + 5). Opens: truncations only.
Relative error: below (t + 2) 2^-23.
"""

import math

import numpy as np

from smpc.limits import FRACTION_BITS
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


async def reciprocal_within(
    session: Session, x: Shared, low: float, high: float, error: float = 1e-5
) -> Shared:
    """1 / x in fixed point, for 2^-14 <= low <= x <= high <= 2^7, with this relative `error`.

    This is Goldschmidt's iteration. Multiplying by low + high - x about quarters high / low, and
    then squares its distance from 1. Each step is one truncation: 7 for a ratio of 100.
    """
    steps = []
    while (high - low) / (high + low) > error:
        centre = low + high
        halvings = math.ceil(math.log2(centre**2 / 4))
        low, high = low * high / 2**halvings, centre**2 / 4 / 2**halvings
        steps.append((centre, halvings))
    # The first of the pair goes to a public number, and the second by the same factors to 1 / x.
    pair = Shared.stack([x, Shared.fixed(np.full(x.shape, 2 / (low + high)))])
    for place, (centre, halvings) in enumerate(steps):
        factor = Shared.fixed(centre) - pair[0]
        wanted = pair[1:] if place == len(steps) - 1 else pair
        pair = await truncate(session, wanted * factor, FRACTION_BITS + halvings)
    return pair[-1]
