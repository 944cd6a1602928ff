"""One patient's questions and samples, on real processes."""

import subprocess
import sys
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from scipy import stats

from fedspn import BudgetError
from tests.federation import Federation, assert_close, binary_rows, small_sites


def test_one_patients_density_and_risk_take_one_batch_of_eight_rounds(small, tmp_path):
    rows, expected = binary_rows(2, 8, 0), small.reference("m@1")
    (path := tmp_path / "rows.csv").write_text("x1,x2\n1,0\n,0\n")
    rows[:, :2], rows[:, 2:] = [[1, 0], [-1, 0]], -1
    (answers,) = (model := small.client.model("m@1")).query_file(path, target="x1")
    assert model.traffic.rounds == 8
    assert_close(answers["log_density"], expected(rows))
    assert_close(answers["P(x1=true)"], [np.exp(-np.diff(expected(rows))[0])] * 2)
    model.impute(rows[:1].clip(0) * np.where(np.arange(8) < 3, np.nan, 1))
    assert model.traffic.rounds == 16


def test_a_batch_is_compact_only_if_its_holders_offer_that(small):
    rows, (new, old) = binary_rows(1200, 8, 3), (small.client.model("m") for _ in range(2))
    old._query._description = replace(old._query._description, compact=frozenset("ab"))
    assert_close(new.log_density(rows), old.log_density(rows), 2e-5)
    assert new.traffic.rounds + 5 <= old.traffic.rounds  # the holders' logarithm


def test_samples_follow_the_model_and_cost_under_four_queries_each(small):
    drawing, asking = small.client.model("m@1"), small.client.model("m@1")
    drawn = drawing.sample(9000, {"x2": True, "x5": False}).to_numpy().astype(np.int16)
    asking.log_density(drawn)
    assert drawing.traffic.bytes_per_party < 4 * asking.traffic.bytes_per_party
    rows = np.array([row for row in product((0, 1), repeat=8) if row[1] > row[4]])
    chances = np.exp(small.reference("m@1")(rows))
    seen = [int((drawn == row).all(axis=1).sum()) for row in rows]
    assert sum(seen) == 9000
    for times, chance in zip(seen, chances / chances.sum(), strict=True):
        assert stats.binomtest(times, 9000, chance).pvalue > 1e-9
    assert drawing.sample(5, seed=3).equals(drawing.sample(5, seed=3))


def test_a_question_that_the_budget_cannot_cover_spends_none_of_it(tmp_path):
    federation = Federation(tmp_path, small_sites(tmp_path))
    with federation.settings("b") as config:
        config["policy"]["budgets"]["client_rows"] = 5000
    with federation:
        federation.client.train("m", components=3)
        federation.client.train("deep", forest=[{"depth": 2, "sums": 2, "inputs": 2}])
        flat, deep = map(federation.client.model, ("m", "deep"))
        for question in (
            lambda: flat.sample(5001),
            lambda: flat.sample(400, seed=1),
            lambda: deep.sample(400),
            lambda: flat.log_density(binary_rows(5001, 8, 0)),
        ):
            with pytest.raises(BudgetError, match="has 5,000 of its 5,000 rows left"):
                question()
        assert len(deep.sample(7)) == 7  # by the slower way, for 2 + 7 * 14 rows
        assert len(flat.sample(4900)) == 4900
        with pytest.raises(BudgetError, match="has 0 of"):
            flat.sample(1)


def test_a_client_of_release_0_1_still_gets_its_answers(small, released):
    program = (
        "import sys, fedspn; assert not hasattr(fedspn, 'load');"
        "model = fedspn.Client.from_profile(sys.argv[1]).model('m@1');"
        "print(*model.log_density([[0, 1] * 4, [1] * 8]), len(model.sample(2)))"
    )
    command = [sys.executable, "-P", "-c", program, small.folder.profile]
    *answers, drawn = map(float, subprocess.check_output(command, env=released).split())
    assert_close(answers, small.reference("m@1")([[0, 1] * 4, [1] * 8]))
    assert drawn == 2
