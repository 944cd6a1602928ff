"""`validate` on real processes: three holders, and the site `d`, which only gives data."""

import csv
import json
import re
import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
from statsmodels.stats.proportion import proportion_confint

from fedspn import InputError, JobError, NotFoundError
from fedspn.base.presentation import text
from fedspn.base.validation.records import wilson_interval
from spn.learning.holdout import kept_back
from spn.validation.design import BINS_PER_LOGIT, batches_for
from tests.federation import binary_rows, eventually
from tests.resilience.instrumented import InstrumentedFederation
from tests.spn.test_validation import by_the_libraries

COLUMNS = [f"x{number}" for number in range(1, 9)]
SITE_ROWS = {"a": 500, "b": 260, "c": 340, "d": 420}
TRAINED_BY = ["a", "b", "c"]


def synthetic_table(count, seed):
    """One cell in twenty is missing, which is -1."""
    rows = binary_rows(count, len(COLUMNS), seed)
    rows[np.random.default_rng(seed).random(rows.shape) < 0.05] = -1
    return rows


TABLES = {name: synthetic_table(count, count) for name, count in SITE_ROWS.items()}


def write_table(path, rows):
    frame = pd.DataFrame(rows, columns=COLUMNS).astype("Int8")
    frame.mask(frame < 0).to_csv(path, index=False)
    return path


@pytest.fixture(scope="module")
def fed(tmp_path_factory):
    path = tmp_path_factory.mktemp("validate")
    files = [write_table(path / f"{name}.csv", rows) for name, rows in TABLES.items()]
    fields = [{"name": name, "type": "boolean", "predictor": name != "x7"} for name in COLUMNS]
    (schema := path / "schema.json").write_text(json.dumps({"fields": fields}))
    with InstrumentedFederation(path, files, schema, holders=3) as federation:
        federation.files = dict(zip(TABLES, files, strict=True))
        federation.client.train("m", outcome="x1", components=6, holdout=0.3, sites=TRAINED_BY)
        yield federation


def site_records(fed, site, query):
    with closing(sqlite3.connect(fed.folder.path / site / "party.db")) as database:
        return database.execute(query).fetchall()


def without_x7(rows):
    """The schema says that it is no predictor."""
    return np.where(np.array(COLUMNS) == "x7", np.int16(-1), rows)


def scored_in_the_clear(fed, rows, model="m@1", target=0):
    """The log-odds and the events of the rows whose target is known."""
    rows, density = rows[rows[:, target] >= 0], fed.reference(model)
    without, with_event = (np.where(np.arange(rows.shape[1]) == target, v, rows) for v in (0, 1))
    return density(with_event) - density(without), rows[:, target] == 1


def assert_figures(found, logits, events, flipped=False):
    """On log-odds rounded as the result states. These models give only a few distinct risks."""
    logits, events = (-logits, ~events) if flipped else (logits, events)
    logits = np.rint(logits * BINS_PER_LOGIT) / BINS_PER_LOGIT
    for name, (value, error) in by_the_libraries(logits, events).items():
        slack = found[f"{name}_step"] / 2 + 0.05 * error
        assert found[name] == pytest.approx(value, abs=slack), name
        for end, side in (("low", -1), ("high", 1)):
            expected = value + side * 1.96 * error
            assert found[f"{name}_{end}"] == pytest.approx(expected, abs=slack + 0.1 * error), name


@pytest.fixture
def policy(fed):
    """Changes a site's policy for one test."""
    before = {}

    def change(site, **settings):
        with fed.settings(site) as config:
            before.setdefault(site, config["policy"])
            config["policy"] = config["policy"] | settings
        fed.restart(site)

    yield change
    for site, original in before.items():
        with fed.settings(site) as config:
            config["policy"] = original
        fed.restart(site)


@pytest.mark.slow
def test_the_command_scores_every_row_at_a_site_that_only_gives_data(fed, tmp_path):
    found = fed.json("validate", "m", "--sites", "d", "--out", tmp_path / "v.html")
    logits, events = scored_in_the_clear(fed, TABLES["d"])
    assert_figures(found, logits, events)
    assert (found["model"], found["scored_on"]) == ("m@1", "other sites")
    counts = len(events), events.sum(), SITE_ROWS["d"] - len(events)
    opened = [found[key] for key in ("rows", "events", "rows_without_outcome")]
    assert opened == [5 * round(count / 5) for count in counts]
    assert found["batches"] == batches_for(len(events))

    result = fed.client.validation(found["job"])
    shown, page = result.presentation(), (tmp_path / "v.html").read_text()
    printed = fed.cli("validate", "--job", found["job"][:8]).stdout
    assert all(figure in page and figure in printed for figure in shown.figures.values())
    assert "training rows" not in printed
    assert page.count("<svg") == 2
    points = next(series for series in shown.plots[0].series if series.kind == "points")
    groups = result.to_frame("calibration").dropna(subset=["predicted", "observed"])
    assert (list(points.x), list(points.y)) == (list(groups.predicted), list(groups.observed))
    assert result.to_frame()["auc"].tolist() == [found["auc"]]


