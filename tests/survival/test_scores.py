"""Scores that allow for censoring, against lifelines, scikit-learn, statsmodels and all pairs."""

import numpy as np
import pytest
import statsmodels.api as sm
from lifelines import KaplanMeierFitter
from lifelines.utils import concordance_index
from scipy.special import logit
from sklearn.metrics import brier_score_loss, roc_auc_score

from fedspn.base.survival.score_records import record_of_rows
from spn.survival.follow_up import FollowUp
from spn.validation import censored
from tests.survival.scored import cohort

KINDS = {"plain": {}, "ties": {"whole": True}, "late entry": {"latest_entry": 4.0}}


def censoring_weights(follow_up, time):
    """One over lifelines' chance of being uncensored, where no censoring ties with an event."""
    exits, had_event = follow_up.exit, (follow_up.cause == 1) & (follow_up.exit <= time)
    curve = KaplanMeierFitter().fit(exits, follow_up.cause == 0)
    known = had_event | (exits > time)
    return known, had_event[known], 1 / curve.predict(np.minimum(exits, time)[known]).to_numpy()


@pytest.mark.parametrize("kind", KINDS)
def test_the_observed_risk_is_lifelines_kaplan_meier(kind):
    follow_up = cohort(900, 0, **KINDS[kind]).follow_up
    curve = KaplanMeierFitter().fit(follow_up.exit, follow_up.cause, entry=follow_up.entry)
    found = censored.kaplan_meier(follow_up, 5)
    assert found.risk == pytest.approx(1 - curve.predict(5), abs=1e-9)
    assert found.parts.sum() == pytest.approx(1)
    record = record_of_rows(follow_up, np.full(len(follow_up), 0.4), 5)
    low, high = curve.confidence_interval_cumulative_density_.asof(5).sort_values()
    assert [record["observed_low"], record["observed_high"]] == pytest.approx([low, high], abs=2e-3)


def test_the_figures_are_the_libraries_with_weights_from_lifelines():
    patients = cohort(1500, 1)
    known, events, weights = censoring_weights(patients.follow_up, 5)
    found, risks = censored.figures_at(patients.follow_up, patients.risks(5), 5), patients.risks(5)
    risks = risks[known].clip(max=1 - 1e-7)
    assert found["auc"][0] == pytest.approx(roc_auc_score(events, risks, sample_weight=weights))
    assert found["brier"][0] == pytest.approx(
        brier_score_loss(events, risks, sample_weight=weights)
    )
    terms = {"family": sm.families.Binomial(), "var_weights": weights}
    line = sm.GLM(events, sm.add_constant(logit(risks)), **terms).fit(cov_type="HC0")
    level = sm.GLM(events, np.ones(len(events)), offset=logit(risks), **terms).fit(cov_type="HC0")
    for name, fit in (("calibration_slope", line), ("calibration_intercept", level)):
        assert found[name] == pytest.approx((fit.params[-1], fit.bse[-1] ** 2), rel=1e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_the_figures_recover_those_of_uncensored_patients(kind):
    patients, everyone = cohort(60_000, 2, **KINDS[kind]), cohort(60_000, 2)
    found = record_of_rows(patients.follow_up, patients.risks(5), 5)
    events, risks = everyone.event_times <= 5, everyone.risks(5)
    assert found["auc"] == pytest.approx(roc_auc_score(events, risks), abs=0.006)
    assert found["brier"] == pytest.approx(brier_score_loss(events, risks), abs=0.003)
    assert found["observed"] == pytest.approx(events.mean(), abs=0.006)
    assert found["predicted"] == pytest.approx(risks.mean(), abs=0.004)


@pytest.mark.parametrize("whole", [False, True])
def test_the_c_index_is_lifelines(whole):
    patients = cohort(700, 3, whole=whole)
    follow_up, risks = patients.follow_up, patients.risks(5).round(2)
    expected = concordance_index(follow_up.exit, -risks, follow_up.cause)
    assert censored.concordance(follow_up, risks)[0] == pytest.approx(expected)


def test_with_late_entry_the_c_index_compares_only_patients_at_risk():
    patients = cohort(400, 4, whole=True, latest_entry=4.0)
    own, risks = patients.follow_up, patients.risks(5).round(2)
    when, had_event = own.exit[:, None], own.cause == 1
    outlasts = (own.exit > when) | ((own.exit == when) & ~had_event)
    pairs = had_event[:, None] & (own.entry < when) & outlasts
    wins = pairs * (np.sign(risks[:, None] - risks) + 1) / 2
    index = wins.sum() / pairs.sum()
    influences = sum((wins - index * pairs).sum(axis=axis) for axis in (0, 1)) / pairs.sum()
    assert censored.concordance(own, risks) == pytest.approx((index, (influences**2).sum()))


def test_an_event_at_zero_or_at_the_time_counts_and_censoring_at_the_time_is_no_event():
    follow_up = FollowUp(
        np.zeros(6), np.array([0, 5, 5, 4.9, 7, 0.0]), np.array([1, 1, 0, 0, 1, 0])
    )
    event, none, unknown = censored.EVENT, censored.NON_EVENT, censored.UNKNOWN
    assert censored.status_at(follow_up, 5).tolist() == [event, event, none, unknown, none, unknown]
    assert censored.kaplan_meier(follow_up, 5).risk == pytest.approx(1 - 5 / 6 * 2 / 3)


def test_a_time_beyond_all_follow_up_gets_no_estimate():
    patients = cohort(500, 5, followed=3.0)
    record = record_of_rows(patients.follow_up, patients.risks(5), 5)
    assert record["non_events"] == 0
    assert [record[key] for key in ("observed", "auc", "brier", "calibration_slope")] == [None] * 4


def test_with_no_events_there_is_no_c_index_and_no_auc():
    patients = cohort(200, 6, mean=-20)
    record = record_of_rows(patients.follow_up, patients.risks(5), 5)
    assert (record["observed"], record["auc"]) == (0, None)
    assert censored.concordance(patients.follow_up, patients.risks(5)) is None
