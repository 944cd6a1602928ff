"""Studies through real services."""

import base64
import json
import re
from contextlib import contextmanager
from pathlib import Path

import pandas as pd
import pytest
import yaml

from fedspn import InputError, JobError, RefusedError
from fedspn.base.trust.signing import sign
from fedspn.base.wire.manifests import new_id, schema_from
from fedspn.v1 import job_pb2 as pb
from fedspn.v1.party_pb2 import RunStageRequest, RunStageResponse
from services.console.guard import Guard
from services.console.research import research_app
from services.console.site import site_app
from services.steward import decisions
from services.steward.approval import Approvals
from services.steward.party_handle import open_party
from services.steward.privacy import summary
from tests.federation import eventually
from tests.security import wire

pytestmark = pytest.mark.slow


def site_a(federation):
    return open_party(federation.folder.config("a"))


def waiting(federation, **study):
    job = federation.client.start_study(study)
    with site_a(federation) as site:
        eventually(lambda: site.state.job(job.id))
    return job


def approve(federation, job):
    with site_a(federation) as site:
        decisions.approve(site, job.id, "a person")


def snapshots(federation, job):
    return list(federation.folder.path.glob(f"*/fits/{job.id}"))


def table_of(federation, name):
    with open_party(federation.folder.config(name)) as site:
        return Path(site.config.datasets["default"].file)


@contextmanager
def paused_after_the_snapshot(federation, job):
    """Site a has approved and taken its snapshot, and no step can begin until the block ends."""
    eventually(lambda: list(federation.client.job_info(job.id).stages[0].waiting_for) == ["a"])
    other = federation.process("b")
    other.suspend()
    try:
        approve(federation, job)
        eventually(lambda: (federation.folder.path / "a" / "fits" / job.id).exists())
        yield
    finally:
        other.resume()


def test_one_approval_and_one_snapshot_give_one_report(consortium, tmp_path):
    steps = [{"tabulate": {"exact": True}}, "train", "validate", "regress"]
    asked = {"name": "whole", "where": "x1 = 1", "outcome": "x2", "components": 3, "steps": steps}
    pooled = pd.concat(pd.read_csv(table_of(consortium, name)) for name in "abc")
    own = pd.read_csv(table := table_of(consortium, "a"))
    job, original = waiting(consortium, **asked), table.read_bytes()
    with site_a(consortium) as site:
        shown = Approvals(site).describe(site.state.find(job.id))
    assert [step["kind"] for step in shown["steps"]] == ["tabulate", "train", "validate", "regress"]
    assert all(step["opens"] for step in shown["steps"])
    assert f"{own.x1.sum()} of this site's 300 rows" in " ".join(shown["summary"].values())
    try:
        with paused_after_the_snapshot(consortium, job):
            table.write_text("no longer a table")
        study = consortium.client.run_study(asked)
    finally:
        table.write_bytes(original)

    assert (study.job, study.failed) == (job.id, ())
    counted, _, scored, fitted = (step.result for step in study.steps)
    assert [line["patients"] for line in counted.flow] == [len(pooled), pooled.x1.sum()]
    assert fitted.rows == pytest.approx(pooled.x1.sum(), abs=2.5)
    assert scored.rows == pytest.approx(pooled.x1.sum() / 4, abs=5)
    assert list(study.to_frames()) == ["tabulate", "validate", "regress"]
    eventually(lambda: not snapshots(consortium, job))

    study.write_report(report := tmp_path / "report.html")
    page = report.read_text()
    assert "Internal validation, on held-out rows" in page
    assert "External validation" not in page
    assert not re.search(r'(src|href)="(?!data:)', page)
    tables = [base64.b64decode(data).decode() for data in re.findall(r'base64,(.*?)"', page)]
    assert len(tables) == page.count("<table>")
    assert any(str(fitted.effects[-1]["estimate"]) in table for table in tables)


