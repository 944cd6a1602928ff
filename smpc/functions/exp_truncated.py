"""exp in few rounds, to about six digits.

The method is that of `exp`. Here the leaders' mantissas are short enough for their product to be
truncated, where `exp` reads it bit by bit. If x has a narrow public range, no comparison is needed.

Range: as each function states. Opens: masked values only.
Rounds: 2 for t = 1, and for `exp_negative` one sign test more.
"""

import math

import numpy as np
from numpy.typing import NDArray

from smpc.algebra import field
from smpc.functions.exp import EXP_PERIOD
from smpc.limits import FRACTION_BITS, VALUE_BITS
from smpc.protocols.comparison import is_negative
from smpc.protocols.dealing import Dealing
from smpc.protocols.multiplication import product, reduce_degree, unreduced_product
from smpc.protocols.share_conversion import additive_shares_mod_period, signs
from smpc.protocols.truncation import truncate
from smpc.session import Session
from smpc.shares import Shared

LEAST_EXP = 2.0**-28
"""More than a truncation's error. `exp_negative` adds it, so that no result is negative."""
_CUTOFF = 20


class SignedExponentials:
    """Sums of e^x times secret signs. The constructor deals, and `unreduced` waits and multiplies.

    `own_signs` has this party's factors of the signs, with one more axis in front than x. A result
    is exactly 0 where its signs add up to 0. Elsewhere, low <= x <= high must hold.
    """

    def __init__(
        self, session: Session, x: Shared, own_signs: NDArray[np.int64], low: float, high: float
    ) -> None:
        leaders = session.leaders
        lift = math.ceil(-low / math.log(2) + len(leaders) / 2)
        largest_bits = math.ceil(high / math.log(2) + math.log2(len(own_signs)) + 0.01)
        self._session, self._mantissa_bits = session, (VALUE_BITS - lift - largest_bits) // 2
        self.fraction_bits = lift + 2 * self._mantissa_bits
        apart = leaders[1:] if len(leaders) > 2 else leaders[:0]
        power = mantissa = None
        if session.me in leaders:
            exponent = additive_shares_mod_period(session, x, EXP_PERIOD) * (127 / 2**64)
            whole = np.rint(exponent)
            mantissa = field.from_floats(np.exp2(exponent - whole), self._mantissa_bits)
            power = field.powers_of_two(whole.astype(np.int64) + (lift if session.me == 0 else 0))
            if session.me not in apart:
                power = field.multiply(power, mantissa)
            power = field.multiply(power, field.from_integers(own_signs))
        self._powers = Dealing(session, leaders, power, [own_signs.shape] * len(leaders))
        self._mantissas = Dealing(session, apart, mantissa, [x.shape] * len(apart))

    async def unreduced(self) -> Shared:
        """The sums at degree 2t, with `fraction_bits`. They can be truncated."""
        session = self._session

        async def multiply(session: Session, a: Shared, b: Shared) -> Shared:
            return await truncate(session, a * b, self._mantissa_bits)

        factors = list(map(Shared, await self._powers.shares()))
        mantissas = list(map(Shared, await self._mantissas.shares()))
        sums = (await unreduced_product(session, factors)).sum()
        if not mantissas:
            return sums
        return await reduce_degree(session, sums) * await product(session, mantissas, multiply)


async def exp_within(session: Session, x: Shared, low: float, high: float) -> Shared:
    """e^x in fixed point, for low <= x <= high, with high - low <= 26 and high <= 20.

    Error: a truncation's, and a relative one below 2e-6 for t = 1.
    """
    exponentials = SignedExponentials(session, x, np.ones((1, *x.shape), np.int64), low, high)
    wide = await exponentials.unreduced()
    return await truncate(session, wide, exponentials.fraction_bits - FRACTION_BITS)


async def exp_negative(session: Session, x: Shared, lowest: int) -> Shared:
    """e^x + LEAST_EXP in fixed point, for lowest <= x <= 1. The error is that of `exp_within`."""
    flat = x.reshape(-1)
    bound_bits = (max(-lowest, _CUTOFF + 1) + 1).bit_length() + FRACTION_BITS
    negligible = await is_negative(
        session, flat + (_CUTOFF << FRACTION_BITS), bound_bits, FRACTION_BITS
    )
    own = signs(session, negligible, len(flat))
    both = np.stack([own, np.ones_like(own)])  # they add up to 2, or to 0 where x is negligible
    exponentials = SignedExponentials(session, flat, both, -_CUTOFF - 1, 1)
    wide = await exponentials.unreduced()
    result = await truncate(session, wide, exponentials.fraction_bits + 1 - FRACTION_BITS)
    return (result + Shared.fixed(LEAST_EXP)).reshape(*x.shape)
