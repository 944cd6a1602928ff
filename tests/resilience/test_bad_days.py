"""Full disks, damaged databases and data sources that hang, on real processes."""

import shutil
import sqlite3
from contextlib import closing

import psutil
import pytest

from fedspn import FedSpnError, FedSpnWarning, JobError, NotFoundError
from fedspn.base.profile import load_profile
from fedspn.base.wire.refreshes import refresh_id
from services.local import processes
from services.party.state.database import PartyState
from services.party.state.share_store import read_shares
from services.steward import decisions
from services.steward.approval import Approvals
from services.steward.diagnosis import examine
from services.steward.party_handle import on_loop, open_party
from tests.federation import (
    Federation,
    assert_close,
    binary_rows,
    cli,
    eventually,
    small_sites,
)
from tests.resilience.bad_days import full_disk, hung_source, needs_prlimit, without_room

pytestmark = [pytest.mark.slow, needs_prlimit]
ROWS = binary_rows(3, 8, 3)
LIVE = 'fedspn_quorum_parties{count="live"}'
FULL = "site a cannot write to its disk"


@pytest.fixture(scope="module")
def fed(tmp_path_factory):
    path = tmp_path_factory.mktemp("bad-days")
    tables = small_sites(path, 4)
    federation = Federation(path, tables)
    federation.configure_all(peer_timeout_seconds=3, drain_seconds=1)
    with federation:
        federation.client.train("m", components=4)
        federation.table, federation.expected = tables[0], federation.reference("m@1")(ROWS)
        yield federation


def assert_answers(fed):
    assert_close(fed.client.model("m").log_density(ROWS), fed.expected)


def is_ready(fed, name):
    return processes.is_ready(fed.services[name])


def live_holders(fed):
    fed.client.model_info("m")  # the coordinator asks the holders
    return fed.metrics("coordinator")[LIVE]


def doctors_errors(fed):
    _, findings = on_loop(lambda: examine(load_profile(fed.folder.profile)))
    return [message for level, message in findings if level == "error"]


def waits_for(fed, job):
    return " ".join(r for s in fed.client.job_info(job.id).stages for r in s.waiting_for.values())


def is_read_by_all_but_a(fed, job):
    with closing(sqlite3.connect(fed.folder.path / "b" / "party.db")) as db:
        has_read = db.execute("SELECT 1 FROM uses WHERE job = ?", [job.id]).fetchall()
    return has_read and list(fed.client.job_info(job.id).stages[0].waiting_for) == ["a"]


def audited(fed, name, action):
    with closing(sqlite3.connect(fed.folder.path / name / "party.db")) as db:
        query = "SELECT json_extract(entry, '$.model') FROM audit WHERE entry LIKE ?"
        return [model for (model,) in db.execute(query, [f'%"action": "{action}"%'])]


def test_a_second_copy_of_a_party_is_refused(fed):
    result = cli("serve", "party", "--config", fed.folder.config("a"), expect=1)
    assert f"in use by process {fed.process('a').pid}" in result.stderr
    assert is_ready(fed, "a")


def test_a_full_party_is_named_withdraws_and_heals(fed):
    fed.client.train("taken", components=4)
    with full_disk(fed, "a"):
        eventually(lambda: not is_ready(fed, "a"))
        assert live_holders(fed) == 3
        assert fed.metrics("a")['fedspn_storage_problem{problem="full"}'] == 1
        assert doctors_errors(fed) == [f"{FULL}, which may be full"]
        with pytest.raises(JobError, match=FULL):
            fed.client.train("m")
        assert_answers(fed)
        fed.site("a", "withdraw", "taken", "--reason", "no consent", preexec_fn=without_room)
        assert not any(fed.share_files(name, "taken@*") for name in fed.parties)
        with pytest.raises(NotFoundError, match="site a withdrew from it: no consent"):
            fed.client.model("taken")
    assert is_ready(fed, "a")
    assert live_holders(fed) == 4
    eventually(lambda: list((fed.folder.path / "a" / "notices").glob("*.notice")))
    eventually(lambda: audited(fed, "a", "withdraw") == ["taken@1"])


def test_a_full_holder_obeys_a_withdrawal_and_records_it_later(fed):
    fed.client.train("second", components=4)
    with full_disk(fed, "a"), full_disk(fed, "coordinator"):
        with open_party(fed.folder.config("b")) as site:
            assert decisions.withdraw(site, "second", "tester", "").pending == {}
        assert not fed.share_files("a", "second@*")
        assert live_holders(fed) in (3, 4)  # it answers, though it cannot record the withdrawal
    eventually(lambda: "second@1" in audited(fed, "a", "delete"))
    assert not any(v for k, v in fed.metrics("a").items() if k.startswith("fedspn_task_failures"))


