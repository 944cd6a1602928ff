"""Pooling and evaluation on shares against floats, over the in-memory channel."""

from dataclasses import replace

import numpy as np
import pytest

from smpc.algebra import field, shamir
from smpc.in_process import run_parties
from smpc.limits import FRACTION_BITS
from smpc.protocol_version import ProtocolVersion
from smpc.protocols import opening, truncation
from smpc.shares import Shared
from spn.encoding import MISSING, one_hot
from spn.learning.local_em import FitLimits
from spn.learning.options import Options
from spn.learning.plan import Plan
from spn.learning.training import fit_site, pool
from spn.limits import LOG_FLOOR
from spn.model.circuit import Parameters
from spn.model.evaluation import log_density
from spn.model.rat_spn import RatShape, Structure, build_circuit
from spn.secure.model.evaluation import SharedParameters
from spn.secure.model.query import BadQueryError, answer_query, check_indicators
from tests.federation import assert_close
from tests.smpc.harness import compute, every_federation
from tests.spn import on_shares
from tests.spn.test_model import SHAPES, random_rows

SIZES = (2, 3, 2, 4, 2)


def private_log_density(n, t, circuit, parameters, codes, costs=None, protocol=ProtocolVersion.V1):
    async def program(session, leaves, weights, indicators):
        session = replace(session, protocol=protocol)
        answer = await answer_query(session, circuit, SharedParameters(leaves, weights), indicators)
        if costs is not None:
            costs.append((session.channel.rounds, session.channel.bytes_sent))
        return answer

    inputs = [
        field.from_floats(p, FRACTION_BITS) for p in (parameters.log_leaves, parameters.log_weights)
    ]
    indicators = field.from_integers(one_hot(codes, circuit.sizes, np.int64))
    return field.to_floats(compute(n, t, program, *inputs, indicators), FRACTION_BITS)


@every_federation
@pytest.mark.parametrize("method", ["stack", "average"])
def test_deep_forests_pool_and_answer_as_in_floats(n, t, method):
    plan = Plan(SIZES, n, Options(method=method, forest=SHAPES[1:4], iterations=2))
    tables = [random_rows(SIZES, 60 + 70 * site, site) for site in range(n)]
    tables[0][:, 1] = MISSING
    for table in tables:
        table[:, 4] = MISSING
    fits = [fit_site(plan, site, table, FitLimits(5)) for site, table in enumerate(tables)]
    expected, (got, *_) = pool(plan, fits), on_shares.train(plan, fits, t)
    for part in ("log_leaves", "log_weights"):
        values = getattr(expected, part)
        assert_close(getattr(got, part), values, 1e-5)
    rows = np.concatenate([random_rows(SIZES, 3, 99), np.full((1, 5), MISSING, np.int16)])
    for protocol in ProtocolVersion:
        got = private_log_density(n, t, plan.circuit, expected, rows, protocol=protocol)
        assert_close(got, log_density(plan.circuit, expected, rows), 1e-5)


@pytest.mark.parametrize("shape", [RatShape(repetitions=3), RatShape(depth=5, sums=2, inputs=2)])
def test_the_least_likely_row_that_a_shape_allows_does_not_overflow(shape, monkeypatch):
    largest = []

    async def watched(session, x, plus):
        unmasked = field.to_integers(await opening.open_value(session, x)) - 2**85
        largest.append(np.abs(unmasked).max())
        return await opening.open_value(session, x, plus)

    monkeypatch.setattr(truncation, "open_value", watched)
    circuit = build_circuit([2] * 1000, [Structure(shape, 0)])
    weights = np.where(circuit.is_root_edge, 3.0, 1.0) * LOG_FLOOR
    parameters = Parameters(np.tile([0.0, LOG_FLOOR], 1000) * circuit.value_scopes, weights)
    rows = np.array([[1] * 1000, [0] * 1000], np.int16)
    expected = log_density(circuit, parameters, rows)
    assert expected[0] < -21_000
    assert_close(private_log_density(3, 1, circuit, parameters, rows), expected)
    assert_close(
        private_log_density(3, 1, circuit, parameters, rows, protocol=ProtocolVersion.V3), expected
    )
    assert 2**60 < max(largest) < 2**80  # what the masks are sized for


@pytest.mark.parametrize(
    ("n", "t", "protocol", "kilobytes", "rounds"),
    [
        (3, 1, ProtocolVersion.V1, 11.2, 64),
        (5, 2, ProtocolVersion.V1, 36, 80),
        (11, 5, ProtocolVersion.V1, 161, 126),
        (3, 1, ProtocolVersion.V3, 5.6, 67),
        (5, 2, ProtocolVersion.V3, 25, 83),
        (11, 5, ProtocolVersion.V3, 102, 147),
    ],
)
def test_the_cost_of_a_batch_of_the_benchmark_workload(n, t, protocol, kilobytes, rounds):
    circuit = build_circuit([2] * 100, [Structure(RatShape(repetitions=100), 0)])
    parameters = Parameters(np.full((100, 200), np.log(0.5)), np.full(100, np.log(0.01)))
    rows, costs = random_rows(circuit.sizes, 400, 0), []
    got = private_log_density(n, t, circuit, parameters, rows, costs, protocol)
    assert_close(got, log_density(circuit, parameters, rows), 1e-5)
    assert max(taken for taken, _ in costs) <= rounds
    assert max(sent for _, sent in costs) <= 400 * 1000 * kilobytes


def test_the_holdout_score_is_the_size_weighted_mean():
    plan = Plan(SIZES, 3, Options(components=3, holdout=0.25, iterations=2))
    counts = (40, 400, 4000)
    fits = [fit_site(plan, site, random_rows(SIZES, n, site)) for site, n in enumerate(counts)]
    assert [len(site.holdout.held_out) for site in fits] == [15, 100, 512]
    means = [log_density(plan.circuit, pool(plan, fits), f.holdout.held_out).mean() for f in fits]
    _, opened, _ = on_shares.train(plan, fits, 1)
    assert_close(opened, np.average(means, weights=(15, 100, 1000)), 2e-4)


@every_federation
@pytest.mark.parametrize(
    ("cell", "problem"),
    [
        ([1, 1, 0], "one-hot"),
        ([2, -1, 0], "one-hot"),
        ([0, 2**40, 0], "one-hot"),
        (None, "inconsistent"),
    ],
)
def test_every_party_refuses_a_bad_query(n, t, cell, problem):
    secret = field.from_integers([[0, 1, 0, 0, 0], [1, 0, *(cell or [0, 0, 1])]])
    shares = shamir.share(secret, range(1, n + 1), t)
    if cell is None:
        shares[n] = field.add(shares[n], field.from_integers(np.eye(2, 5, dtype=int)))

    async def program(session):
        with pytest.raises(BadQueryError, match=problem):
            await check_indicators(session, (2, 3), Shared(shares[session.me + 1]), None)
        return True

    assert run_parties(n, t, program) == [True] * n
