"""Structures, EM and pooling in floats, against enumeration."""

import itertools

import numpy as np
import pytest

from spn.encoding import MISSING
from spn.learning.em import PATIENCE, Rows, Trainer, expected_counts
from spn.learning.local_em import FitLimits
from spn.learning.options import Options
from spn.learning.plan import Plan
from spn.learning.training import fit_site, pool
from spn.learning.weighting import structure_weights
from spn.model.circuit import Circuit, SumLayer
from spn.model.evaluation import log_density
from spn.model.rat_spn import RatShape, Structure, build_circuit
from tests.federation import binary_rows

SHAPES = [
    RatShape(repetitions=5),
    RatShape(depth=1, repetitions=2, inputs=3),
    RatShape(depth=2, repetitions=2, sums=3, inputs=2),
    RatShape(depth=6, repetitions=2, sums=2, inputs=2),
    RatShape(depth=3, sums=2),
]


def states(sizes):
    return np.array(list(itertools.product(*map(range, sizes))), np.int16)


def random_rows(sizes, count, seed):
    rng = np.random.default_rng(seed)
    latent = rng.random((count, 1))
    codes = ((latent + 0.4 * rng.random((count, len(sizes)))) / 1.4 * sizes).astype(np.int16)
    return np.where(rng.random(codes.shape) < 0.1, np.int16(MISSING), codes)


def trainer(circuit, smoothing=1.0, min_rows=1, checkpoint=lambda: None):
    uniform = 1 / np.repeat(circuit.sizes, circuit.sizes)
    return Trainer(circuit, uniform, smoothing, min_rows, checkpoint)


@pytest.mark.parametrize("method", ["stack", "average"])
@pytest.mark.parametrize("sizes", [(3,), (2, 4), (2, 1, 3), (2, 3, 2, 2, 3), (2,) * 7])
def test_a_mixed_forest_is_a_distribution_whose_marginals_are_sums(method, sizes):
    plan = Plan(sizes, 3, Options(method=method, forest=SHAPES, iterations=3))
    fits = [fit_site(plan, site, random_rows(sizes, 200, site), FitLimits(5)) for site in range(3)]
    parameters, everything = pool(plan, fits), states(sizes)
    joint = np.exp(log_density(plan.circuit, parameters, everything))
    assert joint.sum() == pytest.approx(1, abs=1e-9)
    partial = everything.copy()
    partial[:, 0] = MISSING
    summed = np.tile(joint.reshape(sizes[0], -1).sum(axis=0), sizes[0])
    np.testing.assert_allclose(np.exp(log_density(plan.circuit, parameters, partial)), summed)


def test_a_rat_spn_has_the_textbook_dimensions():
    circuit = build_circuit(
        [2] * 16, [Structure(RatShape(depth=3, repetitions=2, sums=4, inputs=5), 0)]
    )
    assert circuit.leaves == 2 * 8 * 5
    assert [layer.edge.shape for layer in circuit.layers] == [(25, 32), (16, 16), (32, 1)]


def test_the_papers_forest_has_24_weights_and_384_leaves():
    circuit = Plan((2,) * 16, 3, Options(method="average", components=24)).circuit
    assert (circuit.edges, circuit.scopes.sum(), circuit.edge_structure.max() + 1) == (24, 384, 3)


def test_splits_follow_the_seed_and_never_change_between_releases():
    def first_scope(seed):
        circuit = build_circuit([2] * 10, [Structure(RatShape(inputs=2), seed)])
        return np.flatnonzero(circuit.scopes[0]).tolist()

    assert first_scope(0) == [0, 2, 4, 6, 8]
    assert first_scope(1) != first_scope(0)


@pytest.mark.parametrize(
    ("scopes", "problem"),
    [
        ([[1, 0], [1, 1], [1, 0], [0, 1]], "decomposable"),
        ([[1, 0], [0, 1], [1, 0], [0, 0]], "complete"),
    ],
)
def test_invalid_circuits_are_caught(scopes, problem):
    layer = SumLayer(np.array([[1], [3]]), np.array([[2], [4]]), np.array([[0], [1]]))
    zeros = np.zeros(2, int)
    with pytest.raises(ValueError, match=problem):
        Circuit((2, 2), np.array(scopes, bool), np.zeros(4, int), (layer,), zeros, zeros).check()


