"""Training for an outcome and by `joint`: in floats against independent answers, then on shares."""

from functools import partial

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score

from smpc.protocol_version import ProtocolVersion
from spn.encoding import MISSING, one_hot
from spn.learning import validation
from spn.learning.holdout import split
from spn.learning.local_em import FitLimits
from spn.learning.options import Options
from spn.learning.plan import Plan
from spn.learning.training import fit_site, pool
from spn.model import inference
from spn.model.evaluation import log_density
from spn.outcome import regression
from tests.federation import assert_close
from tests.spn import on_shares
from tests.spn.test_model import random_rows, states

SIZES = (2, 3, 2, 4, 3)
METHODS = ["stack", "average", "joint"]


def prepared(tables, column=None, sizes=SIZES, **options):
    options = {"components": 8, "iterations": 4} | options
    plan = Plan(sizes, len(tables), Options(**options), column)
    return plan, [fit_site(plan, i, t, FitLimits(key=bytes([i]))) for i, t in enumerate(tables)]


def trained(*arguments, **options):
    plan, sites = prepared(*arguments, **options)
    return partial(log_density, plan.circuit, pool(plan, sites))


def tables_of(*counts):
    return [random_rows(SIZES, count, site) for site, count in enumerate(counts)]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("column", [0, 1])
def test_the_model_is_a_distribution_and_a_full_rows_risk_is_the_regressions(method, column):
    plan, sites = prepared(tables_of(200, 300, 400), column, method=method)
    ask, rows = partial(log_density, plan.circuit, pool(plan, sites)), states(SIZES)
    assert np.exp(ask(rows)).sum() == pytest.approx(1, abs=1e-6)
    fitted = regression.pool(plan.outcome, [site.parabola for site in sites])
    logits = fitted.intercepts + plan.outcome.design(rows)[:, 1:] @ fitted.effects.T
    assert_close(inference.predict(ask, rows, column, SIZES[column]), regression.softmax(logits))


@pytest.mark.parametrize(("column", "inverse_ridge"), [(0, 1 / 6), (1, 1 / 12)])
def test_risks_are_those_of_scikit_learn_on_pooled_rows(column, inverse_ridge):
    rng = np.random.default_rng(0)
    rows = rng.integers(SIZES, size=(3000, len(SIZES))).astype(np.int16)
    others = np.delete(np.arange(len(SIZES)), column)
    design = one_hot(rows[:, others], np.array(SIZES)[others], float)
    logits = design @ rng.normal(0, 0.5, (design.shape[1], SIZES[column]))
    rows[:, column] = (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)
    theirs = LogisticRegression(C=inverse_ridge, tol=1e-8).fit(design, rows[:, column])
    ours = inference.predict(
        trained(np.split(rows, [500, 1500]), column), rows, column, SIZES[column]
    )
    assert_close(ours, theirs.predict_proba(design), 0.015)


def test_rows_with_an_unknown_outcome_teach_the_density():
    tables = tables_of(300, 300, 300)
    for table in tables:
        table[:, 3] = 0
    tables[2][:, 0], tables[2][:, 3] = MISSING, 3
    asked = np.array([[MISSING, MISSING, MISSING, 3, MISSING]], np.int16)
    assert np.exp(trained(tables, 0)(asked))[0] == pytest.approx(1 / 3, abs=0.02)


def nobody_at_one_site(tables):
    tables[0][:, 0] = 0


def nobody_at_all(tables):
    for table in tables:
        table[:, 0] = 0


def never_recorded(tables):
    for table in tables:
        table[:, 0] = MISSING


def perfect_separation(tables):
    for table in tables:
        table[:, 0] = table[:, 2]


@pytest.mark.parametrize(
    ("spoil", "rate", "spread"),
    [
        (nobody_at_one_site, 0.33, (0.1, 0.9)),
        (nobody_at_all, 0, (0, 0.01)),
        (never_recorded, 0.5, (0, 0.01)),
        (perfect_separation, 0.5, (0.8, 0.999)),
    ],
)
def test_awkward_outcomes_give_a_sane_model_on_shares(spoil, rate, spread):
    spoil(tables := tables_of(200, 200, 200))
    plan, sites = prepared(tables, 0, components=3)
    rows = np.concatenate(tables)
    got, expected = (
        inference.predict(partial(log_density, plan.circuit, model), rows, 0, 2)[:, 1]
        for model in (on_shares.train(plan, sites, 1)[0], pool(plan, sites))
    )
    assert_close(got, expected, 1e-3)
    assert got.mean() == pytest.approx(rate, abs=0.04)
    assert spread[0] <= np.ptp(got) <= spread[1]