@pytest.mark.slow
def test_exact_figures_by_a_column_in_a_cohort_for_the_other_event(fed, tmp_path):
    result = fed.client.validate("m@1", by="x2", where="x3 = 1", event=False, exact=True)
    rows = np.concatenate(list(TABLES.values()))
    rows = rows[rows[:, 2] == 1]
    assert_figures(vars(result), *scored_in_the_clear(fed, rows), flipped=True)
    assert [subgroup["group"] for subgroup in result.subgroups] == ["false", "true", None]
    for subgroup, code in zip(result.subgroups, (0, 1, -1), strict=True):
        logits, events = scored_in_the_clear(fed, rows[rows[:, 1] == code])
        assert (subgroup["rows"], subgroup["events"]) == (len(events), (~events).sum())
        if code == 1:  # the others have too few rows without the event to compare
            assert_figures(subgroup, logits, events, flipped=True)

    logits, events = scored_in_the_clear(fed, rows)
    risks = 1 / (1 + np.exp(logits))
    for point in result.decision_curve:
        threshold = point["threshold"]
        gains = np.where(events, -threshold / (1 - threshold), 1)
        clear, near = risks >= threshold + 0.001, np.abs(risks - threshold) < 0.001
        slack = np.abs(gains[near]).sum() / len(events) + 1e-5
        assert point["net_benefit"] == pytest.approx(gains[clear].sum() / len(events), abs=slack)

    assert "training rows" in result.presentation().title
    assert "a, b, c gave data to train" in result.warnings[0]
    assert re.search(r"x3 is .*each value of x2.*no count was rounded", result.methods)
    fed.cli("validate", "--job", result.job, "--out", tmp_path / "v.csv")
    subgroup_auc = result.subgroups[1]["auc"]
    lines = list(csv.DictReader((tmp_path / "v.csv").read_text().splitlines()))
    assert [line["auc"] for line in lines[:3]] == [str(result.auc), "", str(subgroup_auc)]
    assert "training rows" in lines[0]["about"]


@pytest.mark.slow
def test_figures_by_site_wait_for_that_sites_consent_and_have_no_counts(fed, policy):
    policy("d", by_site="manual")
    job = fed.client.start_validation("m", by_site=True, sites=["c", "d"])
    eventually(lambda: job.id[:8] in fed.site("d", "jobs").stdout)
    shown = fed.site("d", "jobs", job.id).stdout
    assert "each site's own patients" in " ".join(shown.split())
    assert "batches of 320 rows" in " ".join(shown.split())
    assert not next(each for each in fed.client.list_jobs() if each.id == job.id).done
    fed.site("d", "approve", job.id)
    result = fed.client.validation(job.id)
    for subgroup in result.subgroups:
        assert_figures(subgroup, *scored_in_the_clear(fed, TABLES[subgroup["group"]]))
        assert not subgroup.keys() & {"rows", "events", "observed", "calibration"}
    assert "not given" in text.render(result.presentation())


@pytest.mark.slow
def test_held_out_scores_only_the_rows_kept_back_and_refuses_a_changed_table(fed):
    parts = [TABLES["d"]]
    for site in TRAINED_BY:
        (use,) = site_records(fed, site, "SELECT held_out, key FROM uses WHERE model = 'm@1'")
        parts.append(TABLES[site][kept_back(without_x7(TABLES[site]), *use)])
    result = fed.client.validate("m", held_out=True, exact=True)
    logits, events = scored_in_the_clear(fed, np.concatenate(parts))
    assert (result.rows, result.events) == (len(events), events.sum())
    assert_figures(vars(result), logits, events)
    assert result.scored_on == "held-out rows"
    assert not any("training rows" in warning for warning in result.warnings)

    write_table(fed.files["b"], TABLES["b"][1:])
    try:
        with pytest.raises(JobError, match="table of site b has changed since m@1 was trained"):
            fed.client.validate("m", held_out=True)
    finally:
        write_table(fed.files["b"], TABLES["b"])


