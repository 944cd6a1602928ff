"""Jobs on a cohort, through real services."""

import warnings

import numpy as np
import pytest

from fedspn import FedSpnWarning, InputError, JobError, load
from tests.cohorts.synthetic import patients, write_schema, write_sites
from tests.federation import cli


def counts_of(table, column):
    return {count["value"]: count["count"] for count in table.counts if count["column"] == column}


def test_a_table_counts_the_cohort_in_the_chosen_columns(hospitals, pooled):
    where = ["admitted >= 2021-01-01", "sex = f"]
    table = hospitals.client.tabulate(where=where, columns=["dead"])
    cohort = pooled[(pooled.admitted >= "2021-01-01") & (pooled.sex == "f")]
    assert {count["column"] for count in table.counts} == {"dead"}
    assert counts_of(table, "dead")["true"] == 5 * round(cohort.dead.sum() / 5)
    assert table.presentation().facts["Cohort"] == "admitted >= 2021-01-01; sex = f"


@pytest.mark.parametrize(
    "options",
    [
        {"method": "stack", "outcome": "dead"},
        pytest.param({"method": "average"}, marks=pytest.mark.slow),
        pytest.param(
            {"method": "joint", "outcome": "dead", "holdout": 0.2}, marks=pytest.mark.slow
        ),
        pytest.param({"epsilon": 50}, marks=pytest.mark.slow),
    ],
    ids=["stack", "average", "joint", "noise"],
)
def test_a_model_is_of_the_cohort_though_a_site_has_nobody_in_it(hospitals, pooled, options):
    client, columns = hospitals.client, ["age", "sex", "dead"]
    steps = {} if "epsilon" in options else {"iterations": 4}
    job = client.train(
        "older", where="age >= 65", columns=columns, components=8, **steps, **options
    )
    model = client.model("older")
    assert [field["name"] for field in model.schema["fields"]] == columns
    assert list(model.info.trained_by) == ["a", "b", "c", "d"]
    assert not job.warnings
    assert not model.info.rare_values  # the bands below 60 are outside the cohort
    cohort = pooled[pooled.age >= 65]
    shares = np.histogram(cohort.age, [0, 60, 70, 80, 200])[0] / len(cohort)
    np.testing.assert_allclose(model.marginal("age"), shares, atol=0.06)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"where": "agee >= 65"}, "no column 'agee'; the nearest is 'age'"),
        ({"where": "admitted > 01/02/2020"}, "not a date such as"),
        ({"where": "subtype = TACS"}, "at site b, the column 'subtype' is withheld"),
        ({"columns": ["age", "weight"]}, "no column 'weight'"),
        ({"columns": ["admitted"]}, "serve only in conditions"),
    ],
)
def test_a_mistake_is_refused_before_any_site_is_asked(hospitals, options, message):
    before = len(hospitals.client.list_jobs())
    with pytest.raises(InputError, match=message):
        hospitals.client.tabulate(**options)
    assert len(hospitals.client.list_jobs()) == before


def test_a_cohort_under_the_pooled_floor_fails_and_names_no_site(hospitals):
    with pytest.raises(JobError, match="failed: the cohort has too few patients over all sites"):
        hospitals.client.tabulate(where="age > 200")


def test_datasets_lists_names_and_columns(hospitals):
    offered = {dataset["site"]: dataset for dataset in hospitals.json("datasets")}
    assert list(offered) == ["a", "b", "c", "d"]
    names = [column["name"] for column in offered["b"]["columns"]]
    assert names == ["age", "bp", "sex", "dead", "admitted"]
    assert offered["b"]["withheld"] == ["subtype"]
    assert offered["a"] | {"site": "d"} == offered["d"], "400 patients must look like 3"


def test_a_model_warns_of_a_patient_outside_its_cohort(hospitals, tmp_path):
    """The cohort's limit lies inside a bin, so the patients' own numbers decide."""
    where = ["age >= 65", "admitted >= 2020-02-01"]
    options = {"columns": ["age", "dead"], "components": 2, "epsilon": 10}
    hospitals.client.train("noisy", where=where, **options)
    hospitals.client.export_model("noisy", tmp_path / "model.json")
    (tmp_path / "rows.csv").write_text("id,age\na,65\nb,64\nc,\nd,<60\n")
    outside = r"this patient is outside the model's cohort \(Age is at least 65 years\)"
    for model in (hospitals.client.model("noisy"), load(tmp_path / "model.json")):
        assert model.info.cohort == (
            "Age is at least 65 years; admitted >= 2020-02-01 (not checked in queries)"
        )
        with pytest.warns(FedSpnWarning, match=f"^row 1: {outside}"):
            model.predict_proba([{"age": 65}, {"age": 64.9}, {"age": "[60,70)"}], "dead")
        with warnings.catch_warnings(record=True, action="always") as given:
            list(model.query_file(tmp_path / "rows.csv", target="dead"))
        assert sum("rows 3, 5: this patient is outside" in str(each.message) for each in given) == 1


@pytest.mark.slow
def test_a_site_finds_the_rows_of_the_cohort_that_it_kept_back(hospitals):
    options = {"outcome": "dead", "holdout": 0.4, "components": 4, "iterations": 1}
    hospitals.client.train("held", where="age >= 65", columns=["age"], **options)
    report = hospitals.site("a", "report", "held", "--profile", hospitals.folder.profile)
    assert "that this site kept back" in report.stdout + report.stderr


@pytest.mark.slow
def test_simulate_takes_a_cohort_and_a_site_of_three_patients(tmp_path):
    files = write_sites(
        tmp_path, {"a": patients(200, 1), "b": patients(200, 2), "c": patients(3, 3)}
    )
    flags = [*files, "--query", files[2], "--schema", write_schema(tmp_path), "--components", 3]
    assert "no column 'agee'" in cli("simulate", *flags, "--where", "agee > 1", expect=2).stderr
    assert "no row meets" in cli("simulate", *flags, "--where", "age > 200", expect=2).stderr
    for more in ([], ["--where", "age > 90", "--columns", "age,sex"]):
        result = cli("simulate", *flags, *more)
        assert "too few to fit components of its own" in result.stderr
        assert ("outside the model's cohort" in result.stderr) == bool(more)


def test_a_column_may_be_typed_by_its_title_and_the_request_holds_its_name(hospitals):
    table = hospitals.client.tabulate("Age (years)", columns=["dead"])
    assert table.by == "age"
    with pytest.raises(InputError, match="has no column 'Height"):
        hospitals.client.tabulate("Height (cm)", columns=["dead"])


def test_values_outside_the_cohort_are_not_shown_as_withheld_or_rare(hospitals):
    asked = {"where": "age >= 65", "columns": ["age"]}
    assert list(counts_of(hospitals.client.tabulate(**asked), "age")) == [
        "[60,70)",
        "[70,80)",
        ">=80",
    ]
    fit = hospitals.client.regress(outcome="dead", **asked)
    assert [(each["value"], each["reference"]) for each in fit.effects] == [
        ("[70,80)", "[60,70)"),
        (">=80", "[60,70)"),
    ]
    assert fit.warnings == ()
