"""Summaries, differences and the flow on real processes, against pandas on the pooled rows."""

import io
import json
import re
from html import unescape

import numpy as np
import pandas as pd
import pytest

from fedspn import InputError, JobError
from fedspn.base.presentation import csv, html, text
from tests.cohorts.synthetic import FIELDS, patients, write_schema, write_sites
from tests.federation import Federation

pytestmark = pytest.mark.slow
WHERE = ["age >= 65", "subtype = TACS,PACS"]
GRADE = {"name": "grade", "type": "integer", "categories": [-1, 0, 4]}


@pytest.fixture(scope="module")
def fed(tmp_path_factory):
    """Site d has three patients and holds no shares. Some cells of `bp` are censored or empty."""
    path, sizes = tmp_path_factory.mktemp("summaries"), {"a": 500, "b": 300, "c": 200, "d": 3}
    tables = {}
    for seed, (name, size) in enumerate(sizes.items()):
        rows = patients(size, seed)
        bp = rows["bp"].astype(str).mask(rows["bp"] < 108, "<108").mask(rows.index % 17 == 5, "")
        tables[name] = rows.assign(bp=bp, grade=np.resize([-1, 4, 4, 0], size))
    schema = write_schema(path, [*FIELDS, GRADE])
    with Federation(path, write_sites(path, tables), schema, holders=3) as federation:
        rows = pd.concat(tables.values(), ignore_index=True)
        federation.rows = rows.assign(
            censored=rows["bp"] == "<108", bp=pd.to_numeric(rows["bp"], errors="coerce")
        )
        yield federation


def flow_of(rows):
    older = rows[rows["age"] >= 65]
    return [rows, older, older[older["subtype"] != "LACS"]]


def truths(rows, summary):
    if summary["group"] is not None:
        rows = rows[rows["dead"] == (summary["group"] == "true")]
    numbers = rows[summary["column"]]
    figures = numbers.mean(), numbers.std(), *numbers.quantile([0.25, 0.5, 0.75])
    censored = rows["censored"].sum() if summary["column"] == "bp" else 0
    counts = {"count": numbers.count(), "censored": censored}
    return counts, dict(zip(("mean", "sd", "q1", "median", "q3"), figures, strict=True))


@pytest.fixture(scope="module")
def rounded(fed):
    return fed.client.tabulate("dead", where=WHERE, summary=["age", "BP", "grade"], columns="sex")


def test_an_exact_table_agrees_with_pandas(fed):
    options = ["--by", "dead", "--summary", "age", "--summary", "bp", "--exact"]
    table = fed.json("tabulate", *options, "--where", WHERE[0], "--where", WHERE[1])
    flow = flow_of(fed.rows)
    assert [step["patients"] for step in table["flow"]] == list(map(len, flow))
    assert [step["excluded"] for step in table["flow"][1:]] == list(-np.diff(list(map(len, flow))))
    assert [each["group"] for each in table["summaries"]] == 2 * [None, "false", "true"]
    for summary in table["summaries"]:
        counts, figures = truths(flow[-1], summary)
        assert {key: summary[key] for key in counts | figures} == pytest.approx(counts | figures)
    ages = flow[-1].groupby("dead")["age"]
    smd = {(each["column"], each["of"]): each["smd"] for each in table["differences"]}
    assert smd["age", "means"] == pytest.approx(np.ptp(ages.mean()) / np.sqrt(ages.var().mean()))
    assert [group["patients"] for group in table["groups"]] == list(ages.size())
    assert "censored cells" in table["about"]["warnings"][0]


def test_a_rounded_tables_ranges_hold_the_truth(fed, rounded):
    flow = flow_of(fed.rows)
    assert [step["patients"] for step in rounded.flow] == [5 * round(len(r) / 5) for r in flow]
    assert all(step["excluded"] is None for step in rounded.flow)
    assert len(rounded.summaries) == 9
    for summary in rounded.summaries:
        counts, figures = truths(flow[-1], summary)
        for key, count in counts.items():
            assert summary[key] == (5 * round(count / 5) if count > 7 else None)
        for key, truth in figures.items():
            assert summary[f"{key}_low"] <= truth <= summary[f"{key}_high"]
    assert rounded.sites == ("a", "b", "c", "d")
    assert "over 4 sites" in rounded.methods and "were rounded" in rounded.methods


def test_every_format_shows_the_same_summaries_and_says_what_the_table_is(fed, rounded):
    shown, frame = rounded.presentation(), rounded.to_frame("summaries")
    written = pd.read_csv(io.StringIO(csv.render(shown)))
    numbers = frame.columns.drop(["column", "group"])
    np.testing.assert_allclose(written[written["part"] == "summaries"][numbers], frame[numbers])
    flow = written[written["part"] == "flow"]
    assert list(flow["patients"]) == list(rounded.to_frame("flow")["patients"])
    document = fed.json("tabulate", "--job", rounded.job)
    assert document["summaries"] == json.loads(json.dumps(rounded.summaries))
    for page in (text.render(shown), unescape(html.render(shown))):
        means = {
            tuple(map(float, m)) for m in re.findall(r"(?<![±\d.])([\d.]+) \(([\d.]+)\)", page)
        }
        for each in rounded.summaries:
            assert (each["mean"], each["sd"]) in means
            assert f"{each['median']:g} ({each['q1']:g} to {each['q3']:g})" in page
    for page in (text.render(shown), unescape(html.render(shown)), written["about"][0]):
        for fact in (
            "a, b, c, d",
            "Age is at least 65",
            "summary=age,bp,grade",
            "nearest 5",
            "UTC",
        ):
            assert fact in page


def test_a_step_that_excludes_nobody_is_not_told_from_one_that_excludes_four(fed):
    where = ["age >= 0", "age >= 0.5", "age <= 94"]
    flow = fed.client.tabulate(where=where, columns="sex").flow
    assert [(step["excluded_low"], step["excluded_high"]) for step in flow[1:3]] == 2 * [(0, 4)]


def test_a_cohort_of_a_few_patients_opens_no_flow_and_no_summary(fed):
    job = fed.client.start_tabulation(where=["age = 95", "bp = 150"], summary="age")
    with pytest.raises(JobError, match="too few patients"):
        fed.client.tabulation(job.id)


def test_with_noise_there_is_no_flow(fed):
    table = fed.client.tabulate("dead", where=WHERE, epsilon=1)
    assert table.flow == table.summaries == ()
    assert "are not counted" in table.presentation().notes[-1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"summary": "age", "epsilon": 1}, "cannot be given with noise"),
        ({"exact": True, "epsilon": 1}, "exact or epsilon"),
        ({"summary": "sex"}, "'sex' does not hold numbers"),
        ({"summary": "dead"}, "'dead' does not hold numbers"),
        ({"summary": "aeg"}, "nearest is 'age'"),
    ],
)
def test_a_summary_that_cannot_be_given_starts_no_job(fed, options, message):
    before = len(fed.client.list_jobs())
    with pytest.raises(InputError, match=message):
        fed.client.tabulate(**options)
    assert len(fed.client.list_jobs()) == before
