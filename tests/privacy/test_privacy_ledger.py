"""A site's terms for differential privacy, through crashes, renaming and an older release."""

import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest

from fedspn import JobError, RefusedError
from fedspn.v1 import job_pb2 as pb
from fedspn.v1.model_pb2 import TrainingOptions
from services.local import processes
from tests.federation import Federation, cli, cli_json, eventually, small_sites
from tests.security.test_coordinator import spec_for, stage_responses


@pytest.fixture(scope="module")
def fed(tmp_path_factory):
    path = tmp_path_factory.mktemp("ledger")
    with Federation(path, small_sites(path)) as federation:
        federation.site = ["--config", federation.folder.config("b")]
        federation.client.train("old", components=3, iterations=1)
        with federation.settings("b") as config:
            config["policy"]["privacy"] = {"max_epsilon": 1, "total_epsilon": 2, "export": False}
            config["datasets"]["default"]["require_privacy"] = True
        federation.restart("b")
        yield federation


def left(fed):
    return cli_json("site", "privacy", *fed.site)["epsilon_left"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "requires differential privacy"),
        ({"epsilon": 1.5}, "at most 1 for one job"),
        ({"epsilon": 1, "delta": 0.01}, "delta of at most 1e-05"),
    ],
)
def test_policy_refuses_training_and_tabulating_alike(fed, options, message):
    for start in (lambda: fed.client.train("m", **options), lambda: fed.client.tabulate(**options)):
        with pytest.raises(JobError, match=f"site b refuses the job: .*{message}"):
            start()
    assert left(fed) == 2


def test_a_retry_opens_the_same_sum_and_is_charged_once(fed):
    fed.kill("coordinator")
    request = {"kind": pb.JOB_KIND_TABULATE, "model": "", "options": TrainingOptions(epsilon=0.5)}
    spec, opened = spec_for(fed, request=request), []
    for attempt in ("1" * 32, "2" * 32):
        stage_responses(fed, spec, attempt, pb.STAGE_COUNT, 0)
        assert left(fed) == 1.5  # and no share has left yet
        opened.append(stage_responses(fed, spec, attempt, pb.STAGE_COUNT, 1)[0].counts)
        if len(opened) == 1:
            fed.restart(*fed.parties)
    fed.start("coordinator")
    assert opened[0] == opened[1]
    assert opened[0].deviation > 10


def test_nothing_gives_epsilon_back(fed, tmp_path):
    before, crashed = left(fed), []

    def crash(job):
        if not crashed and job.stages[1].parts_done >= 3:
            crashed.append(fed.restart("b"))

    fed.client.train("m", epsilon=1, components=3, progress=crash)
    with pytest.raises(RefusedError, match="forbids exports"):
        fed.client.export_model("m", tmp_path / "m.json")
    fed.client.delete_model("m")
    with fed.settings("b") as config:
        config["datasets"] = {"renamed": config["datasets"]["default"]}
    fed.restart("b")
    assert (crashed, left(fed)) == ([None], before - 1)
    if before == 2:
        fed.client.tabulate(epsilon=0.5)
    with pytest.raises(JobError, match=r"an epsilon of 0\.5 left, of 2"):
        fed.client.train("m", epsilon=0.6)
    with closing(sqlite3.connect(fed.folder.path / "b" / "party.db")) as database:
        eventually(lambda: not database.execute("SELECT * FROM measurements").fetchall())
        with pytest.raises(sqlite3.IntegrityError, match="never refunded"):
            database.execute("DELETE FROM spending")


def test_an_approver_sees_the_cost_and_is_warned_of_retraining(fed):
    with fed.settings("c") as config:
        config["policy"] |= {"approval": "manual", "privacy": {"total_epsilon": 10}}
    with fed.settings("b") as config:
        config["policy"].pop("privacy")
        next(iter(config["datasets"].values())).pop("require_privacy")
    fed.restart("b", "c")
    jobs = [fed.client.train("new", wait=False, epsilon=epsilon) for epsilon in (None, 0.25)]
    eventually(
        lambda: all(job.stages[0].waiting_for.get("c") for job in fed.client.list_jobs()[:2])
    )
    shown = cli("site", "jobs", "--config", fed.folder.config("c")).stdout
    assert "WARNING: This job retrains, without noise, on a data set that an earlier" in shown
    assert "It costs epsilon 0.25. This site has spent" in shown
    for job in jobs:
        fed.client.cancel_job(job.id)


@pytest.mark.slow
def test_a_party_of_release_0_1_refuses_what_it_would_get_wrong(released, tmp_path):
    federation = Federation(tmp_path, small_sites(tmp_path))
    with federation.settings("c") as config:
        config["policy"] = {"approval": "automatic", "min_rows": 4}
    command = [sys.executable, "-P", "-m", "services.cli.main", "serve", "party", "--tied"]
    old = subprocess.Popen(
        [*command, "--config", federation.folder.config("c")], env=released, stdin=subprocess.PIPE
    )
    party = federation.services.pop("c")
    try:
        eventually(lambda: old.poll() is not None or processes.is_ready(party), 180)
        assert old.poll() is None
        with federation:
            client = federation.client
            for start in (lambda: client.train("m", epsilon=1), lambda: client.tabulate(epsilon=1)):
                with pytest.raises(JobError, match="site c must be upgraded before this job"):
                    start()
            with pytest.raises(JobError, match=r"site c refuses the job: .* unknown kind"):
                client.train("m", outcome="x1")
            assert not federation.share_files("c")
            for method in ("stack", "average"):
                client.train("m", method=method, components=6, holdout=0.1)
            assert client.model("m").log_density([{}]) == pytest.approx([0], abs=1e-4)
            assert client.model("m").sample(3).shape == (3, 8)
    finally:
        old.kill()
        old.communicate()
