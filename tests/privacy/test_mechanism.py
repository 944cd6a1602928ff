"""Each statistic's sensitivity, the accounting, and an audit of all measurements together."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, stats

from spn.dp import training
from spn.dp.mechanism import UNIT, Mechanism, rho_for
from spn.dp.schedule import measurements
from spn.dp.statistics import CrossTabulation, Pairs
from spn.learning.holdout import split_by_coins
from spn.learning.options import Options
from spn.learning.plan import Plan

SIZES = (2, 3, 1, 4, 3)
EVERY_ROW = np.array(list(itertools.product(*(range(-1, size) for size in SIZES))), np.int16)
OPTIONS = Options(epsilon=1, components=4, outcome="the second", holdout=0.2)
COSTS = training.mechanisms(OPTIONS, 3, 1)
ONE_IN = 1e-7


def skewed_rows(count):
    """Every column's last value is rare, so a row of them is far longer than the clip."""
    rng = np.random.default_rng(0)
    common = np.maximum(np.array(SIZES) - 1, 1)
    rows = np.where(rng.random((count, 5)) < 0.8, 0, rng.integers(common, size=(count, 5)))
    return np.where(rng.random(rows.shape) < 0.004, np.array(SIZES) - 1, rows).astype(np.int16)


@pytest.fixture(scope="module")
def statistics():
    """Those of one real training. Later ones depend on the table only through noisy sums."""
    rows, asked = skewed_rows(20_000), []
    step = training.advance(fit := training.fit(Plan(SIZES, 1, OPTIONS, 1), COSTS, bool), None)
    for cost in COSTS:
        asked.append(step)
        step = training.advance(
            fit, (step, cost.read(cost.part(step, rows) + cost.noise(step.size)))
        )
    assert [type(s).__name__ for s in asked] == ["Counts", "Pairs", *["Gradient"] * 3, "Scores"]
    return asked


def shifts(statistic, table):
    """What adding each possible row does to the integers that a site gives."""
    before = Mechanism.part(statistic, table)
    return np.array([Mechanism.part(statistic, np.vstack([table, r])) - before for r in EVERY_ROW])


@pytest.mark.parametrize("rows", [0, 37])
def test_no_row_moves_a_sum_further_than_its_sensitivity(statistics, rows):
    tables = [CrossTabulation(np.array(SIZES), by) for by in (-1, 3)]
    for statistic in (*statistics, *tables):
        longest = np.linalg.norm(shifts(statistic, skewed_rows(rows)), axis=1).max()
        assert 0.9 * UNIT < longest <= Mechanism.sensitivity(statistic.size)


@pytest.mark.parametrize("scale", [1e-6, 1e3])
def test_the_sensitivity_holds_whatever_the_first_holder_announces(statistics, scale):
    rng = np.random.default_rng(0)
    for statistic, names in zip(
        statistics[1::2],
        (["features"], ["coefficients", "basis"], ["log_leaves", "edges", "centre"]),
        strict=True,
    ):
        odd = {n: rng.normal(0, scale, np.shape(getattr(statistic, n))) for n in names}
        longest = np.linalg.norm(shifts(replace(statistic, **odd), EVERY_ROW[:9]), axis=1).max()
        assert longest <= Mechanism.sensitivity(statistic.size)


@pytest.mark.parametrize(("epsilon", "delta"), [(0.001, 1e-6), (1, 1e-6), (10, 1e-9), (300, 0.01)])
def test_the_budget_lies_between_the_textbook_bound_and_the_gaussians_exact_one(epsilon, delta):
    def exact_delta(rho):  # Balle and Wang (2018), theorem 8
        shift = math.sqrt(2 * rho)
        far = math.exp(epsilon + stats.norm.logcdf(-shift / 2 - epsilon / shift))
        return stats.norm.cdf(shift / 2 - epsilon / shift) - far

    textbook = (math.sqrt(epsilon - math.log(delta)) - math.sqrt(-math.log(delta))) ** 2
    assert (
        textbook
        < rho_for(epsilon, delta)
        < optimize.brentq(lambda r: exact_delta(r) - delta, 1e-12, 1e3, xtol=1e-18)
    )


@pytest.mark.parametrize("options", [OPTIONS, Options(epsilon=1)])
def test_a_row_pays_for_the_whole_budget_and_no_more(options):
    costs = zip(measurements(options), training.mechanisms(options, 3, 1), strict=True)
    paid = np.bincount(*zip(*((m.held_out, cost.rho) for m, cost in costs), strict=True))
    assert paid == pytest.approx(rho_for(1, 1e-6))


@pytest.mark.parametrize(("holders", "t"), [(3, 1), (7, 3)])
def test_the_holders_who_do_not_collude_add_enough_noise(holders, t):
    cost = Mechanism(0.02, holders, t)
    noise = sum(cost.noise(5000) for _ in range(holders - t))
    assert noise.std() == pytest.approx(cost.sensitivity(5000) / math.sqrt(2 * 0.02), rel=0.06)


def test_rows_are_kept_back_by_independent_coins():
    rows = skewed_rows(100)
    counts = [len(split_by_coins(rows, 0.3, b"%d" % key)[1]) for key in range(400)]
    assert (np.mean(counts), np.var(counts)) == pytest.approx((30, 21), rel=0.2)


def audited_epsilon(statistics, trials):
    """A lower bound, from the best test for the worst row. The colluder takes off its own noise."""
    table, costs = skewed_rows(50), COSTS[:-1]
    moves = [shifts(statistic, table) for statistic in statistics[:-1]]
    worst = np.argmax(
        sum(c.rho * (m.astype(float) ** 2).sum(1) for c, m in zip(costs, moves, strict=True))
    )

    def evidence(rows):
        total = np.zeros(trials)
        for statistic, cost, move in zip(statistics, costs, moves, strict=False):
            part = cost.part(statistic, rows) - cost.part(statistic, table)
            for trial in range(trials):
                opened = part + cost.noise(statistic.size) + cost.noise(statistic.size)
                total[trial] += cost.rho * (opened - move[worst] / 2) @ move[worst]
        return total

    wrong = (evidence(table) > 0).sum()
    right = (evidence(np.vstack([table, EVERY_ROW[worst]])) > 0).sum()
    true_rate = stats.beta.ppf(ONE_IN, right, trials - right + 1)
    return math.log((true_rate - 1e-6) / stats.beta.isf(ONE_IN, wrong + 1, trials - wrong))


def test_the_audit_stays_under_the_claim(statistics):
    assert audited_epsilon(statistics, 500) < 1


def test_the_audit_fails_without_the_noise(statistics, monkeypatch):
    monkeypatch.setattr(Mechanism, "noise", lambda self, size: np.zeros(size, np.int64))
    assert audited_epsilon(statistics, 300) > 1


def test_the_audit_fails_without_the_clipping(statistics, monkeypatch):
    monkeypatch.setattr(Pairs, "weights", lambda self, features: np.ones(len(features)))
    assert audited_epsilon(statistics, 300) > 1
