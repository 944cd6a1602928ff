"""Private answers through the SDK, the gateway and real processes, against float64."""

import itertools

import numpy as np
import pytest

from benchmarks import datasets
from benchmarks.quality import Case, score
from tests.federation import (
    Federation,
    assert_close,
    binary_rows,
    real_data,
    small_sites,
    write_sites,
)

pytestmark = pytest.mark.slow

STATES = np.array(list(itertools.product([0, 1], repeat=8)))
DEEP = [{"depth": 3, "repetitions": 2, "sums": 2, "inputs": 2}, {"depth": 1, "inputs": 3}]


@pytest.fixture(scope="module")
def public(tmp_path_factory):
    """Three sites that each offer all five public data sets."""
    real_data("debd")
    path = tmp_path_factory.mktemp("public")
    federation = Federation(path, small_sites(path))
    for name in datasets.NAMES:
        (path / name).mkdir()
        tables = datasets.deal(name, 3, "iid", 0)
        fields = [{"name": f"x{i + 1}", "type": "boolean"} for i in range(tables[0].shape[1])]
        (schema := path / name / "schema.yaml").write_text(str({"fields": fields}))
        for party, file in zip(federation.parties, write_sites(path / name, tables), strict=True):
            with federation.settings(party) as config:
                config["datasets"][name] = {"schema": str(schema), "file": str(file)}
    with federation:
        yield federation


@pytest.mark.parametrize("name", datasets.NAMES)
def test_public_data_matches_float64(public, name):
    public.client.train(name, dataset=name, components=45, iterations=8)
    valid = datasets.load(name, "valid")
    rows = np.concatenate([valid, 1 - valid[:20]])
    assert_close(public.client.model(name).log_density(rows), public.reference(f"{name}@1")(rows))


@pytest.mark.parametrize(
    ("method", "components", "floor"), [("stack", 300, -6.02), ("average", 24, -7.5)]
)
def test_nltcs_quality_and_that_the_float_path_equals_it(public, method, components, floor):
    job = public.client.train(method, dataset="nltcs", method=method, components=components)
    private = public.client.model(method).log_density(datasets.load("nltcs", "valid")).mean()
    assert private >= floor
    assert_close(private, score(Case("nltcs", 3, "iid", 0, method, components))["score"], 1e-3)
    stages = {stage.name: stage.traffic for stage in job.stages}
    model_check = stages["store"]
    assert job.traffic.bytes_per_party - model_check.bytes_per_party <= 2_000_000
    assert job.traffic.rounds - model_check.rounds <= 100
    assert model_check.rounds <= 35 and model_check.bytes_per_party <= 2_200_000


@pytest.mark.parametrize("method", ["stack", "average"])
@pytest.mark.parametrize("shape", [{"components": 25}, {"forest": DEEP}], ids=["flat", "deep"])
def test_densities_over_all_states_sum_to_one(small, method, shape):
    job = small.client.train("whole", method=method, weighting="inverse", tolerance=0.01, **shape)
    got = small.client.model("whole").log_density(STATES)
    assert_close(np.exp(got).sum(), 1)
    assert_close(got, small.reference(f"whole@{job.version}")(STATES))


def test_very_unlikely_rows_and_the_cost_of_the_benchmark_workload(tmp_path):
    tables = [binary_rows(2000, 100, site) * (np.arange(100) < 5) for site in range(3)]
    with Federation(tmp_path, write_sites(tmp_path, tables)) as federation:
        federation.client.train("m", components=100, iterations=5)
        rows = np.random.default_rng(0).random((1000, 100)) < np.linspace(0, 1.1, 1000)[:, None]
        expected, model = federation.reference("m@1")(rows), federation.client.model("m")
        assert expected.min() < -1000
        assert_close(model.log_density(rows), expected)
        assert model.traffic.bytes_per_party <= 1000 * 11_500
        require_degree_t = federation.client.model("m")
        assert_close(require_degree_t.log_density(rows[-1:]), expected[-1:])
        assert require_degree_t.traffic.rounds <= 54


def test_twelve_parties_train_and_answer(tmp_path):
    with Federation(tmp_path, small_sites(tmp_path, 12)) as federation:
        for version, method in enumerate(["stack", "average"], 1):
            federation.client.train("m", method=method, components=24, iterations=5)
            model = federation.client.model("m")
            assert (model.info.threshold, len(model.info.parties)) == (5, 12)
            assert_close(
                model.log_density(STATES[:9]), federation.reference(f"m@{version}")(STATES[:9])
            )
