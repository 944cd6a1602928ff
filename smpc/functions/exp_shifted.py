"""e^(x - peak), where the peak is within 1 of the maximum of a group.

The method is that of `exp`, for about two thirds of the bytes. It reuses the bits from which the
peak was found to tell which terms are negligible. It sets their integer exponents to zero modulo
127, at one byte a share, where `exp` cancels them with a second product in the field. Only the
leaders' shares of x are used.

Range: lowest <= x <= 1. Rounds: a maximum, and a few more than `exp`. Opens: masked values only.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from smpc.algebra import field, gf127
from smpc.functions.exp import EXP_PERIOD
from smpc.limits import FIELD_BITS, FRACTION_BITS
from smpc.protocols.boolean_circuits import carry_out, carry_save
from smpc.protocols.comparison import from_integer_part_bits, grouped_max_bits, integer_part_bits
from smpc.protocols.dealing import Dealing
from smpc.protocols.multiplication import reduce_degree, reduce_degree_raw, unreduced_product
from smpc.protocols.share_conversion import additive_shares_mod_period, signs
from smpc.protocols.truncation import truncate
from smpc.session import Session
from smpc.shares import Shared, SharedBits

_FEWEST_MANTISSA_BITS, _MOST_IN_THREES = 23, 24
"""Three mantissas of 24 bits, with all their growth, fit under a truncation's mask."""


async def _lies_far_below(
    session: Session, whole: SharedBits, top: SharedBits, gap: int
) -> SharedBits:
    """Whether whole + gap < top, from the sign of whole + (gap + 1) + ~top."""
    a, b = (SharedBits.concatenate([x, x[:1].zeros_like()]) for x in (whole, top))
    zero, places = a[0].zeros_like(), range(len(a))
    constant = SharedBits.stack([~zero if gap + 1 >> place & 1 else zero for place in places])
    a, b = await carry_save(session, [a, ~b, constant])
    return a[-1] ^ b[-1] ^ await carry_out(session, a[:-1], b[:-1])


async def sign_product(small: Session, factors: list[gf127.Residues]) -> gf127.Residues:
    """Multiply sharings modulo 127, in a session over that field."""
    while half := len(factors) // 2:
        pairs = gf127.multiply(np.stack(factors[:half]), np.stack(factors[half : 2 * half]))
        factors = [*await reduce_degree_raw(small, pairs), *factors[2 * half :]]
    return factors[0]


async def _zeroed(
    session: Session, terms: NDArray[np.int64], where: SharedBits
) -> NDArray[np.int64]:
    """The leaders' new terms modulo 127, which add up as before, or to 0 where the bit is set."""
    small, leaders = session.over(gf127), session.leaders
    own = gf127.reduced(np.stack([terms, signs(session, where, terms.shape[-1])]))
    dealt = await Dealing(small, leaders, own, [own.shape] * len(leaders)).shares()
    total = gf127.combine([1] * len(dealt), [pair[0] for pair in dealt])
    sign = await sign_product(small, [pair[1] for pair in dealt])
    twice = await reduce_degree_raw(small, gf127.multiply(total, sign + 1))
    weight = small.weights(leaders)[session.me] if session.me in leaders else 0
    return gf127.combine([weight * gf127.power(2, -1)], [twice]).astype(np.int64)


async def mantissa_product(session: Session, factors: list[Shared], bits: int) -> Shared:
    """Multiply numbers near 1 that have up to 24 fraction bits, three to a truncation."""
    while len(factors) > 1:
        group, factors = factors[:3], factors[3:]
        wide = await unreduced_product(session, group)
        factors.append(await truncate(session, wide, (len(group) - 1) * bits))
    return factors[0]


async def exp_below_peaks(
    session: Session,
    x: Shared,
    widths: Sequence[int],
    lowest: int,
    kept_bits: int,
    headroom_bits: int,
    factor_bits: int = 0,
) -> tuple[Shared, Shared, int]:
    """Return each group's peak, e^(x - peak) at degree 2t, and the latter's fraction bits.

    The groups are consecutive along the first axis, and `widths` has their sizes. The other
    arguments are as in `exp.unreduced_exp`.
    """
    cutoff, leaders = math.ceil(kept_bits * math.log(2)) + 1, session.leaders
    groups = np.repeat(np.arange(len(widths)), widths)
    whole = await integer_part_bits(session, x, lowest)
    top = await grouped_max_bits(session, whole, widths)
    peaks = await from_integer_part_bits(session, top, lowest, x.shape[-1])
    negligible = await _lies_far_below(session, whole, top[:, groups], cutoff)

    lift = math.ceil((cutoff + 1) / math.log(2) + len(leaders) / 2)
    room = FIELD_BITS - 2 - headroom_bits - lift
    slots = min(len(leaders), 2 if factor_bits else room // _FEWEST_MANTISSA_BITS)
    apart = leaders[slots - 1 :] if len(leaders) > slots else leaders[:0]
    bits = factor_bits or min(_MOST_IN_THREES if apart else FRACTION_BITS, room // slots)

    exponent = additive_shares_mod_period(session, x - peaks[groups], EXP_PERIOD) * (127 / 2**64)
    rounded = np.rint(exponent)
    own_lift = lift if session.me == 0 else 0
    lifted = rounded.astype(np.int64) + own_lift
    exponents = await _zeroed(session, lifted, negligible)
    power = mantissa = None
    if session.me in leaders:
        mantissa = field.from_floats(np.exp2(exponent - rounded), bits)
        power = field.powers_of_two(exponents)
        power = power if session.me in apart else field.multiply(power, mantissa)
    powers = Dealing(session, leaders, power, [x.shape] * len(leaders))
    mantissas = Dealing(session, apart, mantissa, [x.shape] * len(apart))
    factors, rest = [list(map(Shared, await each.shares())) for each in (powers, mantissas)]
    terms = await unreduced_product(session, factors)
    if apart:
        terms = await reduce_degree(session, terms) * await mantissa_product(session, rest, bits)
    return peaks, terms, lift + slots * bits
