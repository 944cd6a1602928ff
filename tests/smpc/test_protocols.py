"""Each protocol against exact integers or float64, at the edges of its range."""

import random
from functools import partial

import numpy as np
import pytest

from smpc.algebra import field
from smpc.algebra.field import P
from smpc.functions.division import DIVISOR_BITS, QUOTIENT_FRACTION_BITS, divide
from smpc.functions.exp import exp, unreduced_exp
from smpc.functions.log import log
from smpc.functions.logsumexp import MAX_TERMS, logsumexp
from smpc.in_process import run_parties
from smpc.limits import FRACTION_BITS, VALUE_BITS
from smpc.protocols.comparison import MAX_COMPARISON_BITS, coarse_maximum, less_than
from smpc.protocols.multiplication import matmul, mul, reduce_degree, reshare_with_noise
from smpc.protocols.opening import open_value
from smpc.protocols.truncation import truncate
from smpc.shares import Shared
from tests.smpc.harness import (
    compute,
    compute_floats,
    compute_integers,
    every_federation,
    integers,
)


def draws(seed, count, low, high):
    rng = random.Random(seed)
    return np.array([rng.randint(low, high) for _ in range(count)], dtype=object)


@pytest.mark.parametrize(("n", "t"), [(2, 1), (3, 0), (4, 2), (33, 1)])
def test_impossible_federations_are_refused(n, t):
    with pytest.raises(ValueError, match="sites"):
        run_parties(n, t, None)


@every_federation
@pytest.mark.parametrize("size", [1, 5000])
def test_opening_a_product(n, t, size):
    a, b = draws(1, size, 0, P - 1), draws(2, size, 0, P - 1)

    async def protocol(session, x, y):
        return Shared(await open_value(session, x * y))

    assert np.array_equal(compute_integers(n, t, protocol, a, b) % P, a * b % P)


@every_federation
def test_multiplication_and_matrix_products_are_exact(n, t):
    a = np.append(draws(3, 21, 0, P - 1), [0, 1, P - 1])
    b = np.append(draws(4, 21, 0, P - 1), [P - 1] * 3)
    assert np.array_equal(compute_integers(n, t, mul, a, b) % P, a * b % P)
    a, b = a.reshape(4, 6), b.reshape(6, 4)
    assert np.array_equal(compute_integers(n, t, matmul, a, b) % P, a @ b % P)


@pytest.mark.parametrize(("n", "t"), [(7, 3), (8, 3), (12, 5)])
def test_large_products_are_exact_and_cost_under_three_elements_a_value(n, t):
    a, b = draws(3, 9001, 0, P - 1), draws(4, 9001, 0, P - 1)
    sent = []

    async def protocol(session, x, y):
        result = await mul(session, x, y)
        sent.append(session.channel.bytes_sent)
        return result

    assert np.array_equal(compute_integers(n, t, protocol, a, b) % P, a * b % P)
    assert max(sent) < 3 * 16 * len(a)


@pytest.mark.parametrize(("n", "t"), [(7, 3), (12, 5)])
def test_a_maximum_over_many_bits_is_within_one(n, t):
    x = np.random.default_rng(7).uniform(-1021, 1, (4, 20_001))
    got = compute_floats(n, t, partial(coarse_maximum, lowest=-1021), x)
    assert np.abs(got - x.max(axis=0)).max() <= 1


@every_federation
@pytest.mark.parametrize("bits", [1, 32, 64, VALUE_BITS])
def test_truncation_is_close_and_unbiased(n, t, bits):
    limit = 2**VALUE_BITS - 1
    x = np.append(draws(bits, 6000, -limit, limit), [0, 1, -1, limit, -limit])
    got = compute_integers(n, t, partial(truncate, bits=bits), x)
    errors = ((got * 2**bits - x) / 2**bits).astype(float)
    assert np.abs(errors).max() < t / 2 + 1
    assert abs(errors.mean()) < 0.07 + 2.0**-bits  # seven standard errors at t = 5