def test_a_mistake_that_the_schema_shows_is_refused_before_any_site_is_asked(consortium):
    before = len(consortium.client.list_jobs())
    steps = ["train", {"validate": {"where": "x9 = 1"}}]
    with pytest.raises(InputError, match=r"step 2 \(validate\): .*'x9'"):
        consortium.client.start_study({"name": "wrong", "outcome": "x2", "steps": steps})
    assert len(consortium.client.list_jobs()) == before


def test_the_sites_console_shows_every_step_and_compares_their_cohorts(consortium):
    steps = [{"tabulate": {"where": f"x3 = {value}"}} for value in (0, 1)]
    job = waiting(consortium, name="halves", steps=steps)
    guard = Guard.of(None)
    browser = site_app(consortium.folder.config("a"), guard).test_client()
    browser.get(f"/?token={guard.token}")
    assert "Run the study halves" in browser.get("/jobs").text
    page = browser.get(f"/jobs/{job.id}").text
    consortium.client.cancel_job(job.id)
    assert all(f"Step {number}: Cohort" in page for number in (1, 2))
    assert "Other cohorts" in page
    assert "What is opened" in page


def test_an_approval_covers_only_the_listed_steps_and_a_rejection_stops_them(consortium):
    job = waiting(consortium, name="listed", steps=["tabulate"])
    with site_a(consortium) as site:
        (plan,) = site.state.find(job.id).spec.steps

    def ask(change=lambda spec, step: None):
        spec, step = pb.JobSpec(), pb.JobRequest.FromString(plan.request.payload)
        spec.CopyFrom(plan)
        change(spec, step)
        spec.request.CopyFrom(sign(wire.credential(consortium, "operator"), step))
        stage = RunStageRequest(job=spec, stage=pb.STAGE_CHECK, attempt=new_id())
        return wire.call(consortium, "a", "coordinator", RunStageResponse, stage)

    with pytest.raises(RefusedError, match="has not approved the study"):
        ask()
    with paused_after_the_snapshot(consortium, job):
        with pytest.raises(RefusedError, match="not one of the steps"):
            ask(lambda spec, step: step.options.where.append("x1 = 1"))
        with pytest.raises(RefusedError, match="not one of the steps"):
            ask(lambda spec, step: setattr(step, "job_id", new_id()))
        with pytest.raises(RefusedError, match="not those that the study was approved with"):
            ask(lambda spec, step: spec.cast.sites.pop())
        with site_a(consortium) as site:
            decisions.reject(site, job.id, "a person", "No ethics vote")
        assert not (consortium.folder.path / "a" / "fits" / job.id).exists()
        with pytest.raises(RefusedError, match="rejected it"):
            ask()
    with pytest.raises(JobError, match=r"before its first step.*No ethics vote"):
        consortium.client.study(job.id)
    eventually(lambda: not snapshots(consortium, job))


def test_withdrawing_from_its_model_stops_a_study(consortium):
    job = waiting(consortium, name="taken", components=3, steps=["tabulate", "train"])
    with paused_after_the_snapshot(consortium, job), site_a(consortium) as site:
        decisions.withdraw(site, "taken", "a person", "Consent was withdrawn")
    with pytest.raises(JobError, match="Consent was withdrawn"):
        consortium.client.study(job.id)


def test_a_failed_step_keeps_the_others_results(consortium, tmp_path):
    nobody = {"where": ["x1 = 1", "x1 = 0"]}
    steps = [{"train": nobody}, "validate", "tabulate"]
    asked = {"name": "partly", "outcome": "x2", "steps": steps}
    approve(consortium, job := waiting(consortium, **asked))
    (file := tmp_path / "study.yaml").write_text(yaml.safe_dump(asked))
    report = tmp_path / "report.html"
    run = consortium.cli("study", "run", file, "--out", report, "--json", expect=1)
    training, validation, table = json.loads(run.stdout)["steps"]
    assert "too few patients" in training["error"]
    assert "needs the model of step 1" in validation["error"]
    assert table["result"]["counts"]
    assert all(words in report.read_text() for words in ("too few patients", "Table 1, by"))

    guard = Guard.of(None)
    with research_app(consortium.folder.profile, guard) as app:
        browser = app.test_client()
        browser.get(f"/?token={guard.token}")
        assert "Study partly" in browser.get("/jobs").text
        assert all(step[:8] in browser.get(f"/jobs/{job.id}").text for step in job.steps)
        assert "Flow of patients" in browser.get(f"/studies/{job.id}").text
        assert browser.get(f"/studies/{job.id}/html").text == report.read_text()


