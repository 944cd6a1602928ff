"""Survival models on real processes: training, every kind of question, and what is refused."""

import io
import json
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import yaml

import fedspn
from fedspn import InputError, JobError
from spn.learning.training import pool
from tests.federation import Federation, assert_close
from tests.released import released_environment
from tests.survival.trained import FIELDS, PREDICTORS, Training, synthetic_patients

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::fedspn.FedSpnWarning")]
TABLES = [synthetic_patients(n, seed, longest=3.2) for seed, n in enumerate((40, 500, 1500, 400))]
TABLES[3]["status"] = 3 - TABLES[3]["status"]
OPTIONS = {"outcome": "status", "time": "years", "entry": "start", "components": 8}
ROWS = synthetic_patients(400, 0)
ROWS.loc[::3, "stage"] = None


@pytest.fixture(scope="module")
def fed(tmp_path_factory):
    """The fourth holder is not in the long stages, and codes its status the wrong way round."""
    path = tmp_path_factory.mktemp("survival-model")
    (path / "schema.yaml").write_text(yaml.safe_dump({"fields": FIELDS}))
    files = [path / f"{name}.csv" for name in "abcd"]
    for file, rows in zip(files, TABLES, strict=True):
        rows.to_csv(file, index=False)
    with Federation(path, files, path / "schema.yaml") as federation:
        federation.client.train("m", **OPTIONS)
        federation.client.train("dp", epsilon=20, **OPTIONS)
        federation.model, federation.path = federation.client.model("m"), path
        ROWS[:5].to_csv(path / "rows.csv", index=False)
        yield federation


@pytest.mark.parametrize("count", [0, 1, 400])
def test_curves_agree_with_the_cleartext_reference(fed, count):
    training, times = Training.synthetic(TABLES, components=8), [0, 0.3, 1, 2.5]
    expected = training.survival(pool(training.plan, training.prepared()), ROWS[:count], times)
    got = fed.model.survival(ROWS[:count], times)
    assert (got.columns.tolist(), len(got)) == (times, count)
    assert_close(got, expected)


def test_a_whole_curve_takes_the_rounds_and_the_budget_of_one_density(fed):
    model, asked = fed.client.model("m"), []
    curve = model.survival([{"smoker": True}], progress=lambda *rows: asked.append(rows))
    assert (curve.columns.tolist(), asked) == ([1, 2, 3], [(1, 1)])
    assert model.traffic.rounds <= 8


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda m: m.survival(ROWS, [3.5]), "too few of its patients were followed.* up to 3"),
        (lambda m: m.survival(ROWS, [4.5]), "beyond the last bin edge"),
        (lambda m: m.survival(ROWS, [-1]), "is no time"),
        (lambda m: m.survival(ROWS, [float("nan")]), "is no time"),
        (lambda m: m.survival(ROWS, [pd.Timedelta(days=3)]), "is no time"),
        (lambda m: m.survival(ROWS, []), "give from 1"),
        (lambda m: m.predict_proba(ROWS, "status"), "this is a survival model"),
        (lambda m: m.marginal("years"), "this is a survival model"),
        (lambda m: m.explain(ROWS, "status", event=1), "for status = 2 only"),
        (lambda m: m.explain(ROWS, "smoker", at=1), "for status = 2 only"),
    ],
)
def test_a_question_without_an_answer_is_refused_and_costs_nothing(fed, ask, message):
    before = fed.model.traffic
    with pytest.raises(InputError, match=message):
        ask(fed.model)
    assert fed.model.traffic == before


def test_densities_samples_and_imputation_describe_patients_at_entry(fed):
    share = pd.concat(TABLES)["marker"].mean()
    assert fed.model.marginal("marker")[True] == pytest.approx(share, abs=0.01)
    assert_close(np.exp(fed.model.log_density([{"marker": True}, {"status": 2}])), [share, 1], 0.01)
    drawn = fed.model.sample(600)
    assert drawn["marker"].mean() == pytest.approx(share, abs=0.1)
    assert drawn[["start", "years", "status"]].isna().all(axis=None)
    filled = fed.model.impute(ROWS[PREDICTORS][:4])
    assert filled["stage"].notna().all()


