"""What a model says of its limits when it answers. The model is synthetic, and in a file."""

import json

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import get_scorer
from sklearn.model_selection import cross_val_score

from fedspn import FedSpnWarning, InputError
from fedspn.base.row_warnings import UNLIKE_ANY
from fedspn.base.warning_log import collecting
from fedspn.sklearn import Classifier
from tests.limits.conftest import exported

pytestmark = pytest.mark.filterwarnings("ignore::fedspn.FedSpnWarning")


def risk_and_warnings(model, row):
    with collecting(quiet=True) as warnings:
        return model.predict_proba([row], "state").iloc[0, 1], warnings


def from_file(call, tmp_path, frame, **options):
    frame.to_csv(path := tmp_path / "rows.csv", index=False)
    return pd.concat(map(pd.DataFrame, call(path, **options)), ignore_index=True)


@pytest.mark.parametrize("column", ["gene", "ventilated"])
def test_an_unused_column_changes_no_risk_and_the_client_is_told(model, tmp_path, column):
    plain, none = risk_and_warnings(model, {"sex": 1})
    risk, (warning,) = risk_and_warnings(model, {"sex": 1, column: True})
    assert (risk, none) == (plain, [])
    assert f"{column} was not used" in warning
    rows = pd.DataFrame({"sex": [1, 1], column: [True, False], "state": [0, 1]})
    assert set(model.explain(rows, "state")["column"]) == {"sex"}
    assert model.evaluate(rows, "state").auc == 0.5
    answers = from_file(model.query_file, tmp_path, rows, target="state", annotate=True)
    assert answers["P(state=1)"].tolist() == pytest.approx([plain, plain])
    assert answers["warning"].str.contains("was not used").all()
    assert set(from_file(model.explain_file, tmp_path, rows, target="state")["column"]) == {"sex"}


def test_a_column_that_no_site_gave_is_never_sampled_imputed_or_predicted(model):
    assert model.sample(20)["gene"].isna().all()
    filled = model.impute([{"sex": 1}])
    assert filled[["gene", "P(gene)"]].isna().all(axis=None)
    assert model.log_density([{"sex": 1, "gene": True}]) == model.log_density([{"sex": 1}])
    for question in (lambda: model.marginal("gene"), lambda: model.predict_proba([{}], "gene")):
        with pytest.raises(InputError, match="knows nothing of gene, as no site gave it"):
            question()


def test_a_non_predictor_can_be_sampled_unless_the_model_has_an_outcome(model, outcome_model):
    assert model.sample(20)["ventilated"].notna().all()
    assert outcome_model.sample(20)["ventilated"].isna().all()


def test_a_file_with_marked_columns_has_a_version_that_release_0_2_refuses(tmp_path):
    assert json.loads(exported(tmp_path).read_text())["version"] == 2


@pytest.mark.parametrize(
    ("age", "side"), [(4, "below"), (-999, "below"), ("4", "below"), (700, "above")]
)
def test_a_number_far_from_the_bands_is_warned_of(model, tmp_path, age, side):
    (warning,) = risk_and_warnings(model, {"age": age})[1]
    assert f"age lies far {side}" in warning
    rows = pd.DataFrame({"age": [18, age, 104, "<45", ">=65"]})
    answers = from_file(model.query_file, tmp_path, rows, target="state", annotate=True)
    assert answers["warning"].tolist() == ["", warning.removeprefix("row 0: "), "", "", ""]


def test_a_patient_unlike_any_seen_is_warned_of_but_few_of_the_models_own_are(model, tmp_path):
    odd = {"age": 80, "grade": 0, "state": 1}
    assert risk_and_warnings(model, odd)[1] == [f"row 0: {UNLIKE_ANY}"]
    for call in (model.explain, model.evaluate):
        with pytest.warns(FedSpnWarning, match="unlike those"):
            call([odd], "state")
    own = model.sample(3000, seed=0).drop(columns=["gene", "ventilated"])
    answers = from_file(model.query_file, tmp_path, own, target="state", annotate=True)
    assert answers["warning"].str.contains("unlike").mean() < 0.01


def test_a_model_with_no_record_of_rare_values_can_be_asked_for_them(model):
    assert model.find_rare_values() == {"grade": (2,)}
    assert "grade = 2 was very rare" in risk_and_warnings(model, {"grade": 2})[1][0]


