"""Small queries and samples on shares, against floats, over the in-memory channel."""

import math
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from scipy import stats

from smpc.algebra import field, shamir
from smpc.functions import exact_sum_exp
from smpc.functions.logsumexp import logsumexp
from smpc.in_process import run_parties
from smpc.limits import FRACTION_BITS
from smpc.protocol_version import ProtocolVersion
from smpc.protocols.opening import open_sum
from smpc.shares import Shared
from spn.encoding import MISSING, one_hot
from spn.learning.options import Options
from spn.learning.plan import Plan
from spn.learning.training import fit_site, pool
from spn.limits import LOG_FLOOR
from spn.model.circuit import Parameters
from spn.model.evaluation import log_density
from spn.model.rat_spn import RatShape, Structure, build_circuit
from spn.model.sampling import within_bins
from spn.schema import Column
from spn.secure.model.batching import wide_format
from spn.secure.model.evaluation import SharedParameters
from spn.secure.model.query import (
    answer_compact_query,
    answer_query,
    answer_sample,
    answer_small_query,
)
from tests.federation import assert_close
from tests.smpc.harness import compute, every_federation
from tests.spn.test_model import SHAPES, random_rows

SIZES = (2, 3, 1, 4)


def mixture(sizes, components):
    rng = np.random.default_rng(components)
    leaves = np.hstack([rng.dirichlet([0.7] * size, components) for size in sizes])
    parameters = Parameters(np.log(leaves), np.log(rng.dirichlet([2] * components)))
    return build_circuit(sizes, [Structure(RatShape(repetitions=components), 0)]), parameters


def asked(n, t, protocol, circuit, parameters, codes, *more):
    """Every party's answer, the rounds after the keys, and the most bytes sent."""
    secrets = [
        field.from_floats(p, FRACTION_BITS) for p in (parameters.log_leaves, parameters.log_weights)
    ]
    secrets.append(field.from_integers(one_hot(np.array(codes, np.int16), circuit.sizes, int)))
    dealt = [shamir.share(secret, range(1, n + 1), t) for secret in secrets]

    async def program(session):
        leaves, weights, rows = (Shared(shares[session.me + 1]) for shares in dealt)
        session = replace(session, protocol=ProtocolVersion.V3)
        answer = await protocol(session, circuit, SharedParameters(leaves, weights), rows, *more)
        return answer, session.channel.rounds, session.channel.bytes_sent

    answers, rounds, sent = zip(*run_parties(n, t, program), strict=True)
    return answers, max(rounds), max(sent)


def small(n, t, circuit, parameters, codes):
    answers, *cost = asked(n, t, answer_small_query, circuit, parameters, codes)
    return wide_format(circuit, t).logarithms(answers, len(codes)), *cost


def drawn(n, t, circuit, parameters, evidence, count):
    answers, *cost = asked(n, t, answer_sample, circuit, parameters, [evidence], count)
    cells = shamir.reconstruct({i: a.require_degree_t() for i, a in enumerate(answers, 1)}, t)
    return field.to_integers(cells).T.astype(int), *cost


@every_federation
@pytest.mark.parametrize("options", [{"components": 12}, {"forest": SHAPES[1:4]}], ids=str)
def test_a_small_query_answers_as_in_floats(n, t, options):
    plan = Plan(SIZES, 3, Options(iterations=2, **options))
    model = pool(plan, [fit_site(plan, site, random_rows(SIZES, 90, site)) for site in range(3)])
    rows = np.concatenate([random_rows(SIZES, 4, 9), np.full((1, 4), MISSING, np.int16)])
    got, *_ = small(n, t, plan.circuit, model, rows)
    assert_close(got, log_density(plan.circuit, model, rows), 1e-5)


def test_the_exact_sum_does_not_wrap_at_either_end_of_its_range():
    circuit = build_circuit([2] * 1000, [Structure(RatShape(repetitions=3), 0)])
    rows = np.array([[1] * 1000, [0] * 1000], np.int16)
    for weight in (3.0 * LOG_FLOOR, -math.log(3)):
        model = Parameters(np.tile([0.0, LOG_FLOOR], (3, 1000)), np.full(3, weight))
        assert_close(small(3, 1, circuit, model, rows)[0], log_density(circuit, model, rows), 1e-5)


