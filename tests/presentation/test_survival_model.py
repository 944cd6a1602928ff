"""An exported survival model of synthetic patients: its file, its commands and its pages."""

import json
import re

import numpy as np
import pytest

import fedspn
from fedspn import InputError
from fedspn.base.model_file import checksum
from fedspn.base.presentation.facts import risk_text
from tests.federation import assert_close
from tests.presentation.test_one_truth import table, words
from tests.survival.trained import EXPORTED

PATIENTS = [{"stage": "III", "smoker": True, "marker": False}, {"marker": True}]


pytestmark = pytest.mark.filterwarnings("ignore:row 1. there is no evidence")


@pytest.fixture(scope="module")
def model_path():
    return EXPORTED


def test_the_file_of_version_3_gives_the_curves_that_it_always_gave(model):
    assert_close(
        model.survival(PATIENTS, [0.5, 4]), [[0.742963, 0.112194], [0.689399, 0.099709]], 1e-6
    )


def test_a_curve_follows_from_the_file_as_the_docs_say(model):
    document = json.loads(EXPORTED.read_text())
    terms = np.array(document["log_probabilities"])[:, 6] + document["log_weights"]  # marker
    sums = np.exp(terms).reshape(7, -1).sum(axis=1)
    expected = np.exp(-(sums[4:] / sums[1:4]) @ [1, 1, 0.5])
    assert_close(model.survival(PATIENTS[1:], 3), [[expected]], 1e-9)
    assert_close(model.log_density(PATIENTS[1:]), [np.log(2 * sums[0])], 1e-9)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.update(version=2), "does not know"),
        (lambda d: d.pop("follow_up"), "go together"),
        (lambda d: d["follow_up"].update(horizon=9), "does not fit"),
        (lambda d: d["log_weights"].reverse(), "add up to a half"),
        (lambda d: d["provenance"]["options"].update(time="stage"), "no bins"),
    ],
)
def test_an_altered_file_is_refused(tmp_path, change, message):
    change(document := json.loads(EXPORTED.read_text()))
    (file := tmp_path / "m.json").write_text(json.dumps(document | {"sha256": checksum(document)}))
    with pytest.raises(InputError, match=message):
        fedspn.load(file)


def test_a_gap_before_anybody_enters_is_warned_of(tmp_path):
    document = json.loads(EXPORTED.read_text())
    document["follow_up"]["is_observed"] = [False, False, True]
    (file := tmp_path / "m.json").write_text(json.dumps(document | {"sha256": checksum(document)}))
    with pytest.warns(fedspn.FedSpnWarning, match="under observation from 0 to 2 of years"):
        fedspn.load(file)


def test_a_file_gets_the_same_risks_everywhere(model, run, console, tmp_path):
    (file := tmp_path / "rows.csv").write_text(
        "stage,smoker,marker,start,years,status\nIII,1,0,0,3,2\n,,1,0,1,1\n"
    )
    risks, command = 1 - model.survival(PATIENTS), run("query", "MODEL", file)
    assert_close(table(command.stdout)[["risk@1", "risk@2", "risk@4"]], risks, 1e-12)
    assert not command.warnings
    checked = console.post("/models/recurrence@1/file", {"file": (file.open("rb"), file.name)})
    action = re.search(r'action="(/models/recurrence@1/file/\w+)', checked.text)[1]
    page = words(console.post(action, {"target": "status"}).text)
    assert "Risk of status = 2 by 4 years" in page
    assert " ".join(map(risk_text, risks.iloc[0])) in page


def test_the_patients_page_draws_the_curve_and_explains_the_risk_by_one_time(model, console):
    form = words(console.get("/models/recurrence@1/patient").text)
    assert "Risk of status = 2 by" in form
    assert "start" not in form
    answer = console.post("/models/recurrence@1/patient", {"cell-2": "1", "at": "1.5"}).text
    own, average = (1 - model.survival([{"marker": True}, {}], [1.5, 4])).to_numpy()
    assert f"Risk of status = 2 by 1.5 years {risk_text(own[0])}" in words(answer)
    assert f"4 years {risk_text(own[1])} {risk_text(average[1])}" in words(answer)
    assert f"marker Yes {100 * (own[0] - average[0]):+.1f}" in words(answer)
    assert 'aria-label="Risk of status = 2 over time; This patient; With nothing known"' in answer


@pytest.mark.parametrize(("time", "message"), [("9", "no estimate at 9"), ("soon", "as a number")])
def test_the_patients_page_gives_no_risk_by_a_time_that_it_cannot(console, time, message):
    answer = console.post("/models/recurrence@1/patient", {"cell-2": "1", "at": time})
    assert (answer.status_code, message in answer.text, "<svg viewBox" in answer.text) == (
        400,
        True,
        False,
    )
