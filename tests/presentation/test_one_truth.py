"""The SDK, the commands and the console show the same numbers, labels, notes and warnings."""

import io
import json
import re
import warnings
from dataclasses import asdict, replace

import numpy as np
import pandas as pd
import pytest

from fedspn import FedSpnWarning, InputError
from fedspn.base.presentation import csv, html, text
from fedspn.base.presentation import json as as_json
from fedspn.base.presentation.facts import risk_text
from fedspn.base.row_warnings import NO_EVIDENCE
from fedspn.base.schemas.titles import heading_positions, value_labels
from spn.schema import Schema
from tests.federation import assert_close
from tests.presentation.stroke import SPELLINGS, download, drop, random_file, words

pytestmark = pytest.mark.filterwarnings("ignore::fedspn.FedSpnWarning")
CODES = r"\b(yrs|rconsc|raf|U)\b"


def table(printed):
    return pd.read_csv(io.StringIO(printed), keep_default_na=False)


def without_the_time(printed):
    return re.sub(r"Asked: .*? UTC", "", printed)


@pytest.mark.parametrize("seed", range(15))
def test_a_file_gets_the_same_answers_and_warnings_everywhere(model, run, console, tmp_path, seed):
    file = random_file(tmp_path, seed)
    risks = model.predict_proba(file.patients, "st")[1]
    with warnings.catch_warnings(record=True, action="always") as given:
        (block,) = model.query_file(file.path, target="Vital status", keep="id", annotate=True)
    command = run("query", "MODEL", file.path, "--keep", "id", "--annotate")
    checked, action = drop(console, file.path)
    page = console.post(action, {"target": "st", "keep": "id"})

    assert without_the_time(download(console, page)) == without_the_time(command.stdout)
    empty = [not patient.keys() - {"st"} for patient in file.patients]
    for answers in (block, table(command.stdout)):
        assert (list(answers["id"]), list(answers["file_row"])) == (file.ids, file.numbers)
        assert_close(answers["risk"], risks, 1e-12)
        assert [cell == NO_EVIDENCE for cell in answers["warning"]] == empty
        for fact in ("stroke@1", "north, river, summit", "2023-11-14", "epsilon 2", "= died"):
            assert fact in answers["about"][0]
            assert fact in words(page.text)
    for number, name, risk in zip(file.numbers, file.ids, risks, strict=True):
        assert f"{number} {name} {risk_text(risk)}" in words(page.text)
    assert command.warnings == [str(each.message) for each in given]
    assert any(NO_EVIDENCE in warning for warning in command.warnings) == any(empty)
    for warning in command.warnings:
        for shown in (checked, page):
            assert warning.replace(str(file.path), file.path.name) in words(shown.text)


@pytest.mark.parametrize("seed", range(15))
def test_answers_are_in_line_with_the_file_or_carry_their_row(run, tmp_path, seed):
    file = random_file(tmp_path, seed)
    answers = table(run("query", "MODEL", file.path, "--no-target").stdout)
    assert list(answers)[:2] == ["log_density", "density"]
    assert list(answers.get("file_row", answers.index + 2)) == file.numbers


@pytest.mark.parametrize("seed", range(6))
def test_the_commands_give_for_a_file_what_the_sdk_gives_for_its_rows(model, run, tmp_path, seed):
    file = random_file(tmp_path, seed)
    lines = model.explain(file.patients, "st")
    printed = table(run("explain", "MODEL", file.path, "--keep", "id", "--annotate").stdout)
    assert list(printed["id"]) == [file.ids[row] for row in lines.index]
    assert list(printed["file_row"]) == [file.numbers[row] for row in lines.index]
    assert_close(printed["effect"], lines["effect"], 1e-12)
    for name in ("column", "column_title", "value_label", "outcome_label"):
        assert list(printed[name]) == list(lines[name])

    filled, printed = model.impute(file.patients), table(run("impute", "MODEL", file.path).stdout)
    probabilities = printed.filter(like="P(").apply(pd.to_numeric)  # an unfilled cell has none
    assert_close(probabilities, filled.filter(like="P("), 1e-12)
    assert_close(model.log_density(printed), model.log_density(filled), 1e-12)

    is_labelled = any("st" in patient for patient in file.patients)
    expected = asdict(model.evaluate(file.patients, "st" if is_labelled else None))
    document = json.loads(run("evaluate", "MODEL", file.path, "--json").stdout)
    del expected["warnings"]  # they name rows by their index, and the command's by their line
    assert {key: document[key] for key in expected} == json.loads(json.dumps(expected))


@pytest.mark.parametrize("seed", range(6))
def test_the_form_shows_in_labels_what_the_sdk_gives(model, console, tmp_path, seed):
    patient = random_file(tmp_path, seed).patients[0]
    patient.pop("st", None)
    form = {
        f"cell-{list(SPELLINGS).index(name)}": (
            value if name == "yrs" else list(SPELLINGS[name]).index(value)
        )
        for name, value in patient.items()
    }
    page = words(console.post("/models/stroke@1/patient", form).text)
    risk = model.predict_proba([patient], "st")[1][0]
    assert f"Risk of Vital status = died {risk_text(risk)}" in page
    for line in model.explain([patient], "st").itertuples():
        assert f"{line.column_title} {line.value_label} {100 * line.effect:+.1f}" in page
    assert not re.search(CODES, page)