@pytest.mark.slow
def test_a_model_of_some_columns_and_no_outcome_is_scored_by_a_column_that_it_lacks(fed):
    with pytest.raises(InputError, match="knows nothing of x7"):
        fed.client.validate("m", target="x7")
    fed.client.train("few", columns=["x2", "x3", "x5", "x7"], where="x8 = 1", components=8)
    with pytest.raises(InputError, match="no outcome; name a column with --target"):
        fed.client.validate("few")
    with pytest.raises(InputError, match="without --holdout"):
        fed.client.validate("few", target="x5", held_out=True)
    with pytest.raises(InputError, match="no column 'x1'"):
        fed.client.validate("few", target="x1", by="x1")
    result = fed.client.validate("few", target="x5", by="x1", exact=True)
    rows = np.concatenate(list(TABLES.values()))
    own = without_x7(rows)[rows[:, 0] == 0][:, [1, 2, 4, 6]]
    assert_figures(result.subgroups[0], *scored_in_the_clear(fed, own, "few@1", target=2))
    assert any("trained only on patients whose x8" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "x2", "by_site": True}, "not both"),
        ({"by": "x1"}, "cannot be the target"),
        ({"by": "nothing"}, "no column 'nothing'"),
        ({"target": "nothing"}, "no column 'nothing'"),
        ({"event": "perhaps"}, "not a value of 'x1'"),
        ({"where": "nothing > 1"}, "nothing"),
        ({"sites": "nowhere"}, "no site called"),
    ],
)
def test_a_mistake_is_refused_before_any_site_is_asked(small, options, message):
    before = {job.id for job in small.client.list_jobs()}
    with pytest.raises(InputError, match=message):
        small.client.validate("m", **{"target": "x1"} | options)
    assert {job.id for job in small.client.list_jobs()} == before


@pytest.mark.slow
def test_the_rules_for_queries_and_for_privacy_apply(fed, policy):
    fed.client.train("closed", components=4, sites=TRAINED_BY, queriers="a/*")
    with pytest.raises(JobError, match=r"do not let .* query"):
        fed.client.validate("closed", target="x1")
    fed.client.train("gone", components=4)
    fed.site("d", "withdraw", "gone@1")
    eventually(lambda: "gone" not in [model.name for model in fed.client.list_models()])
    with pytest.raises(NotFoundError):
        fed.client.validate("gone", target="x1")

    policy("d", privacy={"required": True})
    with pytest.raises(JobError, match=r"site d refuses.*validate adds no noise"):
        fed.client.validate("m")
    policy("b", budgets={"client_rows": 300})
    with pytest.raises(JobError, match=r"site b refuses.*300"):
        fed.client.validate("m", sites=["a"])
    policy("b", queriers=["nobody/*"])
    with pytest.raises(JobError, match="its policy does not let coordinator/local query"):
        fed.client.validate("m", sites=["a"])


@pytest.mark.slow
def test_a_retry_is_charged_once_and_does_not_open_the_result_again(fed):
    for holder in ("a", "b"):
        fed.control(holder, "hold_at", "after report 0")
    job = fed.client.start_validation("m", sites=["c", "d"])
    eventually(lambda: all(fed.control(holder, "is_held") for holder in ("a", "b")), 240)
    fed.restart("b")
    fed.control("a", "hold_at", None)
    result = fed.client.validation(job.id)
    assert fed.client.watch_job(job.id).stages[-1].traffic.rounds == 2  # a greeting, and one byte
    rows = np.concatenate([TABLES["c"], TABLES["d"]])
    assert_figures(vars(result), *scored_in_the_clear(fed, rows))
    for holder in ("a", "b"):
        entries = [
            json.loads(row[0]) for row in site_records(fed, holder, "SELECT entry FROM audit")
        ]
        charges = [e["rows"] for e in entries if e["action"] == "query" and e["id"] == result.job]
        assert charges == [result.batches * 320]


@pytest.mark.parametrize(("events", "others"), [(0, 12), (3, 40), (500, 700), (9, 0)])
def test_the_interval_of_an_observed_rate_is_that_of_statsmodels(events, others):
    expected = proportion_confint(events, events + others, method="wilson")
    assert wilson_interval(events, others) == pytest.approx(expected, abs=1e-5)
