"""`evaluate`, `validate` and `site report` on a survival model, with real processes."""

import json

import numpy as np
import pandas as pd
import pytest
from lifelines import KaplanMeierFitter
from lifelines.utils import concordance_index
from sklearn.metrics import brier_score_loss, roc_auc_score

from fedspn import InputError
from fedspn.base.presentation import html, text
from spn.survival.follow_up import FollowUp
from tests.federation import Federation, cli, cli_json
from tests.survival.test_scores import censoring_weights
from tests.survival.trained import FIELDS, PREDICTORS, synthetic_patients

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::fedspn.FedSpnWarning")]
TRAINED_BY = ["a", "b", "c"]
TABLES = {name: synthetic_patients(160, seed, longest=4.0) for seed, name in enumerate("ab")}
TABLES["c"] = synthetic_patients(160, 4, longest=1.5)
TABLES["d"] = synthetic_patients(310, 3, longest=30.0)
"""They were followed for far longer than the training rows, and beyond the last edge."""
TABLES["d"].loc[:8, "years"] = np.nan
TABLES["d"].loc[9:10, ["years", "status"]] = [[0.0, 2], [2.0, 2]]
KNOWN = TABLES["d"].dropna()


@pytest.fixture(scope="module")
def fed(tmp_path_factory):
    path = tmp_path_factory.mktemp("scoring")
    files = {name: path / f"{name}.csv" for name in TABLES}
    for name, rows in TABLES.items():
        rows.to_csv(files[name], index=False)
    (schema := path / "schema.json").write_text(json.dumps({"fields": FIELDS}))
    with Federation(path, list(files.values()), schema, holders=3) as federation:
        federation.files, options = files, {"components": 3, "holdout": 0.3, "sites": TRAINED_BY}
        federation.client.train("m", outcome="status", time="years", entry="start", **options)
        federation.model = federation.client.model("m")
        yield federation


def by_the_libraries(fed, rows, time):
    kinds = rows[PREDICTORS].drop_duplicates()
    kinds["risk"] = 1 - fed.model.survival(kinds, times=[time]).iloc[:, 0]
    risks = rows.merge(kinds, how="left")["risk"].to_numpy()
    exits, events = rows["years"].to_numpy(), rows["status"].to_numpy() - 1
    known, had_event, weights = censoring_weights(FollowUp(0 * exits, exits, events), time)
    return {
        "auc": roc_auc_score(had_event, risks[known], sample_weight=weights),
        "brier": brier_score_loss(had_event, risks[known], sample_weight=weights),
        "observed": 1 - KaplanMeierFitter().fit(exits, events).predict(time),
        "predicted": risks.mean(),
        "events": had_event.sum(),
        "rows": len(rows),
    }, concordance_index(exits, -risks, events)


def test_evaluate_allows_for_censoring_in_rows_followed_for_longer_than_the_training_rows(fed):
    found = fed.json("evaluate", "m", fed.files["d"], "--at", 3.5, "--at", 2)
    for own, time in zip(found["by_time"], (3.5, 2), strict=True):
        expected, index = by_the_libraries(fed, KNOWN, time)
        assert {key: own[key] for key in expected} == pytest.approx(expected, abs=1e-4)
    assert (found["at"], found["auc"]) == (3.5, found["by_time"][0]["auc"])
    assert found["c_index"] == pytest.approx(index, abs=1e-6)
    assert (found["rows"], found["labelled_rows"]) == (310, 301)
    in_the_sdk = fed.model.evaluate(TABLES["d"], at=[3.5, 2])
    assert (in_the_sdk.auc, in_the_sdk.c_index) == pytest.approx((found["auc"], found["c_index"]))
    shown = text.render(in_the_sdk.presentation())
    assert "The event is status = 2" in shown
    assert "AUC at 3.5 years" in shown
    assert "Calibration at 2 years" in html.render(in_the_sdk.presentation())


