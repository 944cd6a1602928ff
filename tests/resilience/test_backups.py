"""`fedspn backup` and `fedspn restore`: one moment's state, and nothing given back."""

import io
import os
import shutil
import sqlite3
import subprocess
import zipfile
from contextlib import closing

import pytest

from fedspn import FedSpnError, InputError, JobError
from fedspn.base.wire.manifests import new_id
from fedspn.v1 import job_pb2 as pb
from fedspn.v1.model_pb2 import ModelVersion
from fedspn.v1.record_pb2 import ChargeRecord
from services.backup import taking
from services.backup.restoring import restore_backup
from services.backup.service_state import ServiceState
from services.backup.taking import take_backup
from services.common.state_lock import StateInUseError, owning
from services.coordinator.registry import Registry
from services.party.config import PrivacyPolicy
from services.party.state import audit, charge_records, ledger_status, measurements, privacy_ledger
from services.party.state.database import JobEntry, PartyState
from tests.federation import FEDSPN, Federation, assert_close, cli, small_sites
from tests.resilience.store_federation import STORED


def stored_state(tmp_path, stored="format-3", name="a"):
    folder = shutil.copytree(STORED / stored / name, tmp_path / name)
    return ServiceState(name, "coordinator" if name == "coordinator" else "party", folder)


@pytest.fixture
def state(tmp_path):
    return stored_state(tmp_path)


def backup_of(state):
    take_backup(state, out := io.BytesIO(), state.folder.parent)
    return out


def restore(backup, state):
    return restore_backup(backup, state, "a person")


def opened(state):
    return closing(PartyState(state.folder).database)


def spent(state):
    with opened(state) as database:
        return privacy_ledger.balance(database, PrivacyPolicy())[0]


def charge(database, epsilon, job=None):
    with database.transaction() as db:
        db.execute("INSERT INTO spending VALUES (?, 'd', ?, 0)", (job or new_id(), epsilon))
        audit.append(db, "this site", "spend", "charged")


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.name != "lock")
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


@pytest.mark.parametrize("stored", ["format-1", "format-2", "format-3"])
@pytest.mark.parametrize("name", ["a", "coordinator"])
def test_a_lost_folder_comes_back_in_the_format_that_it_had(tmp_path, stored, name):
    def facts():
        with closing(sqlite3.connect(state.database)) as db:
            jobs = db.execute("SELECT id FROM jobs").fetchall()
            version = db.execute("PRAGMA user_version").fetchall()
        return jobs, version, {key: path.read_bytes() for key, path in state.files().items()}

    state = stored_state(tmp_path, stored, name)
    before, backup = facts(), backup_of(state)
    shutil.rmtree(state.folder)
    assert restore(backup, state).replaced is None
    assert facts() == before
    assert {path.stat().st_mode & 0o077 for path in state.folder.rglob("*")} == {0}


@pytest.mark.parametrize("name", ["a", "coordinator"])
@pytest.mark.parametrize("stored", ["format-1", "format-2"])
def test_a_backup_from_before_an_upgrade_takes_the_state_back_to_its_format(tmp_path, stored, name):
    state = stored_state(tmp_path, stored, name)
    backup = backup_of(state)
    (Registry if name == "coordinator" else PartyState)(state.folder).database.close()
    if name == "a":
        with opened(state) as database:
            charge(database, 0.5)
    restored = restore(backup, state)
    with closing(sqlite3.connect(state.database)) as database:
        assert database.execute("PRAGMA user_version").fetchone() == (int(stored[-1]),)
    if name == "a" and stored == "format-2":
        assert spent(state) == 1.5
    elif name == "a":
        assert any("cannot hold the epsilon" in warning for warning in restored.warnings)


def test_a_backup_has_what_is_only_in_the_write_ahead_log_and_no_rows(state):
    before = spent(state)
    (state.folder / "fits").mkdir(exist_ok=True)
    (state.folder / "fits" / new_id()).write_text("coded rows")
    with opened(state) as database:
        charge(database, 0.5)
        backup = backup_of(state)
    assert b"coded rows" not in backup.getvalue()
    shutil.rmtree(state.folder)
    restore(backup, state)
    assert spent(state) == before + 0.5


@pytest.mark.parametrize("during", ["_copy_database", "_passes_checksum"])
def test_a_deletion_during_a_backup_is_in_it_wholly(state, monkeypatch, during):
    real, (share,) = getattr(taking, during), state.folder.glob("shares/deep@1.*")

    def then_delete(*arguments):
        result = real(*arguments)
        share.unlink(missing_ok=True)
        with closing((party := PartyState(state.folder)).database):
            party.mark_deleted(ModelVersion(name="deep", version=1), "an operator")
        return result

    monkeypatch.setattr(taking, during, then_delete)
    backup = backup_of(state)
    assert not [name for name in zipfile.ZipFile(backup).namelist() if "deep" in name]
    shutil.rmtree(state.folder)
    restore(backup, state)
    with opened(state) as database:
        assert database.rows("SELECT 1 FROM deleted WHERE name = 'deep'")


