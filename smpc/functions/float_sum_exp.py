"""sum(exp(x)) as a floating-point number on shares: a whole exponent of 2, and a mantissa.

It starts from the leaders' terms of each x as angles: fractions of a circle, in 64 bits, which add
up to x modulo the circle. A few top bits of the angles give each term's level, and the highest
level gives a cutoff. As in `exp`, each leader shares 2 to the power of its angle, and 2^127 = 1
cancels the wrap. The cutoff is taken off those exponents modulo 127, and a term under the cutoff
gets the exponent 0. The levels are coarse, so the sum's leading bit is found afterwards.

Range: that of the `Layout`. Opens: masked values only. Rounds: about 40 for 100 terms at t = 1.
Error: relative, about 1e-7 at t = 1 and 1e-6 at t = 5. Worst-case rounding gives about 2e-5.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from smpc.algebra import field, gf127
from smpc.functions.exp_shifted import mantissa_product
from smpc.functions.float_sum_layout import CORRECTION_BITS, MANTISSA_BITS, Layout
from smpc.functions.heights import heights
from smpc.limits import FIELD_BITS, FRACTION_BITS
from smpc.protocols import digit_circuits
from smpc.protocols.bit_terms import Terms, product_terms
from smpc.protocols.boolean_circuits import add, add_and_find_leading_one
from smpc.protocols.dealing import Dealing, share_from_leaders
from smpc.protocols.multiplication import (
    reduce_degree,
    terms_to_leaders,
    to_leaders,
    unreduced_product,
)
from smpc.protocols.share_conversion import Angles, addends_of, leader_terms, to_addends
from smpc.session import Session
from smpc.shares import Shared, SharedBits


@dataclass(frozen=True, repr=False)
class FloatSum:
    """Each sum is (1 + fraction) * 2^exponent. Its parts are at degree 2t, in fixed point."""

    _bits: Shared
    """The fraction's bits from the lowest, and then those that the exponent is made of."""
    _weights: list[int]
    _base: int

    def _total(self, bits: Shared, weights: list[int]) -> Shared:
        return Shared(field.combine(weights, list(bits.elements)), degree_2t=True)

    def fraction(self) -> Shared:
        places = range(FRACTION_BITS - MANTISSA_BITS, FRACTION_BITS)
        return self._total(self._bits[:MANTISSA_BITS], [1 << place for place in places])

    def exponent(self, times: float = 1) -> Shared:
        base, *weights = (round(w * times * 2**FRACTION_BITS) for w in (self._base, *self._weights))
        return self._total(self._bits[MANTISSA_BITS:], weights) + int(base)


def _unpacked(terms: Terms, length: int) -> NDArray[np.uint8]:
    return np.unpackbits(terms, axis=-1, count=length)


async def _cutoff(session: Session, angles: Angles, layout: Layout) -> tuple[Terms, Terms]:
    """Return the leaders' terms of the cutoff's bits, and of whether each level lies under it."""
    bits = await add(session, *await addends_of(session, angles, layout.level_bits))
    levels = await digit_circuits.to_digits(session, bits)
    highest = await digit_circuits.maximum(session, levels)
    cutoff = await digit_circuits.minus(session, highest, layout.gap)
    is_under = await digit_circuits.greater_terms(session, cutoff, levels)
    cutoff_bits = SharedBits.concatenate([digit_circuits.bits_of(digit[:, 0]) for digit in cutoff])
    return leader_terms(session, cutoff_bits), await terms_to_leaders(
        session, session.bits, is_under
    )


def _split(
    session: Session, angles: Angles, layout: Layout
) -> tuple[gf127.Residues, NDArray[np.float64]]:
    """Return this leader's term of each exponent, as a whole number modulo 127 and a remainder."""
    if session.me not in session.leaders:
        return np.zeros(angles.shape, np.uint8), np.zeros(0)
    in_lap = angles << np.uint64(layout.laps) >> np.uint64(11)  # as many bits as a float holds
    exponent = in_lap.view(np.int64) * (FIELD_BITS / 2**53)
    whole, lift = np.rint(exponent), np.uint8(0 if session.me else layout.lift)
    return gf127.reduced(whole.astype(np.uint8) + lift), np.asarray(exponent - whole, np.float64)


async def _exponentials(
    session: Session, whole: gf127.Residues, rest: NDArray[np.float64], layout: Layout
) -> Shared:
    """Return 2 to the power of the sum of the leaders' whole + rest, at degree 2t."""
    leaders, shape = session.leaders, whole.shape
    apart = leaders[layout.slots - 1 :] if layout.slots < len(leaders) else leaders[:0]
    own = mantissa = None
    if session.me in leaders:
        exact = np.exp2(rest + layout.factor_bits)
        rounded = np.rint(exact).astype(np.int64)
        if session.me in apart:
            mantissa, rounded = field.from_integers(rounded), np.ones_like(rounded)
        own = field.shifted_left(rounded, whole)[None]
        if layout.is_corrected:
            correction = exact / rounded - (session.me != 0)
            own = np.stack([own[0], field.from_floats(correction, CORRECTION_BITS)])
    dealing = Dealing(session, leaders, own, [(1 + layout.is_corrected, *shape)] * len(leaders))
    mantissas = Dealing(session, apart, mantissa, [shape] * len(apart))
    del own, mantissa
    dealt, others = await dealing.shares(), list(map(Shared, await mantissas.shares()))
    factors = [Shared(each[0]) for each in dealt]
    if layout.is_corrected:
        factors.append(Shared(field.combine([1] * len(dealt), [each[1] for each in dealt])))
    if apart:
        powers = await reduce_degree(session, await unreduced_product(session, factors))
        return powers * await mantissa_product(session, others, int(layout.factor_bits))
    return await unreduced_product(session, factors)


async def _normalised(session: Session, total: Shared, layout: Layout) -> Terms:
    """Return the leaders' terms of the mantissa's bits, and then of the leading bit's place."""
    low, high = layout.sum_range
    at_leaders = await to_leaders(session, total)
    addends = await to_addends(session, at_leaders, high + layout.fraction_bits, layout.sum_bits)
    first = layout.sum_bits - (high - low)
    bits, leading = await add_and_find_leading_one(session, *addends, first)
    windows = first + np.arange(len(leading))[:, None] + np.arange(-MANTISSA_BITS, 0)
    mantissa = product_terms(session, bits[windows], leading[:, None])
    place = leader_terms(session, digit_circuits.bits_of(leading))
    return np.concatenate([await terms_to_leaders(session, session.bits, mantissa), place])


async def float_sum_of_exp(session: Session, angles: Angles, layout: Layout) -> FloatSum:
    """Sum e^x over the first axis of a matrix, from this party's angles of x on `layout.period`."""
    session, length = replace(session, spares_leaders=True), angles.shape[-1]
    if session.me == 0:
        angles = angles + np.uint64((layout.offset << 64) // layout.circle)
    cutoff, is_under = await _cutoff(session, angles, layout)
    whole, rest = _split(session, angles, layout)
    whole = await heights(session, whole, cutoff, is_under, layout.level_weights, [len(whole)])
    total = (await _exponentials(session, whole, rest, layout)).sum()
    terms = np.concatenate([await _normalised(session, total, layout), cutoff])
    signs = field.from_integers(1 - 2 * _unpacked(terms, length).astype(np.int64))
    twice = -await unreduced_product(session, await share_from_leaders(session, signs)) + 1
    places = [1 << place for place in range(len(terms) - MANTISSA_BITS - len(cutoff))]
    base = layout.sum_range[0] - layout.offset
    return FloatSum(twice.halve(), places + layout.level_weights, base)
