"""A refusal keeps the form, and nothing that was paid for is thrown away."""

import re

import pandas as pd
import pytest

import fedspn
from fedspn import BudgetError, UnavailableError
from fedspn._sdk.offline import _Offline
from fedspn.base.tables.read import streaming
from tests.presentation.stroke import download, drop, words

PATIENT = "/models/stroke@1/patient"
FORM = {"cell-0": "67", "cell-1": "2"}


@pytest.fixture
def budget(monkeypatch):
    """Gives the exported model a budget of private rows, as holders have."""
    rows, answer = {"left": 10**6}, _Offline.log_density

    def check(self, needed, context):
        if needed > rows["left"]:
            raise BudgetError("the budget renews at midnight")

    def charged(self, codes, context, done):
        check(self, len(codes), context)
        rows["left"] -= len(codes)
        return answer(self, codes, context, done)

    monkeypatch.setattr(_Offline, "check_budget", check)
    monkeypatch.setattr(_Offline, "log_density", charged)
    return rows


@pytest.fixture
def clinic(tmp_path):
    (path := tmp_path / "clinic.csv").write_text("id,ward,yrs,rconsc,raf\np,n,67,U,1\nq,s,41,F,0\n")
    return path


def assert_is_filled(page):
    assert 'value="67"' in page.text
    assert '<option value="2" selected>unconscious' in page.text
    assert 'id="answer"' not in page.text


@pytest.mark.parametrize("left", range(14))
def test_whatever_the_budget_a_patient_gets_the_risk_or_keeps_the_form(console, budget, left):
    budget["left"] = left
    page = console.post(PATIENT, FORM)
    if left < 2:
        assert (page.status_code, budget["left"]) == (429, left)
        assert_is_filled(page)
        return
    shown = words(page.text)
    assert re.search(r"Risk of Vital status = died \d", shown)
    assert ("with nothing known" in shown) == (left >= 4)
    assert ("Effects on the risk" in shown) == (left >= 12) != ("renews at midnight" in shown)
    assert left - budget["left"] == max(cost for cost in (2, 4, 12) if cost <= left)


def test_forms_outlast_a_federation_that_cannot_be_reached(console, clinic, monkeypatch):
    _, action = drop(console, clinic)
    paid = console.post(action, {"target": "st"})

    def down(*_):
        raise UnavailableError("the gateway is down")

    monkeypatch.setattr(fedspn.Client, "model", down)
    page = console.post(PATIENT, FORM)
    assert (page.status_code, "The gateway is down" in page.text) == (503, True)
    assert_is_filled(page)
    page = console.post(action, {"target": "raf", "keep": "ward"})
    assert (page.status_code, '<option value="raf" selected>' in page.text) == (503, True)
    assert re.findall(r'value="(\w+)" checked', page.text) == ["ward"]
    assert "risk" in download(console, paid)


def test_a_risk_never_stands_beside_fields_that_can_be_edited(console, budget):
    answered = console.post(PATIENT, FORM).text
    assert "67, used as the band [60,75)" in words(answered)
    assert not re.search(r'<select|<input(?! type="hidden")', answered)
    left = budget["left"]
    assert_is_filled(console.post(PATIENT, FORM | {"change": "yes"}))
    assert budget["left"] == left
    assert not re.search(r'value="67"| selected', console.get(PATIENT).text)


def test_paid_answers_can_be_fetched_again_and_are_not_paid_twice(console, clinic, budget):
    _, action = drop(console, clinic)
    first = download(console, console.post(action, {"target": "st"}))
    left = budget["left"]
    assert download(console, console.post(action, {"target": "st"})) == first
    for _ in range(8):
        drop(console, clinic)
    (link,) = re.findall(r'href="(/answers/\w+)"', console.get("/answers").text)
    assert download(console, console.get(link)) == first
    assert budget["left"] == left


def test_a_file_that_stops_midway_keeps_its_answered_blocks(
    console, run, budget, tmp_path, monkeypatch
):
    monkeypatch.setattr(streaming, "_BLOCK_ROWS", 1)
    (path := tmp_path / "long.csv").write_text("yrs,rconsc,raf\n" + "67,U,1\n" * 12_000)
    (out := tmp_path / "out.csv").write_text("precious")
    budget["left"] = 23_000
    with pytest.raises(BudgetError):
        run("query", "MODEL", path, "--out", out)
    (kept,) = tmp_path.glob("out.incomplete-*.csv")
    paid = (23_000 - budget["left"]) // 2
    assert (out.read_text(), len(pd.read_csv(kept))) == ("precious", paid)
    budget["left"] = 23_000
    page = console.post(drop(console, path)[1], {"target": "st"})
    assert f"only the first {paid:,} rows were answered" in page.text
    assert len(download(console, page).splitlines()) == 1 + paid > 1


def test_a_workbook_with_two_sheets_asks_which(console, tmp_path):
    with pd.ExcelWriter(path := tmp_path / "wards.xlsx") as book:
        for sheet, ages in (("North", [41]), ("South ", [67, 80])):
            pd.DataFrame({"yrs": ages, "raf": True}).to_excel(book, sheet_name=sheet, index=False)
    page, action = drop(console, path)
    assert re.findall(r'<option value="(.*?)"', page.text) == ["North", "South "]
    assert "2 rows are ready" in console.post(f"{action}/check", {"sheet": "South "}).text
    assert "2 rows are answered" in console.post(action, {"sheet": "South "}).text


@pytest.mark.parametrize(
    ("content", "said"),
    [
        ("id,note,note,risk,yrs\np,a,b,c,67\nq,a,b,c,41\n", "same name: note, risk"),
        ("id,yrs,st\np,67,\nq,41,\n", "2 rows are ready"),
        ("record_id,redcap_event_name,yrs\n1,start,67\n1,later,68\n", "each is answered alone"),
    ],
    ids=["columns of one name", "a required outcome", "REDCap"],
)
def test_the_form_that_the_check_offers_gets_its_answers(console, tmp_path, content, said):
    (path := tmp_path / "rows.csv").write_text(content)
    page, action = drop(console, path)
    assert said in words(page.text)
    form = {"target": "st", "keep": re.findall(r'value="(\w+)" checked', page.text)}
    assert "2 rows are answered" in console.post(action, form).text
