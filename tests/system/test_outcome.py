"""A risk model on real processes: training, validation, explanation and a site's report."""

import io
import re

import numpy as np
import pandas as pd
import pytest

from benchmarks.datasets import write_table
from fedspn import InputError
from services.party.state.database import PartyState
from tests.federation import Federation, assert_close, binary_rows, cli, cli_json, write_sites
from tests.resilience.test_shares import once_at

pytestmark = pytest.mark.slow
ROWS = binary_rows(4, 8, 50)
JOINT = {"method": "joint", "components": 4, "iterations": 4}


@pytest.fixture(scope="module")
def fed(tmp_path_factory):
    """Four parties at t = 1, so site d gives to the long stages, and does not compute them."""
    path = tmp_path_factory.mktemp("risk")
    tables = [binary_rows(count, 8, count) for count in (900, 40, 500, 700)]
    with Federation(path, write_sites(path, tables)) as federation:
        federation.tables, federation.path = tables, path
        flags = ["--method", "joint", "--components", 6, "--iterations", 6, "--holdout", 0.3]
        federation.trained = federation.cli("train", "risk", "--outcome", "X8", *flags)
        yield federation


def report(fed, site, *more, name="risk"):
    return cli_json("site", "report", name, "--config", fed.folder.config(site), *more)


def test_the_model_is_validated_and_every_holder_has_it(fed):
    shown = fed.json("models", "show", "risk")
    assert (shown["method"], shown["outcome"], shown["components"]) == ("joint", "x8", 12)
    assert set(shown["shares"].values()) == {"ok"}
    fresh = fed.client.model("risk").evaluate(binary_rows(3000, 8, 1), "x8")
    assert shown["validation"]["auc"] == pytest.approx(fresh.auc, abs=0.12)
    assert shown["validation"]["brier"] == pytest.approx(fresh.brier, abs=0.05)
    assert shown["validation"]["rows"] == 645
    assert re.search(r"AUC for x8 = Yes +0\.\d", fed.cli("models", "show", "risk").stdout)
    assert "em       step " in fed.trained.stderr
    assert_close(fed.client.model("risk").log_density(ROWS), fed.reference("risk@1")(ROWS))


def test_a_site_that_does_not_compute_counts_like_the_others(fed):
    rows = np.concatenate(fed.tables)
    frequencies = [fed.client.model("risk").marginal(f"x{i + 1}")[True] for i in range(8)]
    assert_close(frequencies, rows.mean(axis=0), 0.04)
    opens = cli_json("site", "jobs", "--config", fed.folder.config("d"))["jobs"][0]["opens"]
    expected = ("fewer than 5", "its own rows contradict", "any site's rows", "log-density", "AUC")
    assert [words in text for words, text in zip(expected, opens, strict=True)] == [True] * 5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outcome": "x88"}, "no column 'x88'; the nearest is 'x8'"),
        ({"outcome": "x8", "forest": [{"depth": 2, "sums": 2, "inputs": 2}]}, "flat mixture"),
        ({"outcome": "x8", "components": 3000}, "at most 2048"),
        ({"method": "joint", "tolerance": 0.1}, "takes no tolerance"),
    ],
)
def test_what_cannot_be_trained_reaches_no_site(fed, options, message):
    ledger = PartyState(fed.folder.path / "a")
    before = len(ledger.jobs())
    with pytest.raises(InputError, match=message):
        fed.client.train("never", **options)
    assert len(ledger.jobs()) == before
    ledger.database.close()


def test_an_explanation_is_the_risk_less_that_without_the_cell(fed, tmp_path):
    model = fed.client.model("risk")
    patients = pd.DataFrame([{"x1": 1, "x3": 0, "x8": 1}, {}, {"x2": 0}], index=["p", "q", "r"])
    lines = model.explain(patients.reindex(columns=list(model.info.columns)), "x8")
    assert sorted(zip(lines.index, lines["column"], lines["value"], strict=True)) == [
        ("p", "x1", True),
        ("p", "x3", False),
        ("r", "x2", False),
    ]
    risks = model.predict_proba([{"x1": 1, "x3": 0}, {"x3": 0}], "x8")[True]
    (line,) = lines[lines["column"] == "x1"].itertuples()
    assert_close([line.risk, line.risk_without, line.effect], [*risks, risks[0] - risks[1]])
    (file := tmp_path / "p.csv").write_text("id,x1,x3\np,1,0\nq,,1\n")
    printed = pd.read_csv(io.StringIO(fed.cli("explain", "risk", file, "--keep", "id").stdout))
    assert (list(printed["id"]), list(printed["row"])) == (["p", "p", "q"], [1, 1, 2])
    assert_close(printed["effect"][:2], lines["effect"][:2])


def queried_rows(fed, site):
    entries = cli_json("site", "audit", "--config", fed.folder.config("a"))["entries"]
    return sum(
        e["rows"] for e in entries if e["action"] == "query" and e["who"].startswith(site + "/")
    )


def test_a_report_scores_the_rows_kept_back_and_hides_their_number(fed, tmp_path):
    large, small = report(fed, "a", "--out", tmp_path / "a.html"), report(fed, "b")
    assert (large["rows"], large["warning"], small["rows"]) == (270, None, 15)
    assert large["auc"]["federation"]["low"] < large["auc"]["federation"]["value"]
    assert small["auc"] is None
    assert "too few rows to tell" in small["verdict"]
    assert queried_rows(fed, "a") == queried_rows(fed, "b") > 0
    page = (tmp_path / "a.html").read_text()
    assert (page.count("<svg"), page.count("<script")) == (2, 0)


def test_a_report_says_when_the_model_was_trained_on_the_rows(fed):
    fed.client.train("plain", components=4)
    assert "kept no rows back" in report(fed, "c", "--target", "x8", name="plain")["warning"]
    assert "same patients" in report(fed, "c", "--rows", fed.path / "c.csv")["warning"]
    write_table(fed.path / "c.csv", fed.tables[2][1:])
    text = cli("site", "report", "risk", "--config", fed.folder.config("c")).stdout
    assert "Warning: The federation's model was trained on these rows" in text


@pytest.mark.parametrize("victim", ["a", "d", "coordinator"])
def test_joint_goes_on_after_a_crash(fed, victim):
    job = fed.client.train("again", progress=once_at("em", lambda _: fed.restart(victim)), **JOINT)
    got = fed.client.model("again").log_density(ROWS)
    assert_close(got, fed.reference(f"again@{job.version}")(ROWS))
    assert [(s.parts_done, s.parts) for s in job.stages if s.name == "em"] == [(4, 4)]


def test_a_table_splits_by_hospital(tmp_path):
    lines = ["ward,age", *["N/1,50"] * 3, *["n 1,60"] * 2, "south,70", *[",80"] * 4]
    (file := tmp_path / "all.csv").write_text("\n".join(lines))
    split = ["data", "split", file, "--by", "ward", "--out", tmp_path / "out", "--sites"]
    assert "too few for 4 sites" in cli(*split, 4, expect=2).stderr
    result = cli_json(*split, 2)
    tables = [pd.read_csv(entry["file"]) for entry in (*result["sites"], result["rest"])]
    assert [list(table["age"]) for table in tables] == [[50] * 3, [60] * 2, [70] + [80] * 4]
    assert "already holds" in cli(*split, 2, expect=2).stderr
