"""Attempts to learn of one patient, or of one site, by choosing cohorts."""

import pytest

from fedspn import JobError
from fedspn.v1.job_pb2 import Cast, JobSpec
from fedspn.v1.model_pb2 import TrainingOptions
from services.party.config import DatasetConfig, Policy
from services.party.datasets import Dataset
from services.steward.cohorts import review_open_job
from tests.cohorts.synthetic import FIELDS, patients, write_schema, write_sites
from tests.federation import eventually

pytestmark = pytest.mark.slow


def waiting_at_a(hospitals, where):
    """Starts a table, and returns it as the approver of site a sees it."""
    job = hospitals.client.start_tabulation(where=where, columns=["dead"])

    def waiting():
        (own,) = (each for each in hospitals.client.list_jobs() if each.id == job.id)
        reasons = own.stages[0].waiting_for
        return list(reasons) == ["a"] and "has not approved" in reasons["a"]

    eventually(waiting)
    return hospitals.site_json("a", "jobs", job.id)["jobs"][0]


def test_three_cohorts_that_add_up_to_one_patient_wait_and_the_approver_is_told(hospitals, tables):
    hospitals.client.tabulate(columns=["dead"])
    below = waiting_at_a(hospitals, "bp < 153")
    assert below["cohort"]["rows"] == (tables["a"].bp < 153).sum()
    assert below["cohort"]["fewest_apart"] > 50
    assert not any("work out the records" in warning for warning in below["warnings"])
    above = waiting_at_a(hospitals, "bp > 153")
    for job in (below, above):
        hospitals.client.cancel_job(job["id"])
    assert above["summary"]["Cohort"].startswith("bp is over 153.")
    assert above["data"]["columns"] == ["dead"]
    assert above["cohort"]["fewest_apart"] == 1
    (warning,) = (each for each in above["warnings"] if "work out the records" in each)
    assert 'all patients and "bp is under 153"' in warning
    assert "leaves 1 row of this site" in warning


def test_whether_a_job_waits_is_no_signal_of_a_sites_rows(hospitals):
    for where, rows in [("bp = 151", 0), ("bp = 153", 1), ("bp > 0", 400)]:
        job = waiting_at_a(hospitals, where)
        hospitals.client.cancel_job(job["id"])
        assert (job["state"], job["cohort"]["rows"]) == ("pending", rows)


def test_a_refusal_is_no_signal_of_one_patient(hospitals, tables):
    """These sites allow every cohort, and ask for one row only."""
    patient, errors = tables["d"].iloc[0], set()
    for bp in (patient.bp, patient.bp + 1):
        where = [f"bp = {bp}", f"age = {patient.age}", f"admitted = {patient.admitted}"]
        with pytest.raises(JobError) as error:
            hospitals.client.tabulate(where=where, sites=["b", "c", "d"])
        errors.add(str(error.value).partition("failed: ")[2])
    (only,) = errors
    assert only.startswith("the cohort has too few patients over all sites together")


def test_a_job_takes_the_same_course_whether_or_not_a_site_has_anybody_in_it(hospitals):
    """Site c has nobody of 65 or over, and many under 65."""
    jobs = []
    for where in ("age >= 65", "age <= 64"):
        job = hospitals.client.start_tabulation(where=where, sites=["b", "c", "d"])
        jobs.append(hospitals.client.watch_job(job.id))
    for one, other in zip(*(job.stages for job in jobs), strict=True):
        # The holders return the opened table too, whose counts vary in length.
        slack = 20 if one.name == "count" else 0
        assert (one.name, one.traffic.rounds) == (other.name, other.traffic.rounds)
        assert abs(one.traffic.bytes_per_party - other.traffic.bytes_per_party) <= slack
    assert jobs[0].warnings == jobs[1].warnings == ()


@pytest.mark.parametrize(
    ("name", "values", "sign"),
    [
        ("Hospital code", ["x", "y"], "by its name"),
        ("origin", ["North", "South"], "as its values are the sites' names"),
        ("origin", ["x", "y", "z"], "as all of this site's rows have the same value"),
        ("origin", ["x", "y"], None),
    ],
)
def test_the_approver_is_warned_of_a_column_that_names_the_centre(tmp_path, name, values, sign):
    files = write_sites(tmp_path, {"north": patients(50, 0).assign(**{name: values[0]})})
    schema = write_schema(tmp_path, [*FIELDS, {"name": name, "categories": values}])

    def warnings(**settings):
        dataset = Dataset.from_config(DatasetConfig(schema=schema, file=files[0], **settings))
        cast = Cast(sites=["east", "north", "south"])
        spec = JobSpec(schema_json=dataset.schema.to_json(), cast=cast)
        return review_open_job(dataset, Policy(), spec, TrainingOptions(), {})[1]

    assert [f"seems to name the centre, {sign}" in each for each in warnings()] == (
        [True] if sign else []
    )
    assert not warnings(columns=["age", "dead"])


def test_a_withheld_column_cannot_leave_fewer_sites_behind_a_pooled_result(hospitals):
    """Site b withholds `subtype`, so none of its rows would count."""
    client, refusal = hospitals.client, "site b refuses the job: it withholds 'subtype'"
    with pytest.raises(JobError, match=refusal):
        client.regress("dead", columns=["sex", "subtype"])
    client.train("plain", components=4, iterations=2)
    for options in ({"target": "dead", "by": "subtype"}, {"target": "subtype", "event": "TACS"}):
        with pytest.raises(JobError, match=refusal):
            client.validate("plain", **options)