@pytest.mark.parametrize(("n", "t", "kilobytes", "rounds"), [(3, 1, 100, 8), (5, 2, 360, 9)])
def test_the_cost_of_one_patients_density_and_risk(n, t, kilobytes, rounds):
    circuit, model = mixture([2] * 100, 100)
    _, taken, sent = small(n, t, circuit, model, random_rows(circuit.sizes, 2, 0))
    assert taken <= rounds
    assert sent <= 1000 * kilobytes


def compact(n, t, circuit, parameters, codes, blocks=1):
    answers, *cost = asked(n, t, answer_compact_query, circuit, parameters, codes, blocks)
    shares = {point: each.require_degree_t() for point, each in enumerate(answers, 1)}
    whole, part = np.divmod(field.to_floats(shamir.reconstruct(shares, t), FRACTION_BITS), 1)
    return whole * math.log(2) + np.log1p(part), *cost


@pytest.mark.parametrize(
    ("n", "t", "rows", "kilobytes", "rounds"),
    [
        (3, 1, 1000, 3.9, 46),
        (5, 2, 400, 18.5, 55),
        pytest.param(11, 5, 500, 59.7, 96, marks=pytest.mark.slow),
    ],
)
def test_the_cost_of_a_compact_batch(n, t, rows, kilobytes, rounds):
    circuit, model = mixture([2] * 100, 100)
    codes = random_rows(circuit.sizes, rows, 0)
    got, taken, sent = compact(n, t, circuit, model, codes)
    assert_close(got, log_density(circuit, model, codes), 2e-5)
    assert taken <= rounds
    assert sent <= 1000 * kilobytes * rows


@pytest.mark.parametrize(("n", "t"), [(4, 1), (5, 2)])
@pytest.mark.parametrize("rows", [4, 5], ids=["plain", "in lanes"])
def test_a_compact_answer_for_each_block(n, t, rows):
    (circuit, model), codes = mixture(SIZES, 10), random_rows(SIZES, rows, 1)
    terms = one_hot(codes, SIZES, float) @ model.log_leaves.T + model.log_weights
    expected = np.logaddexp.reduce(terms.T.reshape(2, 5, rows), axis=1)
    assert_close(compact(n, t, circuit, model, codes, 2)[0], expected.ravel(), 1e-5)


def test_lanes_do_not_wrap_at_either_end_of_their_range():
    circuit = build_circuit([2] * 1000, [Structure(RatShape(repetitions=3), 0)])
    rows = np.array([[1] * 1000, [0] * 1000] * 500, np.int16)
    leaves = np.tile([0.0, LOG_FLOOR], (3, 1000))
    model = Parameters(leaves, np.array([3.0 * LOG_FLOOR, -1, -0.5]))
    assert_close(compact(3, 1, circuit, model, rows)[0], log_density(circuit, model, rows), 1e-5)


@pytest.mark.parametrize("filled", [True, False])
def test_the_bits_of_a_small_querys_answer_below_its_noise_are_random(monkeypatch, filled):
    """Without the fill, one gcd of two answers to the same sum would give all of its bits."""
    circuit, model = mixture(SIZES, 3)
    form, draw, own = (
        wide_format(circuit, 1),
        exact_sum_exp._own_randomness,
        exact_sum_exp._own_factors,
    )
    monkeypatch.setattr(
        exact_sum_exp, "_own_randomness", lambda *a: draw(*a) * np.array([[1], [1], [int(filled)]])
    )
    monkeypatch.setattr(exact_sum_exp, "_own_factors", lambda *a: own(*a)[:, [0] * 600])
    answers, *_ = asked(3, 1, answer_small_query, circuit, model, [[0] * 4] * 600)
    shares = {i: form.answers.decode(data, (600,)) for i, data in enumerate(answers, 1)}
    seen = list(map(int, shamir.reconstruct(shares, 1, form.answers)))
    assert (math.gcd(*seen) == 1) == filled
    width = min(seen).bit_length() - 40 if filled else 0
    for place in range(0, width, 7):  # at most a hundred checks, which each fail once in 10^9
        assert abs(sum(each >> place & 1 for each in seen) - 300) < 76
    assert 1e-7 < np.std([each / seen[0] for each in seen]) < 1e-6


