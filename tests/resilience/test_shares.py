"""Shares over time: failed jobs, refresh, repair, deletion, backups and roster changes."""

import resource
import shutil

import numpy as np
import pytest
import yaml

from benchmarks.datasets import write_table
from fedspn import Client, JobError, NotFoundError, RefusedError, UnavailableError
from fedspn.base.files import load
from fedspn.base.trust.roster import Card
from services.local.membership import MemberFolder, assemble_roster, document_text
from services.local.setup import LocalService, free_ports
from services.party.state.share_store import read_shares
from tests.federation import (
    Federation,
    assert_close,
    binary_rows,
    eventually,
    once_at,
    rebuilt,
    small_sites,
)

pytestmark = pytest.mark.slow
ROWS = binary_rows(6, 8, 3)
SLOW = {"method": "average", "components": 9}
"""Its division leaves about a hundred rounds in which to interfere."""


@pytest.fixture(scope="module")
def fed(tmp_path_factory):
    path = tmp_path_factory.mktemp("years")
    with Federation(path, small_sites(path), latency_ms=3) as federation:
        federation.client.train("m", components=9)
        federation.expected = federation.reference("m@1")(ROWS)
        yield federation


def assert_intact(fed):
    assert set(fed.client.model_info("m").shares.values()) == {"ok"}
    assert_close(fed.client.model("m").log_density(ROWS), fed.expected)
    assert all(len(fed.share_files(party, "m@*")) == 1 for party in fed.parties)


def nothing_left_of_jobs(fed):
    patterns = ("*/fits/*", "*/shares/*.staged", "*/shares/.*")
    return not [path for pattern in patterns for path in fed.folder.path.glob(pattern)]


def test_a_site_that_stays_away_fails_the_job_at_its_deadline(fed):
    with pytest.raises(JobError, match=r"its deadline passed; .*site c"):
        fed.client.train(
            "m", deadline=4, progress=once_at("weights", lambda _: fed.kill("c")), **SLOW
        )
    fed.start("c")
    assert_intact(fed)
    eventually(lambda: nothing_left_of_jobs(fed))


def test_cancelling_frees_everything(fed):
    cancel = once_at("fit", lambda job: fed.client.cancel_job(job.id))
    with pytest.raises(JobError, match="was cancelled"):
        fed.client.train("m", iterations=10_000, progress=cancel)
    eventually(lambda: nothing_left_of_jobs(fed))
    assert fed.client.train("after", components=3).state == "succeeded"  # EM is free again


def test_a_table_that_changes_in_mid_job_is_noticed(fed):
    def change(_):
        write_table(fed.folder.path.parent / "b.csv", binary_rows(99, 8, 99))

    with pytest.raises(JobError, match="table of site b changed during the job"):
        fed.client.train("m", progress=once_at("fit", change), **SLOW)
    assert_intact(fed)


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux")
def test_a_full_disk_fails_the_job_cleanly(fed):
    """A limit on file size stands in for the disk. The fit stays under it, the shares do not."""
    pid, unlimited = fed.process("a").pid, resource.RLIM_INFINITY
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (900_000, unlimited))
    try:
        with pytest.raises(JobError, match="site a cannot write to its disk"):
            fed.client.train("m", components=4000, iterations=1)
    finally:
        resource.prlimit(pid, resource.RLIMIT_FSIZE, (unlimited, unlimited))
    assert_intact(fed)
    eventually(lambda: nothing_left_of_jobs(fed))


