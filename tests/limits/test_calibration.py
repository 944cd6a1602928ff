"""Calibration against scikit-learn and statsmodels, on synthetic risks."""

from dataclasses import asdict

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.special import expit, logit
from sklearn.calibration import calibration_curve

from fedspn.base.events import Event
from fedspn.base.model_records import model_record
from fedspn.base.results import training_warnings
from fedspn.base.scoring import Scores
from fedspn.base.wire import manifests
from fedspn.v1 import model_pb2
from spn.learning.options import Options
from spn.learning.validation import validate
from spn.model.rat_spn import mixtures
from spn.schema import Schema


def schema_of(values):
    outcome = {"name": "y", "categories": list("abc"[:values])}
    return Schema.model_validate({"fields": [{"name": "x", "type": "boolean"}, outcome]})


def low_risks(rows, slope=1.5, spread=1):
    rng = np.random.default_rng(rows)
    risk = expit(rng.normal(-3, spread, rows))
    labels = rng.random(rows) < expit(-3 + slope * (logit(risk) + 3))
    return np.c_[1 - risk, risk], labels.astype(np.int16)


def evaluation(risks, labels):
    return Scores.of_risks(Event.of(schema_of(risks.shape[1]), "y"), risks, labels).summary()


def card(risks, labels, sites=3):
    return model_record(
        model_pb2.Manifest(
            schema_json=schema_of(risks.shape[1]).to_json(),
            options=manifests.options_message(Options(outcome="y", holdout=0.1)),
            structures=map(manifests.structure_message, mixtures(2, 1)),
            trained_by=map(str, range(sites)),
            validation=model_pb2.Validation(**asdict(validate(risks, labels))),
        )
    )


def test_groups_are_scikit_learns_quantiles():
    risks, labels = low_risks(1000)
    risks = risks.round(5)
    observed, predicted = calibration_curve(labels, risks[:, 1], n_bins=10, strategy="quantile")
    groups = evaluation(risks, labels).calibration
    assert [group["observed"] for group in groups] == pytest.approx(observed)
    assert [group["predicted"] for group in groups] == pytest.approx(predicted)


@pytest.mark.parametrize("slope", [-1, 0.4, 1.5])
def test_slope_and_intercept_are_those_of_statsmodels(slope):
    risks, labels = low_risks(800, slope)
    log_odds, family = logit(risks[:, 1]), sm.families.Binomial()
    fits = {
        "slope": sm.GLM(labels, sm.add_constant(log_odds), family).fit(tol=1e-12),
        "intercept": sm.GLM(labels, np.ones(800), family, offset=log_odds).fit(tol=1e-12),
    }
    (found,) = evaluation(risks, labels).by_value
    for name, fit in fits.items():
        assert list(found[name].values()) == pytest.approx([fit.params[-1], *fit.conf_int()[-1]])


@pytest.mark.parametrize("risk", [np.full(40, 0.3), np.repeat([0.1, 0.9], 20)])
def test_equal_or_separating_risks_have_no_slope(risk):
    result = evaluation(np.c_[1 - risk, risk], np.repeat([0, 1], 20))
    assert result.calibration_slope is None
    assert result.calibration_intercept is not None


def test_the_errors_of_three_values_do_not_cancel():
    risks, labels = np.tile([0.34, 0.33, 0.33], (500, 1)), np.repeat([0, 1, 2], [400, 50, 50])
    result = evaluation(risks, labels)
    assert result.calibration_error == pytest.approx((0.46 + 0.23 + 0.23) / 3)
    for by_value in (result.by_value, card(risks, labels).validation["by_value"]):
        assert {v["value"]: v["observed"] for v in by_value} == {"a": 0.8, "b": 0.1, "c": 0.1}


def test_a_cards_groups_and_slope_suit_low_risks():
    risks, labels = low_risks(1500)
    (own,) = card(risks, labels).validation["by_value"]
    assert max(group["rows"] for group in own["calibration"]) < 0.15 * 1500
    exact = evaluation(risks, labels).calibration_slope
    assert own["slope"]["low"] < exact < own["slope"]["high"]


def test_a_cards_roc_curve_encloses_its_auc_or_is_left_out():
    drawn = 0
    for rows in range(200, 1600, 100):
        info = card(*low_risks(rows))
        for plot in info.presentation().sections[0].plots:
            if plot.title == "ROC curve":
                drawn, curve = drawn + 1, plot.series[-1]
                assert abs(np.trapezoid(curve.y, curve.x) - info.validation["auc"]) < 0.011
    assert 0 < drawn < 14


def test_the_operator_is_warned_of_a_suspect_auc_and_of_a_holdout_at_its_minimum():
    assert training_warnings(card(*low_risks(600))) == []
    (warning,) = training_warnings(card(*low_risks(600, slope=5, spread=2)))
    assert "too good to be true" in warning
    (warning,) = training_warnings(card(*low_risks(80), sites=9))
    assert "far more than the 0.1" in warning