def test_the_empty_form_has_no_codes_and_its_risk_has_a_warning(console):
    form = words(console.get("/models/stroke@1/patient").text)
    assert "Conscious state Not known fully alert drowsy unconscious" in form
    assert not re.search(CODES, form)
    assert f"Warning: {NO_EVIDENCE}" in words(console.post("/models/stroke@1/patient", {}).text)


def assert_shows_all(shown, presentation):
    shown = " ".join(shown.split())
    for part in presentation.with_sections():
        pairs = (f"{name} {value}" for name, value in (part.facts | part.figures).items())
        rows = (" ".join(row) for own in part.tables if not own.is_appendix for row in own.rows)
        for each in (*pairs, *rows, *part.notes, *part.warnings):
            assert " ".join(each.split()) in shown or each.startswith("Asked")


def test_every_kind_of_result_says_all_in_every_format(model, small, tmp_path):
    rows = random_file(tmp_path, 1)
    results = [
        model.info,
        replace(small.client.model_info("m"), warnings=("take care",)),
        model.evaluate(rows.patients, "st"),
        model.evaluate_file(rows.path),
        small.client.tabulate("x1"),
        small.client.list_jobs()[0],
    ]
    for result in results:
        shown = result.presentation()
        assert re.search(r"\d{4}-\d\d-\d\d", " ".join(shown.facts.values()))
        for rendered in (
            text.render(shown),
            words(html.render(shown)),
            words(result._repr_html_()),
        ):
            assert shown.title in rendered
            assert_shows_all(rendered, shown)
        about = json.loads(as_json.render(result))["about"]
        assert (about["facts"], about["warnings"]) == (shown.facts, shown.all_warnings)
        first_cell = table(csv.render(shown))["about"][0]
        assert all(each in first_cell for each in (*shown.facts.values(), *shown.all_warnings))


def test_a_card_and_an_evaluation_are_the_same_in_a_terminal_and_on_a_page(
    model, run, console, tmp_path
):
    card = model.info.presentation()
    assert_shows_all(run("models", "show", "MODEL").stdout, card)
    assert_shows_all(words(console.get("/models/stroke@1").text), card)
    file, report = random_file(tmp_path, 1).path, tmp_path / "report.html"
    printed = run("evaluate", "MODEL", file, "--report", report)
    for shown in (printed.stdout, words(report.read_text())):
        assert_shows_all(shown, model.evaluate_file(file).presentation())
        assert "Brier score for Vital status = died" in shown
    assert ("Least likely" in report.read_text(), "Least likely" in printed.stdout) == (True, False)


def test_a_tables_csv_has_its_grouping_totals_and_notes(small):
    result = small.client.tabulate("x1", sites=["a", "b", "c"], purpose="Feasibility")
    lines = table(csv.render(result.presentation()))
    assert list(lines)[:6] == ["column", "value", "label", "group", "count", "percent"]
    assert set(zip(lines["by"], lines["group_label"], lines["patients_low"], strict=True)) == {
        ("x1", f"x1 = {label}", group["low"])
        for label, group in zip(("No", "Yes"), result.groups, strict=True)
    }
    for fact in (result.job[:8], "a, b, c", "Feasibility", "nearest 5", "are withheld", "no noise"):
        assert fact in lines["about"][0]


def test_the_outcome_is_the_commands_target_and_its_cost_is_stated(model, run, tmp_path):
    path = random_file(tmp_path, 1).path
    for command in ("query", "evaluate"):
        assert "costs 2 private rows" in run(command, "MODEL", path).stderr
        plain = run(command, "MODEL", path, "--no-target")
        assert not re.search("private rows|risk|AUC", plain.stdout + plain.stderr)
        with pytest.raises(InputError, match="takes no --target"):
            run(command, "MODEL", path, "--no-target", "--target", "st")
    assert "risk" not in next(model.query_file(path))
    path.write_text("yrs,raf\n70,1\n")
    assert "no risk is scored" in run("evaluate", "MODEL", path).stdout


def test_a_title_counts_only_where_it_can_mean_one_column():
    titles = {"a": "Dose", "b": "Dose", "c": "a", "d": "Smoker"}
    fields = [{"name": name, "title": title, "type": "boolean"} for name, title in titles.items()]
    schema = Schema.model_validate({"fields": fields})
    assert heading_positions(schema, ["Dose", "a", "smoker"]) == [None, 0, 3]
    assert heading_positions(schema, ["Smoker", "d"]) == [None, 3]


def test_a_column_with_its_own_name_is_not_displaced_by_its_title(model, tmp_path):
    (path := tmp_path / "both.csv").write_text("yrs,Age,Conscious state\n41,80,drowsy\n")
    with pytest.warns(FedSpnWarning, match=r"unknown: Atrial fibrillation \[raf\], Vital status"):
        (block,) = model.query_file(path)
    assert_close(block["log_density"], model.log_density([{"yrs": 41, "rconsc": "D"}]), 1e-12)


def test_yes_and_no_are_no_labels_where_the_schema_gives_them_another_meaning():
    field = {"name": "a", "type": "boolean", "trueValues": ["no"], "falseValues": ["yes"]}
    assert value_labels(Schema.model_validate({"fields": [field]}).fields[0]) == ("false", "true")


def test_no_risk_reads_as_certain():
    assert list(map(risk_text, np.array([4e-4, 0.24, 0.9996]))) == ["<0.1%", "24.0%", ">99.9%"]