def test_a_full_coordinator_cancels_for_good_and_other_jobs_wait(fed):
    with hung_source(fed.table, for_ever=True):
        doomed = fed.client.train("doomed", components=4, wait=False)
        eventually(lambda: is_read_by_all_but_a(fed, doomed))
    with full_disk(fed, "coordinator"):
        cancelled = fed.client.cancel_job(doomed.id)
        assert "only the sites that are up record this" in cancelled.warnings[0]
        assert fed.client.job_info(doomed.id).state == "cancelled"
        assert not fed.client.list_jobs(state="running")
        assert_answers(fed)
        fed.process("coordinator").suspend()  # it never gets to write the cancellation down
    fed.restart("coordinator")
    with pytest.raises(JobError, match="was cancelled"):
        fed.client.watch_job(doomed.id)

    patient = fed.client.train("patient", components=4, method="joint", iterations=3, wait=False)
    with full_disk(fed, "coordinator"):
        eventually(lambda: "coordinator cannot write to its disk" in waits_for(fed, patient))
    assert fed.client.watch_job(patient.id).state == "succeeded"


def test_a_hung_source_is_named_and_blocks_nothing_else(fed):
    with hung_source(fed.table, for_ever=True):
        for _ in range(min(32, psutil.cpu_count() + 4) + 1):  # more than a pool has threads
            job = fed.client.start_tabulation()
            eventually(lambda job=job: is_read_by_all_but_a(fed, job))
            fed.client.cancel_job(job.id)
        job = fed.client.start_tabulation()
        assert any("source of site a has sent nothing" in line for line in doctors_errors(fed))
        eventually(lambda: "source of site a has sent nothing" in waits_for(fed, job))
        fed.client.cancel_job(job.id)
        assert live_holders(fed) == 4
        assert_answers(fed)
    assert fed.client.train("healed", components=4).state == "succeeded"


def test_a_damaged_database_is_named_and_an_empty_one_is_not_taken_for_new(fed, tmp_path):
    file = fed.folder.path / "a" / "party.db"
    with closing(sqlite3.connect(file)) as db:
        db.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        (page,) = db.execute("SELECT rootpage FROM sqlite_master WHERE name = 'usage'").fetchone()
    shutil.copy(file, tmp_path / "backup")
    with file.open("r+b") as damaged:
        damaged.seek((page - 1) * 4096)
        damaged.write(b"\xff" * 4096)
    assert doctors_errors(fed)[0].startswith("site a has a damaged database")
    assert not is_ready(fed, "a")
    assert live_holders(fed) == 3
    assert_answers(fed)

    party = fed.process("a")  # after the test above, it has reads that will never end
    party.terminate()
    assert party.wait(60) == 0
    for log in file.parent.glob("party.db-*"):
        log.unlink()
    file.write_bytes(b"")
    with pytest.raises(FedSpnError, match=r"party\.db is damaged: it is empty"):
        PartyState(file.parent)
    shutil.copy(tmp_path / "backup", file)
    fed.start("a")
    assert live_holders(fed) == 4


def generations(fed):
    files = sorted(fed.share_files("b", "many@*.shares"))
    return [read_shares(file).manifest.sharing.generation for file in files]


def approve_at_d(fed, job):
    with open_party(fed.folder.config("d")) as site:
        entry = eventually(lambda: site.state.job(job.id))
        shown = Approvals(site).describe(entry)["summary"]
        decisions.approve(site, job.id, "tester")
    return shown


def test_every_version_is_refreshed_under_one_approval_and_a_stopped_run_resumes(fed):
    for _ in range(3):
        fed.client.train("many", components=4)
    expected = fed.reference("many@2")(ROWS)
    with fed.settings("d") as config:
        config["policy"]["approval"] = "manual"
    fed.restart("d")

    busy = fed.client.refresh_model("many@2", wait=False)  # it waits for d, and is in the way
    first = fed.client.refresh_versions("many", wait=False)
    assert fed.client.refresh_versions("many", wait=False).id == first.id
    assert "covers versions 1, 3," in approve_at_d(fed, first)["One approval"]
    with pytest.raises(JobError, match="all versions were refreshed but 2; for many@2, a job is"):
        fed.client.watch_job(first.id)
    assert generations(fed) == [2, 1, 2]
    fed.client.cancel_job(busy.id)

    with pytest.warns(FedSpnWarning, match=r"leaves out the versions that it did \(1, 3\)"):
        second = fed.client.refresh_versions("many", wait=False)
    approve_at_d(fed, second)
    fed.client.watch_job(second.id)
    assert generations(fed) == [2, 2, 2]

    (third,) = fed.json("models", "refresh", "many", "--all", "--no-wait")["jobs"]
    approve_at_d(fed, fed.client.job_info(third["id"]))
    eventually(lambda: fed.client.job_info(third["id"]).stages[-1].parts_done)
    fed.restart("coordinator")
    fed.client.watch_job(third["id"])
    assert fed.client.job_info(refresh_id(third["id"], 3)).state == "succeeded"
    assert generations(fed) == [3, 3, 3]
    steps = [fed.client.job_info(refresh_id(third["id"], each)).traffic for each in (1, 2, 3)]
    whole = fed.client.job_info(third["id"]).traffic
    assert whole.rounds == sum(step.rounds for step in steps) > 0
    assert whole.bytes_per_party > max(step.bytes_per_party for step in steps)
    assert_close(fed.client.model("many@2").log_density(ROWS), expected)
    assert all({*info.shares.values()} == {"ok"} for info in fed.client.list_models(shares=True))