def test_commands_give_the_risks_of_the_sdk_and_name_the_event(fed):
    file, risks = fed.path / "rows.csv", 1 - fed.model.survival(ROWS[:5], [1, 2.5])
    shown = fed.json("query", "m", file, "--at", 1, "--at", 2.5)
    assert shown["event_text"] == "status = 2"
    assert_close(pd.DataFrame(shown["answers"])[["risk@1", "risk@2.5"]], risks)
    lines = pd.read_csv(io.StringIO(fed.cli("explain", "m", file, "--at", 2.5).stdout))
    line = lines[(lines["row"] == 2) & (lines["column"] == "smoker")].iloc[0]
    without = 1 - fed.model.survival(ROWS[1:2].drop(columns="smoker"), 2.5).iloc[0, 0]
    assert_close(
        [line["risk@2.5"], line["effect@2.5"]], [risks.iloc[1, 1], risks.iloc[1, 1] - without]
    )
    assert set(lines["column"]) == set(PREDICTORS)
    ROWS[PREDICTORS][:2].to_csv(new_patients := fed.path / "new.csv", index=False)
    assert "absent" not in fed.cli("query", "m", new_patients, "--at", 1).stderr
    card = fed.cli("models", "show", "m").stdout
    assert re.search(r"the time until status = 2.*up to:? +3 years", card, re.DOTALL)


def test_no_events_anywhere_fails_the_job_with_the_cause(fed):
    with pytest.raises(JobError, match="all sites together have no events"):
        fed.client.train("none", where="status = 1", **OPTIONS)


def test_a_site_that_reverses_its_status_is_told_and_the_model_warns(fed):
    """With noise only the site is told, as a warning would be outside the epsilon."""
    assert "own rows contradict" in fed.model.info.warnings[0]
    assert not fed.client.model_info("dp").warnings
    told = [re.findall(r"rows contradict (\w+)@1", str(fed.log(name))) for name in "abcd"]
    assert told == [[], [], [], ["m", "dp"]]


def test_a_model_with_noise_is_exported_and_its_file_gives_the_same_curves(fed):
    fed.client.refresh_model("dp")
    fed.client.export_model("dp", file := fed.path / "dp.json")
    served, offline = fed.client.model("dp"), fedspn.load(file)
    assert json.loads(file.read_text())["version"] == 3
    assert offline.info.times == served.info.times
    assert_close(offline.survival(ROWS[:20]), served.survival(ROWS[:20]))
    assert_close(offline.log_density(ROWS[:20]), served.log_density(ROWS[:20]))
    assert_close(offline.survival([{}], [1, 2]), fed.model.survival([{}], [1, 2]), 0.08)


_RELEASED_CLIENT = """
import sys, fedspn
with fedspn.Client.from_profile(sys.argv[1]) as client:
    print(sorted(model.name for model in client.list_models()))
    asks = [lambda: client.model("m").log_density([{"smoker": True}])]
    if hasattr(client, "export_model"):
        asks.append(lambda: client.export_model("dp", sys.argv[2]))
    for ask in asks:
        try:
            print(ask())
        except fedspn.FedSpnError as error:
            print(error)
"""


@pytest.mark.parametrize(("release", "refusals"), [("0.1", 1), ("0.2", 2)])
def test_a_released_client_lists_the_models_and_is_told_to_upgrade(
    fed, tmp_path, release, refusals
):
    command = [
        sys.executable,
        "-P",
        "-c",
        _RELEASED_CLIENT,
        fed.folder.profile,
        tmp_path / "f.json",
    ]
    environment = released_environment(tmp_path / "code", release)
    printed = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    assert printed.stdout.startswith("['dp', 'm']")
    assert printed.stdout.count("this is a survival model") == refusals
    assert not (tmp_path / "f.json").exists()