def test_a_refresh_makes_stolen_shares_useless_and_an_old_backup_is_noticed(fed, tmp_path):
    state = fed.folder.path / "a"
    stolen = read_shares(fed.share_files("a", "m@1.*")[0])
    fed.kill("a")
    shutil.copytree(state, tmp_path / "backup")
    fed.start("a")
    opened_before = fed.client.model("m")
    fed.cli("models", "refresh", "m")
    assert_intact(fed)
    assert_close(opened_before.log_density(ROWS), fed.expected)
    assert (
        np.abs(rebuilt([stolen, read_shares(fed.share_files("b", "m@1.*")[0])])(ROWS)).min() > 1e9
    )

    fed.kill("a")
    shutil.rmtree(state)
    shutil.copytree(tmp_path / "backup", state)
    fed.start("a")
    assert fed.client.model_info("m").shares == {"a": "stale", "b": "ok", "c": "ok"}
    assert_close(fed.client.model("after").log_density([{}]), [0])  # the backup restored this one
    fed.cli("models", "repair", "m")
    assert_intact(fed)


def test_damaged_and_lost_shares_are_reported_and_repaired(fed):
    (path,) = fed.share_files("b", "m@1.*")
    data = bytearray(path.read_bytes())
    data[-100] ^= 1
    path.write_bytes(data)
    assert fed.client.model_info("m").shares["b"] == "damaged"
    with pytest.raises(UnavailableError, match="site b has damaged shares"):
        fed.client.model("m")
    fed.client.refresh_model("m")
    assert_intact(fed)

    fed.kill("c")
    shutil.rmtree(fed.folder.path / "c")
    fed.start("c")
    assert fed.client.model_info("m").shares["c"] == "missing"
    fed.client.refresh_model("m")
    assert_intact(fed)


def test_deletion_reaches_a_site_that_was_down_even_if_the_coordinator_lost_its_database(fed):
    fed.client.train("gone", components=3)
    fed.kill("b")
    assert fed.client.delete_model("gone") == {"versions": [1], "pending": ["b"]}
    fed.kill("coordinator")
    shutil.rmtree(fed.folder.path / "coordinator")
    fed.start("b")
    assert fed.share_files("b", "gone@*")
    with pytest.raises(NotFoundError):
        fed.client.model("gone")
    fed.start("coordinator")
    assert [model.name for model in fed.client.list_models()] == ["after", "m"]
    eventually(lambda: not fed.share_files("b", "gone@*"))
    assert fed.client.train("gone", components=3).version == 2
    assert_intact(fed)


def test_a_model_follows_the_roster_as_sites_join_and_leave_and_t_changes(fed):
    for name in (
        "0-new",
        "x",
        "y",
    ):  # the first sorts ahead of the old sites, and moves their points
        address, metrics = (f"127.0.0.1:{port}" for port in free_ports(2))
        MemberFolder.create(
            fed.folder.member(name), name, {"party": address}, operators=False, days=1
        )
        config = yaml.safe_load(fed.folder.config("a").read_text())
        config |= {"listen": address, "metrics_listen": metrics, "state": f"../../../{name}"}
        fed.folder.config(name).write_text(yaml.safe_dump(config))
        fed.services[name] = LocalService(
            name=name, role="party", metrics_url=f"http://{metrics}/metrics"
        )
    fed.kill(*fed.services)
    del fed.services["b"]
    fed.parties = ["0-new", "a", "c", "x", "y"]
    members = [load(Card, fed.folder.member(name) / "card.yaml").member for name in fed.services]
    (fed.shared / "roster.yaml").write_text(document_text(assemble_roster(members, 2)))
    fed.start(*fed.services)
    fed.client.close()
    fed.client = Client.from_profile(fed.folder.profile)
    with pytest.raises((RefusedError, UnavailableError), match="left the roster"):
        fed.client.model("m")
    assert "b left with shares" in fed.cli("models", "show", "m").stderr
    assert "b left, and still has shares of m@1" in fed.cli("doctor").stdout
    fed.client.refresh_model("m")
    assert_intact(fed)
    info = fed.client.model_info("m")
    assert (info.threshold, list(info.parties), info.trained_by) == (
        2,
        fed.parties,
        ("a", "b", "c"),
    )
    assert_close(fed.reference("m@1")(ROWS), fed.expected)
