"""Floors for training with noise, in one process. Each is six deviations or more from its mean."""

import numpy as np
import pytest

from benchmarks.cases import case
from benchmarks.scores import (
    Risks,
    cleartext_reference,
    predictor,
    tables_of_model,
    two_way_distance,
)
from spn.dp.training import train
from spn.learning.options import Options
from spn.learning.plan import Plan
from spn.model.evaluation import log_density
from tests.federation import real_data
from tests.spn.test_model import random_rows, states


def test_the_stroke_trials_tables_at_epsilon_1():
    real_data("stroke")
    model = cleartext_reference(data := case("stroke-all"), epsilon=1)
    assert two_way_distance(tables_of_model(model, data.schema.sizes), data) <= 0.015
    assert model(data.scored).mean() >= -14.95


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "epsilon", "auc", "density", "rate_noise"),
    [("stroke-all", 1, 0.792, -14.95, 0.005), ("stroke-12", 4, 0.783, -15.25, 0.006)],
)
def test_the_stroke_trials_outcome(name, epsilon, auc, density, rate_noise):
    real_data("stroke")
    data = case(name)
    models = [cleartext_reference(data, epsilon=epsilon, outcome="dead") for _ in range(3)]
    assert np.mean([Risks.of(predictor(model), data.scored).auc for model in models]) >= auc
    assert np.mean([model(data.scored).mean() for model in models]) >= density
    rates = [predictor(model)(np.full((1, 22), -1, np.int16))[0] for model in models]
    known = data.pooled[data.pooled[:, -1] >= 0, -1]
    assert np.mean(rates) == pytest.approx(known.mean(), abs=6 * rate_noise / np.sqrt(3))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["plants", "baudio"])
def test_wide_tables_beat_independent_columns_even_without_their_noise(name):
    real_data("debd")
    data = case(name)
    ones = (data.pooled.sum(axis=0) + 0.5) / (len(data.pooled) + 1)
    independent = np.log(np.where(data.scored, ones, 1 - ones)).sum(axis=1).mean()
    assert cleartext_reference(data, epsilon=1)(data.scored).mean() > independent + 5


@pytest.mark.parametrize("rows", [0, 3])
@pytest.mark.parametrize(
    ("sizes", "column"), [((2, 3, 1, 4), None), ((2, 3, 1, 4), 1), ((3,), None)]
)
def test_with_too_few_rows_the_model_is_still_a_distribution(rows, sizes, column):
    outcome = None if column is None else "it"
    plan = Plan(sizes, 2, Options(epsilon=0.1, components=3, holdout=0.2, outcome=outcome), column)
    result = train(plan, [random_rows(sizes, rows, site) for site in range(2)], b"")
    densities = np.exp(log_density(plan.circuit, result.parameters, states(sizes)))
    assert densities.sum() == pytest.approx(1, abs=1e-5)
    assert ("too few rows" in result.note) == (len(sizes) > 1)
    assert result.holdout_log_density is None
