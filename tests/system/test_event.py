"""The event on real processes, in every format. All patients are synthetic."""

import io
import json
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import yaml
from sklearn.metrics import brier_score_loss, roc_auc_score

import fedspn
from fedspn import InputError
from services.console.guard import Guard
from services.console.research import research_app
from services.party.state.database import PartyState
from tests.federation import Federation, assert_close, cli, cli_json
from tests.system.test_consoles import BEARER, TOKEN, form_token

pytestmark = pytest.mark.slow
STATUS = [{"value": 1, "label": "died"}, {"value": 2, "label": "survived"}]
FIELDS = [
    {"name": "frail", "type": "boolean"},
    {"name": "grade", "categories": ["mild", "moderate", "severe"]},
    {"name": "status", "type": "integer", "categories": STATUS},
]
DIED = "status = 1 (died)"
SHOWN = "status = died"


def patients(count, seed):
    rng = np.random.default_rng(seed)
    frail, grade = rng.random(count) < 0.4, rng.integers(3, size=count)
    died = rng.random(count) < 0.03 + 0.3 * frail + 0.08 * grade
    grades = np.array(FIELDS[1]["categories"])[grade]
    return pd.DataFrame({"frail": frail, "grade": grades, "status": np.where(died, 1, 2)})


@pytest.fixture(scope="module")
def fed(tmp_path_factory):
    path = tmp_path_factory.mktemp("event")
    (path / "schema.yaml").write_text(yaml.safe_dump({"fields": FIELDS}))
    files = [path / f"{name}.csv" for name in ("a", "b", "c", "later")]
    for seed, file in enumerate(files):
        patients(600, seed).to_csv(file, index=False)
    with Federation(path, files[:3], path / "schema.yaml") as federation:
        federation.later, federation.files = files[3], files
        flags = ["--outcome", "status", "--event", "died", "--components", 3, "--holdout", 0.3]
        federation.trained = federation.cli("train", "m", *flags)
        yield federation


def test_a_model_remembers_its_event_and_is_calibrated_for_it(fed):
    info = fed.client.model_info("m")
    assert (info.event, info.event_text, info.validation["event"]) == (1, DIED, 1)
    groups = pd.DataFrame(info.validation["calibration"])
    assert groups["predicted"].is_monotonic_increasing
    for column in ("predicted", "observed"):  # 23% die
        assert np.average(groups[column], weights=groups["rows"]) == pytest.approx(0.23, abs=0.12)
    assert f"risks are of {DIED}" in fed.trained.stderr
    assert f"Calibration for {SHOWN}" in fed.cli("models", "show", "m").stdout
    assert f"AUC for {SHOWN}" in info._repr_html_()


def test_a_wrong_event_is_refused_with_the_choices_and_reaches_no_site(fed):
    ledger, choices = PartyState(fed.folder.path / "a"), re.escape("1 (died), 2 (survived)")
    before, model = len(ledger.jobs()), fed.client.model("m")
    with pytest.raises(InputError, match=choices):
        fed.client.train("never", outcome="status", event="dead")
    with pytest.raises(InputError, match="give the outcome too"):
        fed.client.train("never", event="died")
    with pytest.raises(InputError, match=choices):
        model.explain([{"frail": True}], "status", event="")
    assert (len(ledger.jobs()), model.traffic.rounds) == (before, 0)
    ledger.database.close()


@pytest.mark.parametrize(
    ("target", "given", "value"),
    [
        ("status", None, 1),
        ("status", "Survived", 2),
        ("frail", None, True),
        ("frail", False, False),
        ("grade", "moderate", "moderate"),
    ],
)
def test_risks_effects_and_scores_are_those_of_the_event(fed, target, given, value):
    model, rows = fed.client.model("m"), patients(120, 9)
    risks, occurred = model.predict_proba(rows, target)[value], rows[target] == value
    result = model.evaluate(rows, target, event=given)
    assert result.event == value
    assert result.auc == pytest.approx(roc_auc_score(occurred, risks.round(3)), abs=0.05)
    assert_close(result.brier, brier_score_loss(occurred, risks))
    groups = pd.DataFrame(result.calibration)
    assert_close(np.average(groups["observed"], weights=groups["rows"]), occurred.mean())
    lines = model.explain(rows[:1], target, event=given)
    assert list(lines["outcome"]) == [value] * 2
    assert_close(lines["risk"], [risks[0]] * 2)