def test_a_restore_over_a_crash_keeps_all_that_was_spent_or_deleted_since(state, tmp_path):
    before, backup = spent(state), backup_of(state)
    party = PartyState(state.folder)
    with closing(database := party.database):
        charge(database, 0.5)
        ledger_status.state_spent(database, before + 2, "a person")
        charge(database, 0.25)
        party.mark_deleted(ModelVersion(name="deep", version=1), "an operator")
        next(state.folder.glob("shares/deep@1.*")).unlink()
        with database.transaction() as db:
            db.execute("REPLACE INTO usage SELECT account, unit, period_start, 9999 FROM usage")
        entries = audit.verify(database).count
        crashed = ServiceState("a", "party", shutil.copytree(state.folder, tmp_path / "crashed"))
    assert (log := crashed.folder / "party.db-wal").stat().st_size
    restored = restore(backup, crashed)
    assert not log.exists() and not restored.warnings and (restored.replaced / "party.db").exists()
    assert spent(crashed) == before + 2.25
    assert not list(crashed.folder.glob("shares/deep@1.*"))
    with opened(crashed) as database:
        verdict = audit.verify(database)
        assert (verdict.count, verdict.problem) == (entries + 1, None)
        assert {row[0] for row in database.rows("SELECT used FROM usage")} == {9999}
    restore(backup, crashed)
    assert spent(crashed) == before + 2.25


@pytest.mark.parametrize("damage", ["overwritten", "erased"])
def test_the_log_of_a_ruined_database_is_not_replayed_into_the_backup(state, tmp_path, damage):
    before, backup = spent(state), backup_of(state)
    with opened(state) as database:
        charge(database, 0.5)
        database.rows("PRAGMA wal_checkpoint(TRUNCATE)")
        charge(database, 0.25)
        crashed = ServiceState("a", "party", shutil.copytree(state.folder, tmp_path / "crashed"))
    crashed.database.write_bytes(b"damage" * 9000)
    if damage == "erased":
        crashed.database.unlink()
    assert "audit log lacks" in restore(backup, crashed).warnings[0]
    assert not (crashed.folder / "party.db-wal").exists()
    with opened(crashed) as database:
        assert database.rows("PRAGMA integrity_check")[0][0] == "ok"
        assert audit.verify(database).problem is None
    assert spent(crashed) >= before


def test_a_job_that_was_open_ends_and_its_later_charge_is_still_learned(state):
    before, job, party = spent(state), new_id(), PartyState(state.folder)
    with closing(database := party.database):
        party.add_job(JobEntry(pb.JobRequest(job_id=job), "hub/olga", "approved", b"", None), "t")
        charge_records.follow(database, job)
        ledger_status.state_spent(database, 0, "a person")
    backup = backup_of(state)
    shutil.rmtree(state.folder)
    assert restore(backup, state).jobs_ended
    with opened(state) as database:
        with pytest.raises(FedSpnError, match="the job is over"):
            measurements.begin(database, job, 0)
        assert ledger_status.report(database, "a").unconfirmed
        assert not ledger_status.take_statement(database)
        charge_records.keep(database, [ChargeRecord(job_id=job, site="a", epsilon=1)], "b")
        charge_records.charge_missing(database, "a")
    assert spent(state) == before + 1


@pytest.mark.parametrize("staged_in", ["backup", "folder"])
def test_a_sharing_that_was_published_meanwhile_ends_as_one_file(state, staged_in):
    (published,) = state.folder.glob("shares/deep@1.*")
    backup = backup_of(state)
    staged = published.rename(published.with_suffix(".staged"))
    if staged_in == "backup":
        backup = backup_of(state)
        staged.rename(published)
    restore(backup, state)
    assert list(state.folder.glob("shares/deep@1.*")) == [published]


def test_damaged_shares_are_left_out_of_a_backup_and_mended_by_a_restore(state):
    (share,) = state.folder.glob("shares/deep@1.*")
    backup, good = backup_of(state), share.read_bytes()
    share.write_bytes(good[:-1])
    taken = take_backup(state, io.BytesIO(), state.folder.parent)
    assert taken.damaged == [name := f"shares/{share.name}"] and name not in taken.contents.files
    restore(backup, state)
    assert share.read_bytes() == good