@pytest.mark.parametrize(("n", "t"), [(3, 1), (5, 2), (7, 3)])
@pytest.mark.parametrize("evidence", [[-1, -1, -1, -1], [-1, 2, -1, -1]], ids=["free", "given"])
def test_draws_follow_the_model(n, t, evidence):
    (circuit, model), count = mixture(SIZES, 5), 6001
    codes, *_ = drawn(n, t, circuit, model, evidence, count)
    given = np.array(evidence) != MISSING
    assert not codes[:, given].any()  # a second draw of a given cell would tell of the component
    rows = [r for r in product(*map(range, SIZES)) if not given.any() or r[1] == evidence[1]]
    chances = np.exp(log_density(circuit, model, np.array(rows, np.int16)))
    seen = [int((np.where(given, evidence, codes) == row).all(axis=1).sum()) for row in rows]
    assert sum(seen) == count
    for times, chance in zip(seen, chances / chances.sum(), strict=True):
        assert stats.binomtest(times, count, chance).pvalue > 1e-9


@pytest.mark.parametrize("components", [24, 300])
def test_a_drawn_row_of_the_heart_datas_shape_costs_under_four_queries(components):
    sizes = (5, 2, 4, 4, 4, 2, 3, 4, 2, 4, 3, 4, 3, 2)
    circuit, model = mixture(sizes, components)
    codes, rounds, sent = drawn(3, 1, circuit, model, [MISSING] * 14, 400)
    *_, query = asked(3, 1, answer_query, circuit, model, codes)
    assert ((codes >= 0) & (codes < sizes)).all()
    assert rounds <= 110
    assert sent < 4 * query


@pytest.mark.parametrize(
    "field_",
    [
        {"type": "number", "bins": [0.7]},
        {"type": "number", "bins": [-1.5, 0, 0.3], "constraints": {"exclusiveMaximum": 0.4}},
        {"type": "integer", "bins": [45, 55.5, 65], "constraints": {"minimum": 40, "maximum": 66}},
    ],
)
def test_a_drawn_number_lies_in_its_bin_and_its_range(field_):
    column = Column.model_validate({"name": "x", **field_})
    codes = np.arange(9000) % len(column.values)
    numbers = within_bins(column, codes, np.random.default_rng(0))
    assert (np.searchsorted(column.bins, numbers, "right") == codes).all()
    assert not column.constraints or all(map(column.constraints.allow, numbers))
    assert len(set(numbers)) > 20


@pytest.mark.parametrize("cut", [0, 1], ids=["whole", "one bit short"])
def test_the_sum_that_a_small_query_opens_is_masked(monkeypatch, cut):
    """Party 0 colludes, so its mask counts as zero."""
    (circuit, model), opened, draw = mixture(SIZES, 3), [], exact_sum_exp._own_randomness

    async def recording(*arguments, **options):
        opened.append(await open_sum(*arguments, **options))
        return opened[-1]

    def own(session, *rest):
        mask, *others = draw(session, *rest)
        return np.stack([mask * session.me >> cut, *others])

    monkeypatch.setattr(exact_sum_exp, "open_sum", recording)
    monkeypatch.setattr(exact_sum_exp, "_own_randomness", own)
    small(3, 1, circuit, model, [[MISSING] * 4] * 600)
    form = wide_format(circuit, 1)
    assert form.mask_bits >= form.fraction_bits + 41
    fractions = [int(value) / 2**form.mask_bits for value in opened[0]]
    assert (stats.kstest(fractions, "uniform").pvalue > 1e-9) == (not cut)


@pytest.mark.parametrize(("n", "t", "terms"), [(3, 1, 4096), (7, 3, 4096), (13, 6, 9), (31, 15, 2)])
def test_the_shifted_logsumexp_keeps_its_precision_for_any_spread(n, t, terms):
    spreads = np.array([0, 0.5, 3, 12, 20, 23, 26, 29, 90, 2000])
    x = -np.random.default_rng(0).random((terms, 10)) * spreads - spreads[::-1]

    async def protocol(session, shared):
        return await logsumexp(replace(session, protocol=ProtocolVersion.V3), shared, -2100)

    got = compute(n, t, protocol, field.from_floats(x, FRACTION_BITS))
    assert_close(field.to_floats(got, FRACTION_BITS), np.logaddexp.reduce(x), 1e-5)


def test_a_model_of_one_component_and_one_value_can_be_drawn_from():
    assert drawn(3, 1, *mixture((1,), 1), [MISSING], 3)[0].tolist() == [[0]] * 3
