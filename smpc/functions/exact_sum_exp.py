"""sum(exp(x)) for a client, with no maximum, no comparison and no logarithm.

`logsumexp` needs those because the field is narrow. Here the leaders' factors of `exp` are
multiplied in a ring with a bit for every power of two that a term can take, so the sum is exact.
Its low bits would show the client the smaller terms. So it moves, under a mask, to a ring twice
as wide, and becomes sum * (2^s + noise) + fill. The noise is about 3e-7 of 2^s, and random down to
its last bit. The fill is 40 bits wider than any sum, so the result is no multiple of the sum
either. What is left is the sum with continuous relative noise, and the client takes its logarithm.

Range: that of the `WideFormat`. Opens: the sum, under a mask 40 bits wider. Error: below 2e-6.
Rounds: 3 for t = 1, and 1 more for each doubling of t + 1. A term costs about 4 bytes a column.
"""

import math
from fractions import Fraction

import gmpy2
import numpy as np

from smpc.algebra.mersenne_ring import Integers, Ring, uniform
from smpc.functions.exact_sum_format import MANTISSA_BITS, WideFormat
from smpc.limits import FRACTION_BITS
from smpc.protocols.dealing import Dealing
from smpc.protocols.multiplication import reduce_degree_raw
from smpc.protocols.opening import open_sum
from smpc.protocols.share_conversion import additive_shares_mod_period
from smpc.session import Session
from smpc.shares import Shared

_RELATIVE_NOISE_BITS = 21


def _own_factors(session: Session, x: Shared, ring: Ring, lift: int) -> Integers:
    """Return this leader's factor of each e^x, as an element of `ring`."""
    period = Fraction(ring.bits * math.log(2)) * 2**FRACTION_BITS
    exponent = additive_shares_mod_period(session, x, period).reshape(-1) * (ring.bits / 2**64)
    whole = np.rint(exponent)
    mantissas = np.rint(np.exp2(exponent - whole + MANTISSA_BITS)).astype(np.int64).tolist()
    own_lift = lift if session.me == 0 else 0
    shifts = ((whole.astype(np.int64) + own_lift) % ring.bits).tolist()
    factors = (gmpy2.mpz(m) << shift for m, shift in zip(mantissas, shifts, strict=True))
    return ring.reduced(np.fromiter(factors, object, len(shifts)).reshape(x.shape))


async def _unreduced_sum(session: Session, x: Shared, form: WideFormat) -> Integers:
    ring, leaders = form.sums, session.leaders
    own = _own_factors(session, x, ring, form.lift) if session.me in leaders else None
    wide = session.over(ring)
    factors = await Dealing(wide, leaders, own, [x.shape] * len(leaders)).shares()
    while len(factors) > 2:
        half = len(factors) // 2
        pairs = ring.reduced(np.stack(factors[:half]) * np.stack(factors[half : 2 * half]))
        factors = [*await reduce_degree_raw(wide, pairs), *factors[2 * half :]]
    return ring.reduced((factors[0] * factors[1]).sum(axis=0))


def _own_randomness(session: Session, form: WideFormat, count: int) -> Integers:
    """A leader's mask, bell-shaped noise and fill."""
    mask, fill = uniform(session.private, (2, count), form.mask_bits)
    bits = form.scale_bits - _RELATIVE_NOISE_BITS
    noise = uniform(session.private, (4, count), bits).sum(axis=0) - (2 << bits)
    return np.stack([mask, form.answers.reduced(noise), fill])


async def wide_sum_of_exp(session: Session, x: Shared, form: WideFormat) -> bytes:
    """Sum e^x over the first axis of a matrix.

    Returns this party's fresh shares, for the client.
    """
    total, count = await _unreduced_sum(session, x, form), x.shape[1]
    narrow, wide, leaders = session.over(form.sums), session.over(form.answers), session.leaders

    own = _own_randomness(session, form, count) if session.me in leaders else None
    dealing = Dealing(wide, leaders, own, [(3, count)] * len(leaders))
    term = None
    if session.me in session.quorum:
        term = form.sums.combine([narrow.weights(session.quorum)[session.me]], [total])
        term = term if own is None else form.sums.add(term, own[0])
    masked = await open_sum(narrow, term, (count,), binary=False)
    mask, noise, fill = await dealing.combined()

    noisy = (masked - mask) * (noise + (1 << form.scale_bits)) + fill
    return form.answers.encode(await reduce_degree_raw(wide, form.answers.reduced(noisy)))