@every_federation
def test_newton_division(n, t):
    top = 2**DIVISOR_BITS
    b = np.append(draws(5, 20, 1, top), [1, 1, 2, 3, 1000, top - 1, top, top])
    a = np.append(b[:20] // 3 + 1, [1, top, 1, 2, 999, 1, 1, top])
    got = compute_integers(n, t, divide, a, b) / 2**QUOTIENT_FRACTION_BITS
    np.testing.assert_allclose(got.astype(float), (a / b).astype(float), rtol=(t + 2) * 2.0**-23)


@every_federation
@pytest.mark.parametrize("bits", [1, 13, MAX_COMPARISON_BITS])
def test_comparison_is_exact(n, t, bits):
    limit = 2**bits - 1
    gaps = np.append(draws(bits, 100, -limit, limit), [0, 1, -1, limit, -limit] * 40)
    b = draws(6, len(gaps), -(2**100), 2**100)
    got = compute_integers(n, t, partial(less_than, bits=bits), b + gaps, b)
    assert np.array_equal(got, gaps < 0)


@every_federation
@pytest.mark.parametrize("shape", [(1, 3), (2, 9), (23, 50), (40, 300)])
def test_coarse_maximum_is_within_one(n, t, shape):
    x = np.random.default_rng(7).uniform(-1021, 1, shape)
    x[:, 0], x[:, 1], x[-1, 2] = -1021, 1, 1
    got = compute_floats(n, t, partial(coarse_maximum, lowest=-1021), x)
    assert np.abs(got - x.max(axis=0)).max() <= 1


@every_federation
def test_exp(n, t):
    x = np.concatenate([np.linspace(-30, 1, 500), np.linspace(-16382, -30, 300), [0, -88.03]])
    got = compute_floats(n, t, partial(exp, lowest=-16382), x)
    np.testing.assert_allclose(got, np.exp(x), rtol=0, atol=1e-7)


@every_federation
@pytest.mark.parametrize(
    ("low", "high", "bits"), [(0, 28, 0), (-40, 10, 69), (-1, 0, 32), (-8, 14, 111), (0, 1, 79)]
)
def test_log(n, t, low, high, bits):
    powers = [2**e for e in range(low + bits, high + bits + 1)]
    near = [max(powers[0], min(powers[-1], p + d)) for p in powers for d in (-1, 0, 1, -p // 70)]
    spread = [round(2**e) for e in np.random.default_rng(8).uniform(low + bits, high + bits, 200)]
    protocol = partial(log, low=low, high=high, fraction_bits=bits)
    got = field.to_floats(compute(n, t, protocol, integers(near + spread)), FRACTION_BITS)
    expected = np.log(np.array(near + spread, float) / 2.0**bits)
    np.testing.assert_allclose(got, expected, rtol=0, atol=3e-7)


@every_federation
def test_noise_is_small_centred_and_added_by_every_leader(n, t):
    x = draws(9, 4000, -(2**60), 2**60)
    noise = (compute_integers(n, t, partial(reshare_with_noise, bits=11), x) - x).astype(float)
    assert np.abs(noise).max() <= (t + 1) * 2**12
    assert noise.std() == pytest.approx(2**11 * np.sqrt((t + 1) / 3), rel=0.08)
    assert abs(noise.mean()) < noise.std() / 9


def test_logsumexp_leaves_no_grid_that_would_show_its_maximum():
    """On a grid, these results would fall into a few bunches."""
    x = np.full((300, 2000), -40.0)
    x[0] = -9.3 + np.arange(2000) * 2.0**-FRACTION_BITS
    got = compute_floats(3, 1, partial(logsumexp, lowest=-100), x)
    assert np.diff(np.sort(got)).max() < 30 * 2.0**-FRACTION_BITS


@pytest.mark.parametrize("terms", [300, MAX_TERMS])
def test_exp_keeps_its_precision_with_the_most_parties(terms):
    x, count_bits = np.linspace(-1, 1, 100), (terms - 1).bit_length()
    scale = []

    async def protocol(session, shares):
        wide, bits = await unreduced_exp(session, shares, -100, 22 + count_bits, count_bits + 2)
        scale.append(bits)
        return await reduce_degree(session, wide)

    got = compute(31, 15, protocol, field.from_floats(x, FRACTION_BITS))
    np.testing.assert_allclose(field.to_floats(got, scale[0]), np.exp(x), rtol=2e-6)


@every_federation
@pytest.mark.parametrize("terms", [1, 2, 100, MAX_TERMS])
def test_logsumexp(n, t, terms):
    rng = np.random.default_rng(terms)
    x = rng.uniform(-20_000, 0, (terms, 8))
    x[:, 0], x[:, 1] = -20_000, 1
    x[:, 2] = rng.uniform(-1030, -1000, terms)
    x[:, 3:6] = -np.log(terms) - np.array([13, 16, 18])  # many terms near the cut-off
    x[0, 3:6] = 0
    got = compute_floats(n, t, partial(logsumexp, lowest=-20_000), x)
    np.testing.assert_allclose(got, np.logaddexp.reduce(x, axis=0), rtol=0, atol=2e-6)
