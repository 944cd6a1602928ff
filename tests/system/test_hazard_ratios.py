"""`fedspn regress --time` on real processes, with synthetic patients."""

import numpy as np
import pytest

from fedspn import InputError, JobError
from tests.effects.hazards import COLUMNS, SCHEMA, by_lifelines, patients
from tests.federation import Federation

pytestmark = pytest.mark.slow
TABLE = patients(1200, seed=7, sites=4).query("start < days")
TABLE.loc[TABLE.site == 2, ["dead", "end"]] = False, "alive"


def write_table(path, table):
    table.drop(columns="site").to_csv(path, index=False)
    return path


@pytest.fixture(scope="module")
def fed(tmp_path_factory):
    """Three holders, of which `c` has no events, and the site `d`, which only gives data."""
    path = tmp_path_factory.mktemp("hazards")
    files = [write_table(path / f"{'abcd'[n]}.csv", own) for n, own in TABLE.groupby("site")]
    (schema := path / "schema.json").write_text(SCHEMA.to_json())
    with Federation(path, files, schema, holders=3) as federation:
        federation.files = files
        yield federation


def test_the_command_gives_cause_specific_ratios_of_the_stratified_cox_model(fed, tmp_path):
    options = "--outcome end --event relapse --censored alive --time days --entry start --exact"
    options += " --columns age,stage,treated --linear age --strata site"
    result = fed.json("regress", *options.split(), "--out", tmp_path / "ratios.html")
    relapses = TABLE.assign(dead=TABLE.end == "relapse")
    values, errors = by_lifelines(relapses[relapses.site != 2], strata=True, entry=True)
    assert (result["rows"], result["events"]) == (len(TABLE), relapses.dead.sum())
    found = np.log([effect["estimate"] for effect in result["effects"]])
    assert np.abs((found - values) / errors).max() < 0.01
    assert [check["df"] for check in result["proportional_hazards"]] == [1, 2, 1, 4]
    assert "Cause-specific hazard ratio (log scale)" in (tmp_path / "ratios.html").read_text()


def test_a_study_reports_rounded_hazard_ratios(fed):
    steps = [{"regress": COLUMNS}]
    study = fed.client.run_study(
        {"name": "s", "purpose": "A test", "outcome": "dead", "time": "days", "steps": steps}
    )
    values, errors = by_lifelines(TABLE)
    found = np.log([effect["estimate"] for effect in study.steps[0].result.effects])
    assert np.abs((found - values) / errors).max() < 0.3
    titles = [table.title for part in study.presentation().with_sections() for table in part.tables]
    assert "Check of proportional hazards" in titles


def test_a_third_status_is_refused_before_any_job_starts(fed):
    with pytest.raises(InputError, match="--censored"):
        fed.client.start_regression("end", time="days", event="died")


@pytest.mark.parametrize("cells", [{"days": -3}, {"start": 5000}])
def test_an_impossible_time_fails_the_job_and_names_the_rules(fed, cells):
    own = TABLE[TABLE.site == 3]
    try:
        write_table(
            fed.files[3],
            own.assign(**{name: [cell, *own[name][1:]] for name, cell in cells.items()}),
        )
        with pytest.raises(JobError, match=r"site d.*negative time, entry after exit"):
            fed.client.regress("dead", "stage", time="days", entry="start")
    finally:
        write_table(fed.files[3], own)
