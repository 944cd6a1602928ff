"""`fedspn regress` and `Client.regress` on real processes, with synthetic patients."""

import numpy as np
import pandas as pd
import pytest

from fedspn import FedSpnError, InputError, JobError
from tests.effects.fitting import SCHEMA, by_statsmodels, patients
from tests.federation import binary_rows, eventually
from tests.resilience.instrumented import InstrumentedFederation

TABLE = patients(1600, seed=7, sites=4)
QUICK = {"measure": "risk-difference"}


def test_the_command_gives_the_pooled_odds_ratios(small):
    rows = np.concatenate([binary_rows(300 + 40 * site, 8, site) for site in range(3)])
    model = by_statsmodels(pd.DataFrame(rows[:, :3], columns=["dead", "x2", "x3"]), "dead ~ x2+x3")
    result = small.json("regress", "--outcome", "x1", "--columns", "x2,x3", "--exact")
    assert (result["rows"], result["events"]) == (len(rows), rows[:, 0].sum())
    estimates = [effect["estimate"] for effect in result["effects"]]
    assert estimates == pytest.approx(np.exp(model.params[1:].to_numpy()), rel=1e-3)
    assert list(small.client.regression(result["job"][:8]).effects) == result["effects"]


@pytest.mark.slow
def test_an_approver_is_shown_the_options_and_all_that_is_opened(small):
    job = small.client.start_regression("x1", "x2", reference={"x2": True}, strata="site", **QUICK)
    small.client.regression(job.id)
    shown = " ".join(small.site("a", "jobs", job.id).stdout.split())
    for words in ("adjusted effects on 'x1'", "x2 = true", "more than 7", "each of 3 steps"):
        assert words in shown
    with pytest.raises(InputError, match="did not tabulate, as its kind is regress"):
        small.client.tabulation(job.id)


def test_an_epsilon_and_an_unknown_column_are_refused_before_any_job_starts(small):
    with pytest.raises(InputError, match="no epsilon"):
        small.client.start_regression("x1", epsilon=1)
    with pytest.raises(InputError, match="no column 'age'"):
        small.client.start_regression("x1", linear="age")


def write_table(path, table):
    table.drop(columns="site").to_csv(path, index=False)
    return path


@pytest.fixture(scope="module")
def fed(tmp_path_factory):
    """Three holders, and the site `d`, which only gives data."""
    path = tmp_path_factory.mktemp("regress")
    files = [write_table(path / f"{'abcd'[n]}.csv", own) for n, own in TABLE.groupby("site")]
    (schema := path / "schema.json").write_text(SCHEMA.to_json())
    with InstrumentedFederation(path, files, schema, holders=3) as federation:
        federation.files = files
        yield federation


@pytest.mark.slow
def test_a_cohort_with_numbers_and_strata_is_written_as_a_page(fed, tmp_path):
    options = ["--outcome", "pressure", "--measure", "mean-difference", "--columns", "treated"]
    options += ["--linear", "year", "--strata", "site", "--where", "age >= 55", "--exact"]
    result = fed.json("regress", *options, "--out", tmp_path / "effects.html")
    formula = "pressure ~ C(site) + treated + year"
    model = by_statsmodels(TABLE[TABLE.age >= 55], formula, "mean-difference")
    for effect, name in zip(result["effects"], ["treated[T.True]", "year"], strict=True):
        assert abs(effect["estimate"] - model.params[name]) < 0.01 * model.bse[name]
        assert effect["standard_error"] == pytest.approx(model.bse[name], rel=0.01)
    assert "Forest plot" in (tmp_path / "effects.html").read_text()


def held_before_the_report(fed, party):
    fed.control(party, "hold_at", "before report 0")
    job = fed.client.start_regression("dead", ["sex", "stage"], **QUICK)
    eventually(lambda: fed.control(party, "is_held"), 200)
    return job


@pytest.mark.slow
def test_a_retry_repeats_what_was_opened_and_computes_none_of_it_again(fed):
    undisturbed = fed.client.regress("dead", ["sex", "stage"], **QUICK)
    job = held_before_the_report(fed, "b")
    fed.restart("b")
    assert fed.client.regression(job.id).effects == undisturbed.effects
    stages = {stage.name: stage for stage in fed.client.watch_job(job.id).stages}
    for name in ("screen", "estimate"):
        assert stages[name].traffic.rounds <= 6 * stages[name].parts  # computing one takes over 30


@pytest.mark.slow
def test_a_retry_on_a_changed_table_fails(fed):
    job, own = held_before_the_report(fed, "d"), TABLE[TABLE.site == 3]
    try:
        write_table(fed.files[3], own[1:])
        fed.restart("d")
        with pytest.raises(JobError, match="table of site d changed"):
            fed.client.regression(job.id)
    finally:
        write_table(fed.files[3], own)


@pytest.mark.slow
def test_a_site_that_requires_privacy_refuses(fed):
    with fed.settings("d") as config:
        config["policy"].setdefault("privacy", {})["required"] = True
    fed.restart("d")
    with pytest.raises(FedSpnError, match=r"requires differential privacy.*regress adds no noise"):
        fed.client.regress("dead", "sex")