def test_a_validation_is_called_external_only_at_other_sites(consortium):
    steps = [
        {"train": {"sites": ["b", "c"], "epsilon": 20, "components": 2, "holdout": 0.3}},
        {"validate": {"sites": ["a"]}},
        {"validate": {"sites": ["b", "c"]}},
    ]
    approve(consortium, job := waiting(consortium, name="apart", outcome="x2", steps=steps))
    study = consortium.client.study(job.id)
    assert study.failed == ()
    external, internal = study.methods.split("\n\n")[-2:]
    assert external.startswith("External validation")
    assert internal.startswith("Internal validation")
    assert study.steps[1].result.rows == 300
    assert "does not cover the other results" in study.presentation().facts["Privacy"]


def test_epsilon_is_reserved_and_a_resumed_study_is_charged_once(consortium):
    client = consortium.client
    asked = {"name": "noisy", "epsilon": 2, "steps": ["tabulate", {"tabulate": {"by": "x1"}}]}
    rival = waiting(consortium, name="rival", epsilon=2, steps=["tabulate"])
    job = waiting(consortium, **asked)
    with paused_after_the_snapshot(consortium, job):
        with pytest.raises(InputError, match="4 of that is reserved"):
            approve(consortium, rival)
        consortium.kill("a")
    consortium.start("a")
    eventually(lambda: client.job_info(job.id).stages[-1].parts_done)
    consortium.restart("coordinator")
    first, again = client.run_study(asked), client.run_study(asked)
    assert (first.job, first.failed) == (job.id, ())
    assert first == again
    with site_a(consortium) as site:
        assert summary(site).epsilon_spent == 4
    with pytest.raises(JobError, match="it has an epsilon of 1 left"):
        client.run_study(asked, restart=True)
    changed = waiting(consortium, **asked | {"epsilon": 0.5})
    assert changed.id != job.id
    client.cancel_job(changed.id)


def test_a_policy_that_is_tightened_stops_the_steps_that_nobody_approved(consortium):
    steps = ["tabulate", {"tabulate": {"exact": True}}]
    job, original = (
        waiting(consortium, name="tight", steps=steps),
        consortium.folder.config("c").read_text(),
    )
    with consortium.settings("c") as config:
        config["policy"]["exact"] = "manual"
    consortium.restart("c")
    try:
        approve(consortium, job)
        with pytest.raises(JobError, match=r"step 2 \(tabulate\) did not succeed"):
            consortium.client.watch_job(job.id)
        first, second = map(consortium.client.job_info, consortium.client.job_info(job.id).steps)
        assert first.state == "succeeded" and "now wants a person" in second.error
    finally:
        consortium.folder.config("c").write_text(original)
        consortium.restart("c")


def test_the_approver_sees_a_column_that_only_a_validation_uses(consortium):
    options = {"columns": ["x1", "x2"], "outcome": "x1", "holdout": 0.2}
    steps = [{"train": options}, {"validate": {"by": "x4"}}]
    job = waiting(consortium, name="wider", steps=steps)
    with site_a(consortium) as site:
        plans = site.state.job(job.id).spec.steps
    assert [schema_from(plan.schema_json).names[-1] for plan in plans] == ["x2", "x4"]
    approve(consortium, job)
    assert consortium.client.watch_job(job.id).state == "succeeded"
