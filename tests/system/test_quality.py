"""The cleartext reference's quality on real data. tests/spn checks the protocols against it."""

import pandas as pd
import pytest

from benchmarks import stroke
from benchmarks.cases import case
from benchmarks.scores import Risks, cleartext_reference, half_hidden, predictor, regression
from fedspn.base.schemas.load import load_schema
from fedspn.base.tables.read.reader import TableReader
from tests.federation import real_data

slow = pytest.mark.slow


@pytest.fixture(autouse=True)
def _data():
    for folder in ("stroke", "heart", "debd"):
        real_data(folder)


@pytest.mark.parametrize("method", ["stack", pytest.param("joint", marks=slow), "average"])
@pytest.mark.parametrize(
    ("name", "floor"),
    [("stroke-12", 0.787), pytest.param("stroke-30", 0.792, marks=slow), ("heart", 0.915)],
)
def test_an_outcome_is_predicted_as_from_pooled_rows(name, floor, method):
    data = case(name)
    model, plain = (
        cleartext_reference(data, method=method, outcome=o) for o in (data.outcome, None)
    )
    ours = Risks.of(predictor(model), data.scored)
    assert ours.auc >= floor
    if name != "heart":
        theirs = Risks.of(regression(data, data.pooled), data.scored)
        assert ours.mean_risk == pytest.approx(theirs.mean_risk, abs=0.01)
        assert ours.brier == pytest.approx(theirs.brier, abs=0.003)
    assert model(data.scored).mean() >= plain(data.scored).mean()
    hidden = half_hidden(data.scored)
    assert Risks.of(predictor(model), hidden).auc >= Risks.of(predictor(plain), hidden).auc


@pytest.mark.parametrize(
    ("name", "floor"),
    [
        ("stroke-12", -14.85),
        ("stroke-30", -14.62),
        ("nltcs", -5.97),
        ("plants", -13.2),
        ("baudio", -39.7),
        pytest.param("nltcs/clustered", -5.97, marks=slow),
        pytest.param("plants/clustered", -13.2, marks=slow),
        pytest.param("baudio/clustered", -39.7, marks=slow),
    ],
)
def test_joint_reaches_its_floor(name, floor):
    assert cleartext_reference(case(name), method="joint")(case(name).scored).mean() >= floor


@pytest.mark.slow
def test_joint_does_as_well_with_sites_of_twenty_patients():
    data = case("stroke-12").dealt(170)
    assert cleartext_reference(data, method="joint")(data.scored).mean() >= -14.85


def test_the_stroke_folder_is_made_from_the_trials_own_columns(tmp_path):
    table = pd.read_csv(real_data("stroke/stroke.csv.gz"), dtype=str, keep_default_na=False)
    names = {field["name"]: source for source, field in stroke.FIELDS.items()}
    table.rename(columns=names | {"hospital": "HOSPNUM"}).to_csv(tmp_path / "ist.csv")
    stroke.prepare(tmp_path / "ist.csv", tmp_path / "stroke")
    made, given = (
        TableReader.of_file(folder / "stroke.csv.gz", load_schema(folder / "schema.yaml")).read()
        for folder in (tmp_path / "stroke", real_data("stroke"))
    )
    assert made.tolist() == given.tolist()
