"""Asking a model in Chromium, on real services. The patients are synthetic, and codes mislead."""

import csv
import re
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
import yaml

from fedspn.base.presentation.facts import risk_text
from services.console.guard import Guard
from services.console.research import research_app
from services.console.serving import serving
from tests.browser.driving import Browser
from tests.federation import Federation, assert_close
from tests.presentation.stroke import FIELDS

BUDGET = 26
"""A patient's risk costs 2 private rows, and its explanation 10 more."""


def patients(count, seed):
    rng = np.random.default_rng(seed)
    age, state = rng.integers(40, 95, count), rng.choice(3, count, p=[0.6, 0.25, 0.15])
    died = rng.random(count) < 0.05 + 0.25 * state + (age - 40) / 250
    columns = {"yrs": age, "rconsc": np.array(list("FDU"))[state], "raf": rng.random(count) < 0.2}
    return pd.DataFrame(columns | {"st": np.where(died, 1, 2)})


@pytest.fixture(scope="module")
def fed(tmp_path_factory):
    path = tmp_path_factory.mktemp("stroke")
    (path / "schema.yaml").write_text(yaml.safe_dump({"fields": FIELDS}))
    files = [path / f"{name}.csv" for name in "abc"]
    for seed, file in enumerate(files):
        patients(900, seed).to_csv(file, index=False)
    federation = Federation(path, files, path / "schema.yaml")
    with federation.settings("a") as config:
        config["policy"]["budgets"]["client_rows"] = BUDGET
    with federation:
        federation.client.train("stroke", outcome="st", event="died", components=6, holdout=0.3)
        yield federation


@contextmanager
def console(profile, chromium):
    guard = Guard.of(None)
    with research_app(profile, guard) as app, serving(app, 0) as url:
        yield Browser(*chromium, f"{url}?token={guard.token}")


@pytest.fixture
def clinician(fed, chromium, request):
    """A client with a budget of its own."""
    name = f"clinician-{request.node.location[1]}"
    with console(fed.new_profile("a", name), chromium) as browser:
        yield browser


def shown_risk(browser):
    browser.until("What you entered")
    return re.search(r"Risk of Vital status = died\n(\S+)", browser.text)[1]


def test_each_patient_starts_afresh_and_a_refusal_keeps_the_form(fed, clinician):
    clinician.open("/models/stroke/patient")
    assert not re.search(r"\b(yrs|rconsc|U)\b", clinician.text)
    clinician.inspect("stroke-form")
    clinician.fill(Age="80", Conscious="unconscious")
    clinician.press("Work out")
    first = shown_risk(clinician)
    assert "80, used as the band >=75" in clinician.text
    clinician.inspect("stroke-risk")
    clinician.press("Next patient")
    clinician.until("What is known")
    clinician.fill(Age="41")
    clinician.press("Work out")
    second = shown_risk(clinician)
    rows = [{"yrs": 80, "rconsc": "U"}, {"yrs": 41}]
    risks = fed.client.model("stroke@1").predict_proba(rows, "st")[1]
    assert_close([float(first[:-1]), float(second[:-1])], 100 * risks, 0.06)

    clinician.press("Change these values")
    clinician.until("What is known")
    assert "%" not in clinician.text
    clinician.press("Work out")
    clinician.until("could not be explained")
    assert_close(float(shown_risk(clinician)[:-1]), 100 * risks[1], 0.06)
    clinician.inspect("stroke-risk-unexplained")
    clinician.press("Change these values")
    clinician.until("What is known")
    clinician.press("Work out")
    clinician.until("There is no answer")
    assert clinician.field("Age").get_attribute("value") == "41"
    clinician.inspect("stroke-refused")


def test_a_file_with_titles_and_gaps_keeps_each_answer_with_its_patient(clinician, tmp_path):
    (file := tmp_path / "ward.csv").write_text(
        "id,Age (years),Conscious state\np1,80,unconscious\n\np2,,\np3,41,fully alert\n"
    )
    clinician.open("/answers")
    clinician.inspect("stroke-answers-empty")
    clinician.open("/models/stroke@1/file")
    clinician.field("Drop").send_keys(str(file))
    clinician.press("Check the file")
    clinician.until("ward.csv, row 4: there is no evidence at all")
    clinician.inspect("stroke-file-checked")
    clinician.press("Get the answers")
    clinician.until("3 rows are answered")
    clinician.open("/models")
    clinician.press("Answers")
    clinician.until("ward.csv")
    clinician.inspect("stroke-answers")
    clinician.press("ward.csv")
    clinician.until("3 rows are answered")
    clinician.inspect("stroke-answered")
    (clinician.downloads / "answers.csv").unlink(missing_ok=True)
    clinician.press("Download")
    lines = list(csv.DictReader(clinician.downloaded("answers.csv").splitlines()))
    (clinician.downloads / "answers.csv").unlink()
    assert [(line["id"], line["file_row"], bool(line["warning"])) for line in lines] == [
        ("p1", "2", False),
        ("p2", "4", True),
        ("p3", "5", False),
    ]
    assert float(lines[0]["risk"]) > 0.5 > 0.2 > float(lines[2]["risk"])
    for line in lines:
        assert f"{line['file_row']} {line['id']} {risk_text(float(line['risk']))}" in clinician.text


def test_a_workbook_asks_for_its_sheet_and_a_refusal_keeps_it(clinician, tmp_path):
    with pd.ExcelWriter(file := tmp_path / "wards.xlsx") as book:
        for sheet, count in (("North", 2), ("South", BUDGET)):
            patients(count, 9).to_excel(book, sheet_name=sheet, index=False)
    clinician.open("/models/stroke@1/file")
    clinician.field("Drop").send_keys(str(file))
    clinician.press("Check the file")
    clinician.until("Choose its sheet")
    clinician.inspect("stroke-file-sheets")
    for sheet, count, outcome in (
        ("South", BUDGET, "There are no answers"),
        ("North", 2, "2 rows are answered"),
    ):
        clinician.fill(Sheet=sheet)
        clinician.press("Check it again")
        clinician.until(f"{count} rows are ready")
        clinician.press("Get the answers")
        clinician.until(outcome)
        clinician.inspect(f"stroke-file-{sheet}")


def test_cards_and_tables_have_labels_and_tell_of_other_versions(fed, chromium):
    fed.client.train("stroke", outcome="st", components=3)
    table = fed.client.tabulate("st", purpose="Describe the cohort")
    with console(fed.folder.profile, chromium) as operator:
        operator.open(f"/tables/{table.job}")
        for words in (
            "Table 1, by Vital status",
            "Vital status = died",
            "unconscious",
            "nearest 5",
        ):
            assert words in operator.text
        operator.inspect("stroke-table")
        operator.open("/models/stroke@1")
        assert "there is a newer version, stroke@2" in operator.text
        assert "AUC for Vital status = died" in operator.text
        operator.inspect("stroke-card")
        fed.site("c", "withdraw", "stroke@2", "--reason", "Consent was revoked")
        operator.open("/models/stroke/patient")
        assert "now means the older stroke@1" in operator.text
        assert "Consent was revoked" in operator.text
        operator.inspect("stroke-fallback")
