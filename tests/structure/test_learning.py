"""A learned structure in floats: what it finds, its floors, and its frame."""

from itertools import product

import numpy as np
import pytest
from sklearn.metrics import mutual_info_score

from fedspn.base.errors import InputError
from fedspn.base.wire.manifests import checked_plan
from fedspn.base.wire.options import checked_options
from spn.encoding import MISSING, one_hot
from spn.learning.local_em import FitLimits
from spn.learning.options import Options
from spn.learning.plan import Plan
from spn.learning.structure.blocks import merge_columns, mutual_information
from spn.learning.structure.network import NetworkTrainer
from spn.learning.training import fit_site, pool
from spn.model.evaluation import log_density
from spn.options.train import TrainOptions
from spn.schema import Schema
from tests.structure.synthetic import copied_columns

LIMITS = FitLimits(key=b"fixed")


def trained(sizes, tables, **options):
    plan = Plan(sizes, len(tables), Options(iterations=5, **options))
    parameters = pool(plan, [fit_site(plan, i, rows, LIMITS) for i, rows in enumerate(tables)])
    return lambda codes: log_density(plan.circuit, parameters, codes)


def test_mutual_information_is_scikit_learns_less_its_bias():
    sizes, rows = (3, 2, 3, 2), copied_columns(400, (3, 2, 3, 2), 0)
    rows[:100, 2] = MISSING
    information = mutual_information(one_hot(rows, sizes, np.float32).T, sizes)
    assert information[1, 3] == pytest.approx(mutual_info_score(*rows.T[[1, 3]]) - 0.5 / 400)
    with_both = 300 * mutual_info_score(*rows[100:].T[[0, 2]])
    assert information[0, 2] == pytest.approx((with_both - 2) / 400)
    assert [list(block) for block in merge_columns(information, 2)] == [[0, 2], [1, 3]]


def test_it_comes_near_the_true_density_where_a_flat_mixture_cannot():
    sizes = (2,) * 24
    rows, unseen = copied_columns(500, sizes, 0), copied_columns(1000, sizes, 1)
    truth = np.log(np.where(unseen[:, :12] == unseen[:, 12:], 0.975, 0.025) / 2).sum(axis=1).mean()
    assert trained(sizes, [rows], structure="learned", components=50)(unseen).mean() > truth - 0.4
    assert trained(sizes, [rows], components=50)(unseen).mean() < truth - 2


def test_without_a_clear_gain_the_density_is_that_of_stack():
    sizes, rng = (2, 3, 2, 4), np.random.default_rng(0)
    tables = [rng.integers(sizes, size=(count, 4)).astype(np.int16) for count in (150, 20, 2)]
    every_row = np.array(list(product(*map(range, sizes))), np.int16)
    learned, flat = (trained(sizes, tables, structure=s) for s in ("learned", "fixed"))
    np.testing.assert_allclose(learned(every_row), flat(every_row), atol=1e-9)


@pytest.mark.parametrize(("sizes", "cell"), [((3,), 1), ((2, 1), 0), ((2, 2), MISSING)])
def test_rows_that_are_all_alike_give_a_distribution(sizes, cell):
    ask = trained(sizes, [np.full((90, len(sizes)), cell, np.int16)], structure="learned")
    every_row = np.array(list(product(*map(range, sizes))), np.int16)
    assert np.exp(ask(every_row)).sum() == pytest.approx(1)


def test_a_value_that_two_patients_have_does_not_show_their_other_cells():
    """With them, the model is exactly that of a table in which the value is missing."""
    sizes = (2,) * 8 + (3,)
    with_value = np.hstack([copied_columns(300, sizes[:8], 0), np.zeros((300, 1), np.int16)])
    without = with_value.copy()
    with_value[:2, 8], without[:2, 8] = 2, MISSING
    one, other = (
        trained(sizes, [rows], structure="learned", components=2) for rows in (with_value, without)
    )
    assert (
        one(with_value).mean() > trained(sizes, [with_value], components=2)(with_value).mean() + 1
    )
    np.testing.assert_array_equal(one(with_value), other(with_value))


@pytest.mark.parametrize(("rows", "is_described"), [(14, False), (15, True)])
def test_a_leaf_describes_no_group_under_the_floor(rows, is_described):
    trainer = NetworkTrainer((2, 2), np.full(4, 0.5), 1.0, 15, lambda: None)
    is_apart = np.arange(200) < rows
    indicators = one_hot(np.tile(is_apart[:, None], 2).astype(np.int16), (2, 2), np.float32).T
    parts = np.array([[is_apart, ~is_apart]], np.float32)
    leaves = trainer.maximise([np.arange(2)], parts, indicators).leaves
    expected = (rows * is_described + (rows + 0.5) / 201) / (rows * is_described + 1)
    assert leaves[0, 1] == pytest.approx(expected)


def test_an_outcome_does_not_enlarge_the_frame():
    options = Options(structure="learned", outcome="x1")
    for classes in (2, 5, 24):
        assert Plan((classes,) + (2,) * 30, 3, options, 0).circuit.frame.sums <= 96
    with pytest.raises(ValueError, match="at most 24 values"):
        _ = Plan((25, 2), 3, options, 0).circuit


@pytest.mark.parametrize("sites", [1, 3, 24, 25, 300])
def test_the_frame_has_one_size_for_any_number_of_sites(sites):
    circuit = Plan((2,) * 111, sites, Options(structure="learned")).circuit
    assert (circuit.frame.sums, circuit.leaves) == (96, 300 + 96 * 16)
    assert circuit.frame.products <= 48


def test_the_frame_shrinks_to_fit_a_very_wide_table_or_is_refused():
    schema = Schema.binary([f"x{column}" for column in range(1000)])
    assert checked_plan(schema, 3, Options(structure="learned")).circuit.leaves <= 1000
    with pytest.raises(InputError, match="give at most 936 components"):
        checked_plan(schema, 3, Options(structure="learned", components=937))


@pytest.mark.parametrize(
    "other",
    [
        {"outcome": "x1", "time": "x2"},
        {"epsilon": 1},
        {"method": "joint"},
        {"method": "average"},
        {"forest": [{"depth": 2}]},
    ],
    ids=str,
)
def test_what_it_cannot_be_combined_with_is_refused(other):
    with pytest.raises(InputError, match="learned structure"):
        checked_options(TrainOptions, {"structure": "learned"} | other, "training")