def test_a_value_that_nobody_has_gets_no_risk_and_has_no_effect():
    tables = [np.minimum(table, [1, 1, 1, 2, 2]).astype(np.int16) for table in tables_of(300, 300)]
    asked = np.array([[1, 0, 1, value, 1] for value in (0, 2, 3)], np.int16)
    risks = inference.predict(trained(tables, 1), asked, 1, 3)
    assert risks[:, 2].max() < 0.003
    assert risks[0, 1] < risks[2, 1] < risks[1, 1]


@pytest.mark.parametrize(
    ("method", "column", "parties", "t"),
    [
        ("joint", 1, 3, 1),
        ("average", 0, 3, 1),
        pytest.param("joint", 0, 5, 2, marks=pytest.mark.slow),
        pytest.param("stack", 1, 7, 3, marks=pytest.mark.slow),
    ],
)
def test_training_on_shares_agrees_with_the_cleartext_reference(method, column, parties, t):
    tables = tables_of(20, *range(300, 200 + 100 * parties, 100))
    plan, sites = prepared(tables, column, method=method, holdout=0.3)
    (model, score, figures), reference = on_shares.train(plan, sites, t), pool(plan, sites)
    ask, rows = partial(log_density, plan.circuit, reference), random_rows(SIZES, 300, 99)
    assert_close(log_density(plan.circuit, model, rows), ask(rows), 5e-3)
    held = np.concatenate([site.holdout.held_out for site in sites])
    assert_close(score, ask(held).mean(), 1e-3)
    held = plan.outcome.labelled(held)
    risks = inference.predict(ask, held, column, SIZES[column])
    assert figures == validation.validate(risks, held[:, column])


def test_joint_on_shares_survives_counts_of_zero_in_a_huge_table():
    tables = [np.zeros((3_000_000, 3), np.int16), *(random_rows((2, 3, 2), 20, s) for s in (1, 2))]
    plan, sites = prepared(tables, sizes=(2, 3, 2), method="joint", components=4)
    got = np.exp(log_density(plan.circuit, on_shares.train(plan, sites, 1)[0], states((2, 3, 2))))
    assert_close(got, np.exp(log_density(plan.circuit, pool(plan, sites), states((2, 3, 2)))))


@pytest.mark.slow
def test_with_a_party_of_release_0_2_calibration_still_pools_three_values():
    plan, sites = prepared(tables_of(200, 200, 200), SIZES.index(3), components=3, holdout=0.3)
    _, _, figures = on_shares.train(plan, sites, 1, ProtocolVersion.V2)
    assert {group.value for group in figures.calibration} == {None}
    assert all(group.rows >= 90 for group in figures.calibration)
    assert sum(group.rows for group in figures.calibration) == pytest.approx(
        3 * figures.rows, abs=20
    )


def test_validation_is_coarse_and_merges_small_groups():
    rng = np.random.default_rng(0)
    risk = rng.beta(1, 4, 400)
    labels = (rng.random(400) < risk).astype(int)
    figures = validation.validate(np.column_stack([1 - risk, risk]), labels)
    assert figures.auc == pytest.approx(roc_auc_score(labels, risk), abs=0.007)
    assert figures.brier == pytest.approx(np.mean((risk - labels) ** 2), abs=0.0025)
    assert len(figures.calibration) == 10
    few = validation.validate(np.column_stack([1 - risk, risk])[:130], labels[:130]).calibration
    assert 2 < len(few) < 5
    assert all(group.rows >= 30 for group in few)
    assert all(g.rows >= 30 and g.rows % 5 == g.events % 5 == 0 for g in figures.calibration)


@pytest.mark.parametrize(("rows", "scored"), [(4, False), (12, True)])
def test_nothing_is_validated_on_too_few_rows(rows, scored):
    plan, sites = prepared(tables_of(rows, rows, rows), 0, components=3, holdout=0.2)
    _, score, figures = on_shares.train(plan, sites, 1)
    assert (score is not None) == scored
    assert figures == validation.Validation(None, None, None, ())


@pytest.mark.parametrize(("rows", "kept"), [(50, 0), (64, 0), (65, 15), (80, 30), (200, 100)])
def test_a_holdout_never_takes_a_table_under_the_sites_floor(rows, kept):
    trained_on, holdout = split(random_rows(SIZES, rows, 0), 0.5, FitLimits(min_trained_rows=50))
    assert (len(trained_on), len(holdout.held_out)) == (rows - kept, kept)
