"""The sum of exponentials as a floating-point number, and the circuits that it is made of."""

import math
from dataclasses import replace
from fractions import Fraction
from itertools import combinations

import numpy as np
import pytest

from smpc.algebra import field, shamir, short_shares
from smpc.functions.float_sum_exp import float_sum_of_exp
from smpc.functions.float_sum_layout import layout_for
from smpc.functions.logsumexp import log_of_float
from smpc.limits import FIELD_BITS, MAX_PARTIES
from smpc.protocol_version import ProtocolVersion
from smpc.protocols import digit_circuits
from smpc.protocols.bit_terms import share_terms
from smpc.protocols.boolean_circuits import add_and_find_leading_one
from smpc.protocols.share_conversion import additive_shares_mod_period, from_numbers, to_bits
from smpc.randomness import fresh_key
from smpc.shares import Shared, SharedBits
from tests.smpc.harness import compute_floats, compute_integers


async def exact_bits(session, x, width):
    return await to_bits(session, x.scale(16) + 8, 4, 4 + width)


@pytest.mark.parametrize(
    ("n", "t", "width", "count"), [(3, 1, 9, 27), (4, 1, 3, 2), (5, 2, 13, 11)]
)
def test_the_maximum_of_digits_less_a_constant_and_comparisons_with_it(n, t, width, count):
    rng, gap = np.random.default_rng(width), 2**width // 3
    near = rng.integers(gap, 2**width, 64) - rng.integers(
        0, 2 ** rng.integers(width, size=64), (count, 64)
    )
    values = near.clip(gap, None)
    values[0, :8] = np.maximum(values[1:, :8].max(axis=0) - gap + np.arange(8) % 3 - 1, 0)

    async def protocol(session, x):
        digits = await digit_circuits.to_digits(session, await exact_bits(session, x, width))
        top = await digit_circuits.maximum(session, digits)
        cutoff = await digit_circuits.minus(session, top, gap)
        terms = await digit_circuits.greater_terms(session, cutoff, digits)
        (is_under,) = await share_terms(session, [terms])
        bits = SharedBits.concatenate([digit_circuits.bits_of(digit[:, 0]) for digit in cutoff])
        return Shared.stack(await from_numbers(session, [bits, is_under[:1]], 64))

    cutoff, is_under = compute_integers(n, t, protocol, values)
    assert (cutoff == values.max(axis=0) - gap).all()
    assert (is_under == (values[0] < cutoff)).all()


def test_the_leading_one_of_every_sum_of_six_bits():
    a, b = np.indices((64, 64)).reshape(2, -1)
    a, b = a[(a + b) % 64 > 1], b[(a + b) % 64 > 1]

    async def protocol(session, x):
        bits = await exact_bits(session, x, 6)
        found = await add_and_find_leading_one(session, bits[:, 0], bits[:, 1], 1)
        return Shared.stack(await from_numbers(session, list(found), len(a)))

    total, leading = compute_integers(3, 1, protocol, [a, b])
    assert (total == (a + b) % 64).all()
    assert leading.tolist() == [1 << each.bit_length() - 2 for each in total]


@pytest.mark.parametrize(
    ("n", "t", "terms", "lowest"),
    [
        (3, 1, 1, -50),
        (4, 1, 2, -22_000),
        (3, 1, 4096, -2100),
        (5, 2, 300, -2100),
        (7, 3, 40, -400),
        (11, 5, 9, -2100),
        (13, 6, 9, -2100),
        (19, 9, 2, -400),
    ],
)
def test_a_float_sum_keeps_its_precision_for_any_spread_and_at_both_ends(n, t, terms, lowest):
    spreads = np.array([0, 0.5, 3, 9, 12, 15, 18, 21, 26, 45, -lowest])
    x = 1 - np.random.default_rng(0).random((terms, 11)) * spreads
    flat = np.full((terms, 11), 1.0) - spreads
    flat[0] = 1  # all the others are equally far below it, so that what is dropped adds up
    x = np.hstack([x, x - x.min(axis=0) + lowest, flat])
    layout = layout_for(terms, lowest, t)

    async def protocol(session, shared):
        session = replace(session, protocol=ProtocolVersion.V3)
        angles = additive_shares_mod_period(session, shared, layout.period)
        return await log_of_float(session, await float_sum_of_exp(session, angles, layout))

    got = compute_floats(n, t, protocol, x)
    np.testing.assert_allclose(got, np.logaddexp.reduce(x), rtol=0, atol=1e-5)


def test_every_layout_fits_the_field_and_keeps_precise_mantissas():
    for t in range(1, MAX_PARTIES // 2):
        for terms in (1 << bits for bits in range(13)):
            layout = layout_for(terms, -43_000, t)
            assert layout.sum_range[1] + layout.fraction_bits < FIELD_BITS
            assert layout.sum_bits <= 60
            assert layout.slots >= 1
            assert layout.factor_bits >= (9 if layout.is_corrected else 20)


@pytest.mark.parametrize(("n", "t"), [(3, 1), (5, 1), (5, 2)])
def test_short_shares_are_shares_and_any_t_of_them_hide_the_bit(n, t):
    bits = np.random.default_rng(0).random(4000) < 0.5
    dealt = short_shares.share(bits, n, [fresh_key() for _ in range(t)])
    words = {
        point: short_shares.expand(each, bits.shape) if isinstance(each, bytes) else each
        for point, each in dealt.items()
    }
    wide = {point: short_shares.widen(each) for point, each in words.items()}
    assert (field.to_integers(shamir.reconstruct(wide, t)) == bits).all()
    for colluders in combinations(words, t):
        # Flipping the bit keeps their shares, if the random values move by these amounts.
        moves = [
            short_shares.SCALE * math.prod(1 - Fraction(point, each) for each in colluders)
            for point in range(1, t + 1)
        ]
        assert all(move.denominator == 1 for move in moves)
        assert sum(map(abs, moves)) < 2 ** (short_shares.RANDOM_BITS - 50)
    for point in range(1, t + 1):
        ones = (words[point][:, None] >> np.arange(64) & 1).mean(axis=0)
        assert np.abs(ones[: short_shares.RANDOM_BITS] - 0.5).max() < 0.06  # 7.5 deviations
        assert not ones[short_shares.RANDOM_BITS :].any()