def test_the_coordinator_keeps_later_results_and_resumes_no_job(tmp_path):
    state = stored_state(tmp_path, name="coordinator")
    ended, running = (
        pb.Job(request=pb.JobRequest(job_id=new_id()), state=pb.STATE_RUNNING) for _ in range(2)
    )
    with closing((registry := Registry(state.folder)).database):
        for job in (ended, running):
            registry.add_job(job, pb.JobSpec())
        backup = backup_of(state)
        ended.state, ended.result = pb.STATE_SUCCEEDED, b"a table"
        registry.save_job(ended)
        registry.delete([("deep", 1)], {})
    restore(backup, state)
    with closing((registry := Registry(state.folder)).database):
        assert registry.job(ended.request.job_id) == ended and ("deep", 1) in registry.deleted()
        assert "restored" in registry.job(running.request.job_id).error
        assert not registry.unfinished()


def rewritten(backup, old, new):
    out, source = io.BytesIO(), zipfile.ZipFile(backup)
    with zipfile.ZipFile(out, "w") as archive:
        for name in source.namelist():
            archive.writestr(name, source.read(name).replace(old, new))
    return out


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda b: io.BytesIO(b.getvalue()[:-100]), "cut short"),
        (lambda b: io.BytesIO(), "cut short"),
        (lambda b: rewritten(b, b"fedspn shares 1", b"fedspn shares 2"), "fails its checksum"),
        (lambda b: rewritten(b, b'"format": 1,\n', b'"format": 2,\n'), "upgrade"),
        (lambda b: rewritten(b, b'"shares/', b'"../'), "does not list"),
        (lambda b: rewritten(b, b'"member": "a"', b'"member": "b"'), "of the party of b"),
    ],
    ids=["short", "empty", "changed", "newer", "outside", "another's"],
)
def test_a_bad_backup_is_refused_and_changes_nothing(state, change, message):
    backup, before = change(backup_of(state)), contents(state.folder)
    with pytest.raises(InputError, match=message):
        restore(backup, state)
    assert contents(state.folder) == before


@pytest.mark.parametrize("using", [lambda s: owning(s.folder), opened], ids=["lock", "database"])
def test_a_state_in_use_is_not_restored(state, using, monkeypatch):
    monkeypatch.setattr("services.backup.restoring._WAIT_SECONDS", 0)
    backup = backup_of(state)
    with using(state), pytest.raises(StateInUseError):
        restore(backup, state)
    assert not list(state.folder.glob("replaced-*"))


@pytest.mark.skipif(os.geteuid() != 0, reason="needs root")
def test_what_root_restores_belongs_to_the_folders_owner(state):
    backup = backup_of(state)
    os.chown(state.folder, 1234, 1234)
    restore(backup, state)
    assert {path.stat().st_uid for path in state.folder.rglob("*")} == {1234}


@pytest.mark.slow
def test_running_services_are_backed_up_lose_their_disks_and_come_back(tmp_path):
    fed = Federation(tmp_path, small_sites(tmp_path))
    with fed.settings("a") as config:
        config["policy"]["privacy"] = {"total_epsilon": 2}
    party, coordinator = (["--config", fed.folder.config(name)] for name in ("a", "coordinator"))
    with fed:
        fed.client.train("m", components=3)
        table = fed.client.tabulation(job := fed.client.start_tabulation(epsilon=0.5).id)
        answers = fed.client.model("m").log_density(rows := [{}, {"x1": 1}])
        piped = subprocess.check_output([FEDSPN, "backup", *party, "--out", "-"])
        cli("backup", *coordinator, "--out", file := tmp_path / "hub.zip")
        assert file.stat().st_mode & 0o777 == 0o600
        assert "in use" in cli("restore", file, *coordinator, expect=1).stderr
        assert "not an earlier" in cli("backup", *party, "--out", party[1], expect=2).stderr
        fed.client.tabulate(epsilon=1)

        fed.kill("a", "coordinator")
        for name in ("a", "coordinator"):
            shutil.rmtree(fed.folder.path / name)
        subprocess.run([FEDSPN, "restore", "-", *party], input=piped, check=True)
        cli("restore", file, *coordinator)
        fed.start("a", "coordinator")
        assert_close(fed.client.model("m").log_density(rows), answers)
        assert str(fed.client.tabulation(job)) == str(table)
        with pytest.raises(JobError, match=r"an epsilon of 0\.5 left, of 2"):
            fed.client.tabulate(epsilon=1)

        fed.client.refresh_model("m")
        fed.kill("a")
        refreshed = fed.share_files("a")
        restore(io.BytesIO(piped), ServiceState.of_config(party[1]))
        assert fed.share_files("a") == refreshed
