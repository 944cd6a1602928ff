"""The functions that training uses for their few rounds, against float64."""

from dataclasses import replace

import numpy as np
import pytest

from smpc.algebra import field
from smpc.functions.clipping import BLUR, clip
from smpc.functions.division import reciprocal_within
from smpc.functions.exp_truncated import LEAST_EXP, exp_negative, exp_within
from smpc.functions.group_exponentials import Levels, group_exponentials
from smpc.functions.linear_solve import MOST_INVERTED, SYSTEM_BITS, solve
from smpc.functions.logaddexp import group_logsumexps, log1p, logaddexp
from smpc.functions.rough_log import rough_log
from smpc.limits import FRACTION_BITS
from smpc.protocol_version import ProtocolVersion
from smpc.protocols.rotation import rotated
from smpc.protocols.share_conversion import additive_shares_mod_period
from smpc.protocols.truncation import mul_fixed, truncate
from smpc.shares import Shared
from tests.smpc.harness import compute, compute_floats

federations = pytest.mark.parametrize(("n", "t"), [(3, 1), (4, 1), (5, 2), (7, 3)])


def floats(n, t, function, inputs, *arguments):
    def protocol(session, *shared):
        session = rotated(replace(session, protocol=ProtocolVersion.V3).in_few_rounds(), 2)
        return function(session, *shared, *arguments)

    return compute_floats(n, t, protocol, *inputs)


@federations
def test_logaddexp_is_right_at_a_tie_at_the_cutoff_and_at_its_bound(n, t):
    near = np.linspace(-0.2, 0.2, 41)
    d = np.r_[near, near - 16, near + 16, np.linspace(-30, 30, 121), -4000, 4000]
    b = np.full(len(d), -1e5)
    error = floats(n, t, logaddexp, [b + d, b], 4000) - np.logaddexp(b + d, b)
    assert np.all(np.abs(error) < t * (3e-7 + 1e-8 * np.abs(d)))


def test_groups_of_any_sizes_are_summed_apart():
    sizes = [1, 5, 2, 1, 8, 3]
    x = np.random.default_rng(0).normal(0, 5, (sum(sizes), 2, 3))
    expected = np.logaddexp.reduceat(x, np.cumsum([0, *sizes[:-1]]))
    assert floats(3, 1, group_logsumexps, [x], sizes, 100) == pytest.approx(expected, abs=2e-6)


@federations
def test_truncated_exponentials_over_their_whole_ranges(n, t):
    x = np.linspace(-19, 7, 200)
    expected = pytest.approx(np.exp(x), rel=4e-6 * t, abs=1e-9)
    assert floats(n, t, exp_within, [x], -19, 7) == expected
    x = np.r_[np.linspace(-25, 1, 200), -5000]
    got = floats(n, t, exp_negative, [x], -5000)
    assert got == pytest.approx(np.exp(x) + LEAST_EXP, rel=2e-6 * t, abs=7e-9)
    assert got.min() > 0


def test_clipping_reciprocals_and_logarithms_near_one():
    x, low, high = np.r_[np.linspace(-3, 3, 61), -997, 998], Shared.fixed(-1), Shared.fixed(2)
    assert floats(3, 1, clip, [x], low, high, 1000) == pytest.approx(x.clip(-1, 2), abs=BLUR)
    assert floats(3, 1, clip, [x], None, high, 1000) == pytest.approx(x.clip(None, 2), abs=BLUR)
    for limits in ((0.003, 0.26), (0.25, 8), (0.3, 128)):
        x = np.geomspace(*limits, 50)
        assert floats(3, 1, reciprocal_within, [x], *limits) == pytest.approx(1 / x, rel=2e-5)
    x = np.linspace(-0.52, 0.52, 50)
    assert floats(3, 1, log1p, [x]) == pytest.approx(np.log1p(x), abs=5e-6)


@pytest.mark.parametrize(
    ("size", "rows"), [(2, 1), (40, 1e3), (40, 1e9), (MOST_INVERTED // 2 + 10, 1e5)]
)
def test_an_inverted_system_is_solved_at_any_scale_with_nearly_equal_columns(size, rows):
    rng = np.random.default_rng(size)
    design = (rng.normal(size=(400, 1)) + 0.2 * rng.normal(size=(400, size))) / 20
    design *= np.geomspace(1, 0.01, size)
    a, wanted = rows * design.T @ design + np.eye(size), np.arange(size) != 1
    x = rng.uniform(-20, 20, size) * wanted

    def protocol(session, *shared):
        return solve(replace(session, protocol=ProtocolVersion.V3), *shared)

    given = [field.from_floats(part, SYSTEM_BITS) for part in (a, a @ x)]
    got = field.to_floats(
        compute(3, 1, protocol, *given, field.from_integers(wanted)), FRACTION_BITS
    )
    assert got == pytest.approx(x, abs=1e-3)
    assert got[1] == 0


@federations
def test_the_rough_logarithm_at_and_beside_every_power_of_two(n, t):
    x = np.outer(2.0 ** np.arange(-16, 28), [0.99, 1, 1.01, 1.3, 1.7, 1.9])
    got = floats(n, t, rough_log, [x], -17, 28, FRACTION_BITS)
    assert got == pytest.approx(np.log(x), abs=2e-4 + t * 4e-5)


@federations
@pytest.mark.parametrize("lowest", [-60, -19_000])
def test_a_softmax_within_groups_from_equal_terms_to_the_ends_of_the_range(n, t, lowest):
    widths, rng = [43, 1, 6], np.random.default_rng(0)
    starts, groups = np.cumsum([0, *widths[:-1]]), np.repeat(range(3), widths)
    spreads = np.resize([0, 1, 5, 1000], 24)
    x = np.linspace(lowest, 1, 24) + spreads * rng.normal(size=(sum(widths), 24))
    x, levels = x.clip(lowest, 1), Levels(widths, lowest, t)

    async def softmax(session, shared):
        angles = additive_shares_mod_period(session, shared, levels.period)
        own = await group_exponentials(session, angles, levels)
        terms = await truncate(session, own.terms, levels.fraction_bits - FRACTION_BITS)
        parts = await mul_fixed(session, terms, (await own.inverse_sums(session))[groups])
        return Shared.concatenate([own.log_sums + await own.log_scales(session), parts])

    got, log_sums = floats(n, t, softmax, [x]), np.logaddexp.reduceat(x, starts)
    assert got[:3] == pytest.approx(log_sums, abs=3e-3)
    assert got[3:] == pytest.approx(np.exp(x - log_sums[groups]), abs=3e-3)