def test_evaluate_scores_the_middle_edge_by_default_and_no_risk_without_times(fed, tmp_path):
    assert fed.model.evaluate_file(fed.files["d"]).at == 2
    KNOWN.drop(columns="years").to_csv(path := tmp_path / "rows.csv", index=False)
    result = fed.model.evaluate_file(path)
    assert result.at is None
    assert any(warning.endswith("so no risk is scored") for warning in result.warnings)
    with pytest.raises(InputError, match="no row has usable values"):
        fed.model.evaluate_file(path, at=2)


@pytest.mark.parametrize(
    ("cells", "cause"), [({"years": -1.0}, "negative time"), ({"start": 99.0}, "entry is after")]
)
def test_evaluate_refuses_impossible_follow_up(fed, cells, cause):
    with pytest.raises(InputError, match=cause):
        fed.model.evaluate(pd.concat([KNOWN, KNOWN[:1].assign(**cells)]), at=2)


def test_validate_allows_for_censoring_in_rows_followed_for_longer_than_the_training_rows(fed):
    found = fed.json("validate", "m", "--sites", "d", "--at", 3.5, "--at", 2, "--exact")
    for own, time in zip(found["by_time"], (3.5, 2), strict=True):
        expected = by_the_libraries(fed, KNOWN, time)[0]
        assert {key: own[key] for key in expected} == pytest.approx(expected, abs=0.002)
    assert found["auc_low"] < found["auc"] == found["by_time"][0]["auc"] < found["auc_high"]
    assert found["rows_without_outcome"] == 9
    cut = KNOWN.assign(
        status=KNOWN["status"].mask(KNOWN["years"] > 4, 1), years=KNOWN["years"].clip(0, 4)
    )
    assert found["c_index"] == pytest.approx(by_the_libraries(fed, cut, 3.5)[1], abs=0.01)
    result = fed.client.validation(found["job"])
    assert result.to_frame()["time"].tolist() == [3.5, 2]
    assert set(result.to_frame("calibration")["time"]) == {3.5, 2}
    assert "The event is status = 2" in html.render(result.presentation())
    assert "censoring" in result.methods


def test_a_time_beyond_a_sites_follow_up_gets_no_estimate_there(fed):
    result = fed.client.validate("m", sites=TRAINED_BY, held_out=True, by_site=True)
    assert (result.at, result.scored_on, result.rows) == (2, "held-out rows", 145)
    brief = next(site for site in result.subgroups if site["group"] == "c")
    assert (brief["enough_rows"], brief["auc"], result.enough_rows) == (False, None, True)
    assert not any("events" in each for site in result.subgroups for each in site["by_time"])
    assert "too few" in text.render(result.presentation())
    beyond = fed.model.evaluate(TABLES["c"], at=2)
    assert (beyond.auc, beyond.by_time[0]["observed"]) == (None, None)
    assert any("nobody was followed that long" in warning for warning in beyond.warnings)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"at": 4.5}, "beyond the last bin edge"),
        ({"at": 0}, "time"),
        ({"event": 1}, "for status = 2 only"),
        ({"target": "smoker"}, "for status = 2 only"),
        ({"by": "years"}, "cannot be the time"),
        ({"at": list(np.linspace(1, 2, 13))}, "at most 12 times"),
    ],
)
def test_validate_refuses_what_the_model_cannot_answer(fed, options, cause):
    with pytest.raises(InputError, match=cause):
        fed.client.validate("m", **options)


def test_site_report_compares_survival_models_on_the_rows_kept_back_or_on_a_file(fed, tmp_path):
    report = "site", "report", "m", "--config", fed.folder.config("a")
    shown = cli(*report, "--out", tmp_path / "report.html").stdout
    assert "48 rows that this site kept back" in shown
    assert "C-index" in shown
    found = cli_json(*report, "--rows", fed.files["d"], "--at", 3.5)
    expected, index = by_the_libraries(fed, KNOWN, 3.5)
    assert found["c_index"]["federation"]["value"] == pytest.approx(index, abs=1e-6)
    assert found["auc"]["federation"]["value"] == pytest.approx(expected["auc"], abs=1e-6)
    assert found["c_index"]["own"]["low"] > 0.5
    own = found["calibration"]["own"]
    assert own["predicted"] == pytest.approx(own["observed"], abs=0.12)
