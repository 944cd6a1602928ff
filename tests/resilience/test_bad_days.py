"""Full disks, damaged databases and data sources that hang, on real processes."""

import shutil
import sqlite3
from contextlib import closing

import psutil
import pytest

from fedspn import JobError, NotFoundError
from services.local import processes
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
    lines = fed.cli("doctor", expect=1).stdout.splitlines()
    return [line for line in lines if line.startswith("error")]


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
        assert doctors_errors(fed) == [f"error: {FULL}, which may be full"]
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
        assert fed.site_json("b", "withdraw", "second")["pending"] == {}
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
    party = fed.process("a")
    party.terminate()
    assert party.wait(60) == 0
    fed.start("a")


def test_a_damaged_database_is_named_and_an_empty_one_is_not_taken_for_new(fed, tmp_path):
    file = fed.folder.path / "a" / "party.db"
    with closing(sqlite3.connect(file)) as db:
        db.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        (page,) = db.execute("SELECT rootpage FROM sqlite_master WHERE name = 'usage'").fetchone()
    shutil.copy(file, tmp_path / "backup")
    with file.open("r+b") as damaged:
        damaged.seek((page - 1) * 4096)
        damaged.write(b"\xff" * 4096)
    assert doctors_errors(fed)[0].startswith("error: site a has a damaged database")
    assert not is_ready(fed, "a")
    assert live_holders(fed) == 3
    assert_answers(fed)

    fed.kill("a")
    for log in file.parent.glob("party.db-*"):
        log.unlink()
    file.write_bytes(b"")
    assert "party.db is damaged: it is empty" in fed.site("a", "audit", expect=1).stderr
    shutil.copy(tmp_path / "backup", file)
    fed.start("a")
    assert live_holders(fed) == 4
