"""Conversion between Shamir shares modulo p and shared bits.

Scaled by their Lagrange weights, the leaders' shares are additive shares of the secret modulo p.
Multiplying by about p / period, and reading each as a fraction of p, makes them additive shares of
secret / period modulo 1. So each leader can round its own term to a few bits and share those bits.
The rounded terms still add up to the secret modulo the period, to within their rounding.

In the other direction, each leader shares its term of a bit as +1 or -1, and these are multiplied.

Range: the secret is read modulo the period, in at most 60 bits.
Rounds: to bits, 1 and an addition circuit; from bits, 1 + log2(t + 1).
Opens: only the uniformly masked values that `multiplication` opens.
"""

from fractions import Fraction
from itertools import accumulate, pairwise

import numpy as np
from numpy.typing import NDArray

from smpc.algebra import field
from smpc.protocol_version import ProtocolVersion
from smpc.protocols.boolean_circuits import add, carry_save
from smpc.protocols.dealing import Dealing, share_from_leaders
from smpc.protocols.multiplication import product, reduce_degree, unreduced_product
from smpc.session import Session
from smpc.shares import Shared, SharedBits

Angles = NDArray[np.uint64]
"""A leader's terms of numbers modulo a period, as fractions of 2^64. As secret as shares."""


def guard_bits(session: Session) -> int:
    """Extra low bits that keep all leaders' rounding errors together within half a unit."""
    return session.threshold.bit_length()


def additive_shares_mod_period(session: Session, x: Shared, period: int | Fraction) -> Angles:
    """This party's term of 2^64 x / period, modulo 2^64. Only the leaders' terms count."""
    if session.me not in session.leaders:
        return np.zeros(x.shape, np.uint64)
    weight = session.weights(session.leaders)[session.me]
    multiplier = round(Fraction(2**127) / period)
    return field.leading_word(field.combine([weight * multiplier], [x.require_degree_t()]))


async def to_addends(
    session: Session, x: Shared, period_bits: int, width: int
) -> tuple[SharedBits, SharedBits]:
    """Two numbers of `width` bits whose sum is x in units of 2^(period_bits - width).

    The sum is taken modulo 2^width, and is off by at most half a unit for each leader.
    Rounds: 1, and 1 more for each carry-save step, which turns three terms into two.
    """
    return await addends_of(session, additive_shares_mod_period(session, x, 2**period_bits), width)


async def addends_of(session: Session, angles: Angles, width: int) -> tuple[SharedBits, SharedBits]:
    """As `to_addends`, for the top `width` bits of the sum of the leaders' angles."""
    if not 2 <= width <= 60:
        raise ValueError("the width must be 2 to 60 bits")
    shape = (session.bits.degree, width, *angles.shape[:-1], -(-angles.shape[-1] // 8))
    mine = None
    if session.me in session.leaders:
        rounded = (angles + (1 << (63 - width))) >> (64 - width)
        narrow = rounded.astype(np.min_scalar_type(2**width - 1))
        planes = [np.packbits((narrow & (1 << bit)) != 0, axis=-1) for bit in range(width)]
        mine = session.bits.embed(np.stack(planes))
    dealing = Dealing(session, session.leaders, mine, [shape] * len(session.leaders), binary=True)
    return await carry_save(session, list(map(SharedBits, await dealing.shares())))


async def to_bits(session: Session, x: Shared, low: int, high: int) -> SharedBits:
    """Bits `low` to `high` - 1 of x + e, for some |e| <= 2^low / 2. x + e is taken mod 2^high."""
    guard = guard_bits(session)
    addends = await to_addends(session, x, high, high - low + guard)
    return (await add(session, *addends))[guard:]


def leader_terms(session: Session, bits: SharedBits) -> NDArray[np.uint8]:
    """This party's packed terms of the bits. The XOR of the leaders' terms is the secret."""
    weight = 0
    if session.me in session.leaders:
        weight = session.weights(session.leaders, binary=True)[session.me]
    terms: NDArray[np.uint8] = session.bits.combine([weight], [bits.planes])[0]
    return terms


def signs(session: Session, bits: SharedBits, length: int) -> NDArray[np.int64]:
    """This party's factor of (-1)^bit, unpacked to `length`. Only the leaders' factors count."""
    unpacked = np.unpackbits(leader_terms(session, bits), axis=-1, count=length)
    return 1 - 2 * unpacked.astype(np.int64)


async def from_bits(session: Session, bits: SharedBits, length: int) -> Shared:
    """The same bits as integers 0 and 1, with a last axis of `length`. 1 + log2(t + 1) rounds."""
    factors = await share_from_leaders(session, field.from_integers(signs(session, bits, length)))
    return (-await product(session, factors) + 1).halve()


def from_binary(bits: Shared) -> Shared:
    """The number whose bits run along the first axis, lowest first."""
    elements = field.combine([1 << i for i in range(len(bits))], list(bits.elements))
    return Shared(elements, degree_2t=bits.degree_2t)


async def from_numbers(session: Session, numbers: list[SharedBits], length: int) -> list[Shared]:
    """Convert each number from shared bits to a shared integer, with a last axis of `length`.

    From V2, the last degree reduction is done once for each number, and not for each bit.
    """
    spans = list(pairwise(accumulate(map(len, numbers), initial=0)))
    bits = SharedBits.concatenate(numbers)
    if session.protocol < ProtocolVersion.V2:
        digits = await from_bits(session, bits, length)
        return [from_binary(digits[start:end]) for start, end in spans]
    factors = await share_from_leaders(session, field.from_integers(signs(session, bits, length)))
    twice = -await unreduced_product(session, factors) + 1
    sums = Shared.stack([from_binary(twice[start:end]) for start, end in spans])
    reduced = (await reduce_degree(session, sums)).halve()
    return [reduced[place] for place in range(len(spans))]
