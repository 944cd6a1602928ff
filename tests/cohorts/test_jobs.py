"""Jobs on a cohort, through real services."""

import numpy as np
import pytest

from fedspn import InputError, JobError


def counts_of(table, column):
    return {count["value"]: count["count"] for count in table.counts if count["column"] == column}


def test_a_table_counts_the_cohort_in_the_chosen_columns(hospitals, pooled):
    where = ["admitted >= 2021-01-01", "sex = f"]
    table = hospitals.client.tabulate(where=where, columns=["dead"])
    cohort = pooled[(pooled.admitted >= "2021-01-01") & (pooled.sex == "f")]
    assert {count["column"] for count in table.counts} == {"dead"}
    assert counts_of(table, "dead")["true"] == 5 * round(cohort.dead.sum() / 5)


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