def test_answers_for_a_file_have_a_risk_only_if_an_event_was_named(fed):
    answers = pd.read_csv(io.StringIO(fed.cli("query", "m", fed.later, "--event", 2).stdout))
    assert list(answers)[2:] == ["P(status=1)", "P(status=2)", "event", "risk"]
    assert (set(answers["event"]), list(answers["risk"])) == ({2}, list(answers["P(status=2)"]))
    model = fed.client.model("m")
    assert set(next(model.query_file(fed.later, target="status"))["event"]) == {1}
    assert "risk" not in next(model.query_file(fed.later, target="frail"))


def test_the_commands_and_their_pages_name_the_event(fed, tmp_path):
    page = tmp_path / "page.html"
    printed = fed.cli("evaluate", "m", fed.later, "--target", "status", "--report", page).stdout
    assert f"Calibration for {SHOWN}" in printed
    assert f"AUC for {SHOWN}" in page.read_text()
    explained = fed.json("explain", "m", fed.later, "--event", "survived")
    assert {explained["event"], *(line["outcome"] for line in explained["answers"])} == {2}
    report = fed.site_json("a", "report", "m", "--out", page)
    assert report["event_text"] == DIED
    assert f"For {SHOWN}." in page.read_text()
    other = fed.site_json("a", "report", "m", "--target", "grade", "--event", "severe")
    assert other["event_text"] == "grade = severe"


def test_the_console_names_the_event(fed):
    with research_app(fed.folder.profile, Guard(TOKEN)) as app:
        browser, path = app.test_client(), "/models/m@1/patient"
        assert f"Predicts {SHOWN}" in browser.get("/models", headers=BEARER).text
        # Which rows are kept back is secret, and decides whether a ROC curve can be drawn.
        card = browser.get("/models/m@1", headers=BEARER).text
        assert card.count(f"For {SHOWN}.") == 1 + ("ROC curve" in card)
        form = {"form_token": form_token(browser, path, headers=BEARER), "cell-0": "1"}
        own, other, wrong = (
            browser.post(path, data=form | {"event": event}, headers=BEARER)
            for event in ("", "survived", "dead")
        )
    risk = fed.client.model("m").predict_proba([{"frail": True}], "status")[1][0]
    for page, name, expected in ((own, SHOWN, risk), (other, "status = survived", 1 - risk)):
        shown = re.search(f"Risk of {name}</dt><dd>(.*?)%", page.text)[1]
        assert_close(float(shown), 100 * expected, 0.06)
    assert (wrong.status_code, "1 (died), 2 (survived)" in wrong.text) == (400, True)


def test_an_exported_model_keeps_its_event(fed, tmp_path):
    fed.client.train("noisy", outcome="status", event=1, epsilon=8, components=3, holdout=0.3)
    info = fed.client.export_model("noisy", path := tmp_path / "noisy.json")
    model = fedspn.load(path)
    assert (model.info.event, model.info.validation) == (1, info.validation)
    assert list(model.explain([{"frail": True}], "status")["outcome"]) == [1]
    assert json.loads(path.read_text())["version"] == 2


def test_a_released_client_lists_and_queries_a_model_with_an_event(fed, released, tmp_path):
    program = (
        "import fedspn, sys\n"
        "with fedspn.Client.from_profile(sys.argv[1]) as client:\n"
        "    assert 'm' in [model.name for model in client.list_models()]\n"
        "    print(client.model('m').log_density([{'status': 1}])[0])"
    )
    command = [sys.executable, "-c", program, fed.folder.profile]
    printed = subprocess.check_output(command, env=released, cwd=tmp_path)
    assert_close(float(printed), fed.client.model("m").log_density([{"status": 1}])[0])


def test_simulate_takes_an_event_and_checks_its_options_before_it_starts(fed):
    schema = fed.later.with_name("schema.yaml")
    command = ["simulate", *fed.files[:3], "--schema", schema, "--query", fed.later]
    for flags, message in (
        (["--target", "status", "--event", "dead"], "1 (died), 2 (survived)"),
        (["--epsilon", 50_000], "at most 35,141"),
    ):
        error = cli(*command, *flags, expect=2).stderr
        assert (message in error, "starting" in error) == (True, False)
    result = cli_json(*command, "--outcome", "status", "--event", "died", "--components", 3)
    first = result["answers"][0]
    assert (result["event"], first["event"], first["risk"]) == (1, 1, first["P(status=1)"])
