"""Curves from exact, rounded and noisy life tables, against lifelines on the pooled rows."""

import numpy as np
import pandas as pd
import pytest
from lifelines import AalenJohansenFitter, KaplanMeierFitter
from lifelines.statistics import multivariate_logrank_test

from spn.dp.life_table import TableAndTally
from spn.dp.statistics import CrossTabulation
from spn.survival.curves import log_rank, median_time, risk_curve, survival_curve
from tests.federation import real_data
from tests.survival.opened_curves import EDGES, cohort, opened, planned

NOISE_AT_EPSILON_1 = 6.4


def kaplan_meier(frame):
    return KaplanMeierFitter().fit(frame["days"], frame["status"] > 0, entry=frame.get("entry"))


def rows(days, status, **more):
    return pd.DataFrame({"days": days, "status": status} | more)


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize(
    "shape",
    [{}, {"shape": 2}, {"shape": 0.5}, {"late": 0.7}, {"visits": True}, {"ratio": 6, "late": 0.8}],
    ids=["constant", "rising", "falling", "late entry", "censored at visits", "fast and late"],
)
def test_survival_and_its_band_are_near_kaplan_meier(shape, exact):
    frame = cohort(1, **shape)
    curve, fit = survival_curve(opened(frame, exact=exact)[0]), kaplan_meier(frame)
    band = fit.confidence_interval_.asof(np.array(EDGES[1:], float)).to_numpy().T
    np.testing.assert_allclose(curve.estimate, fit.predict(EDGES[1:]), atol=0.005)
    np.testing.assert_allclose([curve.low, curve.high], band, atol=0.008)
    assert median_time(curve.estimate, EDGES) == pytest.approx(fit.median_survival_time_, rel=0.04)


def test_rounding_errors_do_not_add_up_over_many_intervals():
    frame, edges = cohort(2), range(0, 2500, 15)
    curve = survival_curve(opened(frame, edges)[0])
    np.testing.assert_allclose(curve.estimate, kaplan_meier(frame).predict(edges[1:]), atol=0.003)


def test_survival_on_rotterdam_is_near_kaplan_meier():
    frame = pd.read_csv(real_data("rotterdam/rotterdam.csv")).rename(columns={"rfstime": "days"})
    curve = survival_curve(opened(frame)[0])
    np.testing.assert_allclose(curve.estimate, kaplan_meier(frame).predict(EDGES[1:]), atol=0.002)


def test_patients_whose_follow_up_ended_early_still_count():
    frame = pd.read_csv(real_data("rotterdam/gbsg.csv")).rename(columns={"rfstime": "days"})
    had_event = (frame["status"] == 1) & (frame["days"] <= 1825)
    assert had_event[had_event | (frame["days"] > 1825)].mean() == pytest.approx(0.70, abs=0.005)
    risk = 1 - survival_curve(opened(frame)[0]).estimate[EDGES.index(1825) - 1]
    assert risk == pytest.approx(0.51, abs=0.01)


def test_events_at_time_0_and_on_edges_give_kaplan_meier_exactly():
    frame = rows([0, 0, 0, 4, 10, 10, 10, 15, 20, 20, 30], [1, 1, 0, 1, 1, 1, 0, 1, 1, 0, 1])
    frame = frame.drop(2)  # censored at 0, which Kaplan-Meier counts as at risk for that instant
    (group,) = opened(frame, (0, 10, 20), exact=True)
    expected = kaplan_meier(frame).predict([10, 20])
    np.testing.assert_allclose(survival_curve(group).estimate, expected, atol=1e-12)
    assert group.counts.at_risk.tolist() == [10, 7, 3]


@pytest.mark.parametrize("mode", [{"exact": True}, {}, {"deviation": NOISE_AT_EPSILON_1}])
def test_a_time_beyond_a_groups_follow_up_gets_no_estimate(mode):
    frame = cohort(3)
    cut = (frame["group"] == 1) & (frame["days"] > 800)
    frame.loc[cut, ["days", "status"]] = 800, 0
    long, short = map(survival_curve, opened(frame, by=True, **mode))
    assert not np.isnan(long.estimate).any()
    for line in vars(short).values():
        assert np.isnan(line).tolist() == [False] * 3 + [True] * 3


def test_no_events_are_not_made_into_some_or_into_certainty():
    frame = cohort(4, 400).assign(status=0)
    exact, rounded = (survival_curve(opened(frame, exact=each)[0]) for each in (True, False))
    assert (exact.estimate == 1).all()
    assert np.isnan(rounded.estimate).all()
    for curve in (exact, rounded):
        assert (curve.high == 1).all()
        assert ((curve.low > 0.7) & (curve.low < 0.995)).all()