def test_draws_follow_the_models_joint_distribution_of_the_unknown_cells(model):
    drawn = model.impute([{"sex": 2}] * 4, draws=1000, seed=1)
    assert drawn["imputation"].tolist() == np.repeat(np.arange(1, 1001), 4).tolist()
    expected = model.marginal(["diabetes", "grade"], {"sex": 2})
    found = drawn.value_counts(["diabetes", "grade"], normalize=True)
    assert (found - expected).abs().max() < 0.03
    assert drawn.equals(model.impute([{"sex": 2}] * 4, draws=1000, seed=1))


def test_the_outcome_is_filled_only_on_request(outcome_model):
    rows = [{"sex": 1, "state": 1}, {"sex": 1}]
    assert outcome_model.impute(rows)["state"].isna().tolist() == [False, True]
    assert outcome_model.impute(rows, fill_outcome=True)["state"].notna().all()


@pytest.mark.parametrize("draws", [None, 30])
@pytest.mark.parametrize(
    ("column", "known", "allowed"),
    [
        ("sex", "male", {"male", "female"}),
        ("sex", 1, {1, 2}),
        ("diabetes", "Y", {"Y", "N"}),
        ("ventilated", "YES", {"YES", "NO"}),
        ("ventilated", 0, {0, 1}),
        ("age", 50, set(range(15, 170))),
        ("age", "<45", {"<45", "[45,55)", "[55,65)", ">=65"}),
    ],
)
def test_filled_cells_are_written_as_the_known_ones(model, tmp_path, column, known, allowed, draws):
    rows = pd.DataFrame({column: pd.Series([known, None, None], dtype=object), "grade": [0, 0, 1]})
    options = {"draws": draws, "seed": 0} if draws else {}
    filled = model.impute(rows, **options)
    assert set(filled[column]) <= allowed
    assert pd.api.types.infer_dtype(filled[column]) in ("string", "integer")
    written = from_file(model.impute_file, tmp_path, rows, **options)
    assert written[column].tolist() == filled[column].astype(str).tolist()


def test_filling_keeps_a_columns_type(model):
    rows = pd.DataFrame(
        {
            "age": [50.5, None],
            "sex": pd.Categorical(["male", None]),
            "grade": pd.array([0, None], "Int64"),
        }
    )
    kinds = model.impute(rows, draws=5).dtypes.astype(str)
    assert kinds[["age", "sex", "grade"]].tolist() == ["float64", "category", "Int64"]


def test_samples_keep_a_given_number_or_bound(model):
    assert set(model.sample(50, {"age": "67"}, numbers=True)["age"]) == {67}
    assert model.sample(50, {"age": ">80"}, numbers=True)["age"].min() > 80
    assert model.sample(50, {"age": "[45,55)"}, numbers=True)["age"].between(45, 55).all()


def test_a_condition_that_reads_as_missing_is_refused(model):
    with pytest.raises(InputError, match="stands for a missing value"):
        model.sample(5, {"age": 999})
    assert len(model.sample(5, {"age": None})) == 5


def test_sampled_numbers_thin_out_through_the_outer_bins(model):
    ages = model.sample(5000, numbers=True, seed=0)["age"]
    assert 15 <= ages.min() < 30
    assert ages.max() > 85
    assert ages.between(65, 70).sum() > ages.between(70, 75).sum() > ages.between(75, 80).sum()


def test_scikit_learn_scores_labels_as_evaluate_does(model):
    rows = model.sample(300, seed=0).drop(columns=["gene", "ventilated"])
    X, expected = rows.drop(columns="state"), model.evaluate(rows, "state").auc
    labels, whole = rows["state"].map({0: "well", 1: "ill"}), [(rows.index, rows.index)]
    for y in (labels, rows["state"], rows["state"].astype(str)):
        (score,) = cross_val_score(Classifier(model, "state"), X, y, scoring="roc_auc", cv=whole)
        assert score == pytest.approx(expected, abs=0.01)
    fitted, unfitted = Classifier(model, "state").fit(X, labels), Classifier(model, "state")
    assert (fitted.predict(X) == labels).mean() == unfitted.score(X, labels) > 0.6
    with pytest.warns(FedSpnWarning, match="call fit"):
        get_scorer("roc_auc")(unfitted, X, labels)
