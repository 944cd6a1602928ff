"""Table 1 on real processes, against pandas."""

import re
from html import unescape

import numpy as np
import pandas as pd
import pytest
import yaml

from fedspn import InputError
from fedspn.base.table1.wording import footnote
from services.console.guard import Guard
from services.console.research import research_app
from spn.dp.mechanism import rho_for
from tests.federation import Federation
from tests.privacy.test_table_figures import assert_text_shows_the_records, html_body

CODES = [f"c{number}" for number in range(200)]
SCHEMA = [
    {"name": "dead", "type": "boolean"},
    {"name": "code", "categories": CODES},
    {
        "name": "ward",
        "categories": ["<b>east", "=west", {"value": "north", "label": "Intensive care"}],
    },
]


@pytest.fixture(scope="module")
def fed(tmp_path_factory):
    path, rng = tmp_path_factory.mktemp("table"), np.random.default_rng(0)
    rows = pd.DataFrame(
        {
            "dead": rng.choice(["false", "true", ""], 4000, p=[0.6, 0.37, 0.03]),
            "code": rng.choice(CODES, 4000),
            "ward": rng.choice(["<b>east", "=west", ""], 4000),
        }
    )
    (path / "schema.yaml").write_text(yaml.safe_dump({"fields": SCHEMA}))
    for place, name in enumerate("abc"):
        rows[place::3].to_csv(path / f"{name}.csv", index=False)
    with Federation(path, [path / f"{n}.csv" for n in "abc"], path / "schema.yaml") as federation:
        federation.rows = rows
        yield federation


def true_count(rows, entry):
    within = rows if entry["group"] is None else rows[rows["dead"] == entry["group"]]
    return int((within[entry["column"]] == entry.get("value", "")).sum())


@pytest.mark.parametrize("by", [[], ["--by", "dead"]])
def test_small_counts_are_withheld_and_the_rest_rounded(fed, by):
    result = fed.json("tabulate", *by)
    entries = result["counts"] + result["missing"]
    exact = [true_count(fed.rows, entry) for entry in entries]
    assert [e["count"] for e in entries] == [5 * round(n / 5) if n > 7 else None for n in exact]
    assert {7, 8} <= set(exact) or not by
    assert len(result["counts"]) == (2 * 203 if by else 205)
    group = result["counts"][-1]["group"]
    wards = [e for e in result["counts"] if (e["column"], e["group"]) == ("ward", group)]
    assert wards[0]["percent"] == round(
        100 * wards[0]["count"] / sum(e["count"] or 0 for e in wards), 1
    )
    assert result["ungrouped"] == (5 * round((fed.rows["dead"] == "").sum() / 5) if by else None)


def test_noise_has_the_promised_size_and_is_new_in_every_job(fed):
    runs = [fed.client.tabulate("dead", epsilon=20 / 7) for _ in range(5)]
    deviation = np.sqrt(1.5 * 2 / (2 * rho_for(20 / 7, 1e-6)))
    entries = [entry for run in runs for entry in run.counts]
    errors = np.array([e["high"] - true_count(fed.rows, e) for e in entries])
    assert errors.std() == pytest.approx(np.hypot(deviation, 12**-0.5), rel=0.1)
    covered = np.mean([e["low"] <= true_count(fed.rows, e) <= e["high"] for e in entries])
    assert covered > 0.93
    assert runs[0].counts != runs[1].counts
    assert fed.client.tabulation(runs[0].job[:8]) == runs[0]


def test_it_is_written_as_text_csv_and_html(fed, tmp_path):
    job = ["tabulate", "--job", fed.client.tabulate("dead").job]
    text = fed.cli(*job).stdout
    assert "dead = Yes" in text
    assert "Intensive care" in text
    fed.cli(*job, "--out", tmp_path / "t.csv")
    assert "'=west" in set(pd.read_csv(tmp_path / "t.csv")["value"])
    fed.cli(*job, "--out", tmp_path / "t.html")
    assert "&lt;b&gt;east" in (tmp_path / "t.html").read_text()
    assert "tabulate  the table" in fed.cli("jobs", "list").stdout
    for options, message in (({"by": "daed"}, "nearest is 'dead'"), ({"delta": 1e-7}, "goes with")):
        with pytest.raises(InputError, match=message):
            fed.client.tabulate(**options)


@pytest.mark.parametrize(("epsilon", "rough"), [(0.01, True), (10, False)])
def test_noisy_percentages_claim_no_more_than_they_know(fed, epsilon, rough):
    result = fed.cli("tabulate", "--epsilon", epsilon)
    assert not re.search(r"\.\d%\)", result.stdout)
    assert ("off by ten points" in result.stdout + result.stderr) == rough


@pytest.mark.parametrize("epsilon", [None, 0.5])
def test_the_console_shows_and_downloads_the_same_figures(fed, tmp_path, epsilon):
    table, token = fed.client.tabulate("dead", epsilon=epsilon), "t" * 40
    with research_app(fed.folder.profile, Guard(token)) as app:
        page, download = (
            app.test_client().get(path, headers={"Authorization": f"Bearer {token}"}).text
            for path in (f"/tables/{table.job}", f"/tables/{table.job}/csv")
        )
    assert_text_shows_the_records(html_body(page), table)
    assert footnote(table) in unescape(page)
    fed.cli("tabulate", "--job", table.job, "--out", tmp_path / "t.csv")
    assert download.lstrip("\ufeff").splitlines() == (tmp_path / "t.csv").read_text().splitlines()