def test_a_curve_starts_where_patients_enter_and_ends_at_a_gap():
    entry = np.repeat([10, 45], 40)
    frame = rows(entry + np.resize([4, 10, 12, 15], 80), np.resize([1, 0], 80), entry=entry)
    curve = survival_curve(opened(frame, (0, 10, 20, 30, 40, 50), exact=True)[0])
    assert np.isnan(curve.estimate).tolist() == [True, False, True, True, True]
    assert curve.estimate[1] == pytest.approx(0.75, abs=0.02)


@pytest.mark.parametrize("late", [0, 0.5])
def test_cumulative_incidence_is_near_aalen_johansen(late):
    frame = cohort(5, 3000, rival=2, late=late)
    (group,) = opened(frame)
    risks = [risk_curve(group, np.arange(2) == cause).estimate for cause in range(2)]
    for cause, risk in enumerate(risks, 1):
        fit = AalenJohansenFitter(calculate_variance=False)
        fit.fit(frame["days"], frame["status"], cause, entry=frame["entry"] if late else None)
        expected = fit.cumulative_density_.iloc[:, 0].asof(np.array(EDGES[1:], float))
        np.testing.assert_allclose(risk, expected, atol=0.006)
    np.testing.assert_allclose(sum(risks) + survival_curve(group).estimate, 1)
    as_censored = kaplan_meier(frame.assign(status=frame["status"] == 1))
    assert 1 - as_censored.predict(EDGES[-1]) > 1.8 * risks[0][-1]


@pytest.mark.filterwarnings("ignore:Starting with pandas")
def test_the_log_rank_test_is_lifelines_on_times_that_lie_on_the_edges():
    frame = cohort(6, 900, ratio=1.3).drop(columns="entry")
    frame["group"] += frame.index % 3 == 0
    frame["days"] = (np.ceil(frame["days"] / 500) * 500).clip(upper=3000)
    test = log_rank(opened(frame, range(0, 3001, 500), by=True, exact=True), 0)
    expected = multivariate_logrank_test(frame["days"], frame["group"], frame["status"])
    assert (test.statistic, test.p) == pytest.approx((expected.test_statistic, expected.p_value))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "deviation", "rival"), [(300, 0, 0), (2000, NOISE_AT_EPSILON_1, 1)]
)
def test_bands_hold_the_truth_and_the_test_keeps_its_level(size, deviation, rival):
    times, held, false_alarms = np.array(EDGES[1:]) / 2500, [], []
    truth = (1 - np.exp(-(1 + rival) * times)) / (1 + rival)
    for seed in range(150):
        groups = opened(cohort(seed, size, rival=rival), by=True, deviation=deviation, seed=seed)
        curve = risk_curve(groups[0], np.arange(1 + rival) == 0)
        held += ((curve.low <= truth) & (truth <= curve.high))[~np.isnan(curve.low)].tolist()
        false_alarms.append(log_rank(groups, 0).p < 0.05)
    assert len(held) > 700
    assert 0.93 < np.mean(held) < 0.995
    assert np.mean(false_alarms) < 0.09


def test_one_patients_own_time_cannot_be_read_from_exact_counts():
    """A patient is added to a known cohort, at each day of the interval from 365 to 730."""
    for status, most in ((1, 1), (0, 2)):
        seen = set()
        for day in range(366, 730, 7):
            plan, codes, numbers = planned(rows([100, 400, 2000, day], [1, 0, 0, status]))
            seen.add(plan.counts(plan.coded(codes, numbers)).tobytes())
        assert len(seen) == most


@pytest.mark.parametrize("late", [False, True])
def test_no_patient_moves_the_noisy_sum_or_the_counts_by_more_than_is_allowed(late):
    times = [-1, 0, 0.01, 181.99, 182, 182.01, 500, 2555, 2556, 1e300, np.inf, np.nan]
    frame = pd.MultiIndex.from_product(
        [times, times if late else [0], [-1, 0, 1, 2], [-1, 1]],
        names=["days", "entry", "status", "group"],
    ).to_frame(index=False)
    plan, codes, numbers = planned(frame, by=True)
    sizes = np.array([3, 2, 7, 2])
    statistic = TableAndTally(sizes, CrossTabulation(sizes, 1), plan)
    coded = statistic.rows(codes, numbers)
    each = np.array([statistic.total(row[None]) for row in coded])
    assert np.linalg.norm(each, axis=1).max() == pytest.approx(1, abs=1e-12)
    np.testing.assert_allclose(each.sum(axis=0), statistic.total(coded))
    counts = np.array([plan.counts(row[None, len(sizes) :]) for row in coded])
    assert set(counts.ravel()) == {0, 1}
    assert np.linalg.norm(counts, axis=1).max() <= plan.length