@pytest.mark.parametrize(
    ("sizes", "shape"),
    [
        ([2] * 1000, RatShape(repetitions=4096)),
        ([2] * 4, RatShape(repetitions=2, inputs=64)),
        ([2] * 16, RatShape(depth=3, sums=64, inputs=64)),
    ],
)
def test_oversized_shapes_are_refused(sizes, shape):
    with pytest.raises(ValueError, match="the model"):
        build_circuit(sizes, [Structure(shape, 0)])


@pytest.mark.parametrize("shape", SHAPES)
def test_em_never_lowers_the_training_likelihood(shape):
    sizes = (2, 3, 4, 2, 3)
    circuit, codes = build_circuit(sizes, [Structure(shape, 1)]), random_rows(sizes, 2000, 0)
    em, rows = trainer(circuit, smoothing=1e-6), Rows(codes, circuit)
    parameters, scores = em.start_from_rows(codes, np.random.default_rng(0)), []
    for _ in range(15):
        parameters = em.step(rows, parameters)
        scores.append(log_density(circuit, parameters, codes).mean())
    assert np.diff(scores).min() > -1e-4
    assert scores[-1] >= scores[0]
    hard = expected_counts(rows, parameters, hard=True)
    assert hard.edges[circuit.root_edges].sum() == len(codes)
    assert np.array_equal(hard.edges, np.rint(hard.edges))


def test_stopping_rules():
    circuit, steps = build_circuit([2] * 6, [Structure(RatShape(), 0)]), []
    em, rows = (
        trainer(circuit, checkpoint=lambda: steps.append(1)),
        Rows(binary_rows(99, 6, 0), circuit),
    )
    start = em.start_at_random(99, np.random.default_rng(0))
    em.fit(start, rows, rows, 40, None)
    assert len(steps) == 40
    steps.clear()
    em.fit(start, rows, rows, 300, 1e-3)  # one component converges in its first step
    assert len(steps) == 1 + 1 + PATIENCE


def test_the_best_validation_step_is_kept_not_the_last():
    circuit = build_circuit([2] * 30, [Structure(RatShape(repetitions=20), 0)])
    noise = np.random.default_rng(0).integers(2, size=(300, 30)).astype(np.int16)
    em, train, valid = (
        trainer(circuit, 0.01),
        Rows(noise[:100], circuit),
        Rows(noise[100:], circuit),
    )
    parameters = start = em.start_from_rows(train.codes, np.random.default_rng(0))
    scores = [
        valid.log_densities(parameters := em.step(train, parameters)).mean() for _ in range(9)
    ]
    assert em.fit(start, train, valid, 9, None)[1].mean() == max(scores) > scores[-1]


@pytest.mark.parametrize(
    ("weighting", "expected"),
    [
        ("rank", [2, 3, 1]),
        ("uniform", [1, 1, 1]),
        ("inverse", [1 / 4, 1 / 2, 1 / 8]),
        ("inverse-square", [1 / 16, 1 / 4, 1 / 64]),
    ],
)
def test_weightings(weighting, expected):
    got = structure_weights(np.array([-4.0, -2.0, -8.0]), weighting)
    np.testing.assert_allclose(got, np.divide(expected, sum(expected)))


@pytest.mark.parametrize("method", ["stack", "average"])
def test_a_lacking_column_takes_the_other_sites_frequencies(method):
    tables = [binary_rows(400, 4, site) for site in range(3)]
    for table in tables:
        table[:, 0] = np.arange(400) < 20
        table[:, 1] = 1
    tables[2][5:, 0] = MISSING
    plan = Plan((2, 2, 3, 2), 3, Options(method=method, components=6))
    parameters = pool(plan, [fit_site(plan, site, table) for site, table in enumerate(tables)])
    asked = np.full((4, 4), MISSING, np.int16)
    asked[0, 0], asked[1, 1], asked[2, 2] = 1, 0, 2
    rare, never, unseen, empty = np.exp(log_density(plan.circuit, parameters, asked))
    assert rare == pytest.approx(0.05, abs=0.02)  # a uniform guess at one site would give 0.2
    assert 0 < never < 1e-3
    assert 0 < unseen < 1e-3
    assert empty == pytest.approx(1)


def test_no_component_describes_fewer_rows_than_the_floor():
    codes = np.zeros((400, 12), np.int16)
    codes[:5] = 1  # five unusual patients
    plan, unusual = Plan((2,) * 12, 1, Options(components=8)), codes[:1]

    def singled_out(floor):
        return log_density(
            plan.circuit, pool(plan, [fit_site(plan, 0, codes, FitLimits(floor))]), unusual
        )[0]

    assert singled_out(1) > -9
    assert singled_out(15) < -25
