"""What a real training records of a model's limits, on synthetic patients."""

import re

import numpy as np
import pandas as pd
import pytest
import yaml

from fedspn.base.model_limits import NO_PREDICTOR, TOO_FEW, WITHHELD
from fedspn.base.warning_log import collecting
from services.console.guard import Guard
from services.console.research import research_app
from tests.federation import Federation, cli_json
from tests.system.test_consoles import TOKEN

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::fedspn.FedSpnWarning")]


@pytest.fixture(scope="module")
def hospitals(tmp_path_factory):
    """All sites withhold `gene`, none records `empty`, and one patient has grade 2."""
    path, rng = tmp_path_factory.mktemp("limits"), np.random.default_rng(0)
    flags = ["frail", "gene", "empty", "buried", "dead"]
    fields = [{"name": name, "type": "boolean", "predictor": name != "buried"} for name in flags]
    fields.append({"name": "grade", "type": "integer", "categories": [0, 1, 2]})
    (path / "schema.yaml").write_text(yaml.safe_dump({"fields": fields}))
    for site in "abc":
        table = pd.DataFrame(rng.integers(2, size=(200, 3)), columns=["frail", "gene", "grade"])
        table["dead"] = table["buried"] = rng.random(200) < 0.2 + 0.4 * table["frail"]
        table.loc[0, "grade"] = 2 if site == "a" else 0
        table.assign(empty="").to_csv(path / f"{site}.csv", index=False)
    federation = Federation(path, [path / f"{site}.csv" for site in "abc"], path / "schema.yaml")
    for site in "abc":
        with federation.settings(site) as config:
            config["datasets"]["default"]["columns"] = [
                f["name"] for f in fields if f["name"] != "gene"
            ]
    with federation:
        yield federation


@pytest.mark.parametrize("options", [{}, {"method": "joint", "iterations": 3}])
def test_a_model_records_its_unused_columns_and_rare_values(hospitals, options):
    with pytest.warns(match="knows nothing of empty"):
        hospitals.client.train("plain", components=6, **options)
    info = hospitals.client.model("plain").info
    assert info.unused_columns == {"gene": WITHHELD, "empty": TOO_FEW}
    assert info.rare_values == {"grade": (2,)}


def test_a_non_predictor_is_out_of_the_model_itself_and_site_report_warns(hospitals):
    hospitals.client.train("risk", components=6, outcome="dead", holdout=0.3)
    model = hospitals.client.model("risk")
    assert model.info.unused_columns["buried"] == NO_PREDICTOR
    assert model.info.validation["auc"] < 0.85
    with collecting() as warnings:
        risk = model.predict_proba([{"frail": True, "grade": 2}], "dead").iloc[0, 1]
    assert "grade = 2 was very rare" in warnings[0]
    assert model.traffic.rounds <= 10
    patient = hospitals.folder.path.parent / "patient.csv"
    patient.write_text("frail\n1\n")
    with pytest.warns(match="absent, so unknown: grade$") as of_rows:
        model.predict_proba(pd.read_csv(patient), "dead")
    with pytest.warns(match="absent, so unknown: grade$") as of_file:
        list(model.query_file(patient, target="dead"))
    assert {warning.filename for warning in (*of_rows, *of_file)} == {__file__}

    model._info.unused_columns.clear()  # as a client of an earlier release would ask
    object.__setattr__(model._info, "non_predictors", ())
    rows = [{"frail": True, "grade": 2, "buried": cell} for cell in (False, True)]
    assert model.predict_proba(rows, "dead")[True].tolist() == pytest.approx([risk] * 2, abs=1e-3)

    config, table = hospitals.folder.config("a"), hospitals.folder.path.parent / "a.csv"
    report = cli_json("site", "report", "risk", "--config", config)
    assert (report["warning"], report["rows"]) == (None, 60)
    report = cli_json("site", "report", "risk", "--config", config, "--rows", table)
    assert report["warning"].startswith("200 of these rows equal")


def test_the_patient_form_asks_only_for_the_columns_that_a_risk_uses(hospitals):
    hospitals.client.train("form", components=6)
    with research_app(hospitals.folder.profile, Guard(TOKEN)) as console:
        browser = console.test_client()
        browser.get(f"/?token={TOKEN}")
        page = browser.get("/models/form@1/patient").text
    assert re.findall(r'<label for="cell-\d+"[^>]*>(\w+)', page) == ["frail", "dead", "grade"]
