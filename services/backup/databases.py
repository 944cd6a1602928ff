"""Brings a backup's database up to date from the one that it replaces, and ends its open jobs.

A restore must not undo what protects people: epsilon and budgets that were spent, deletions, and
the end of a job. Either database may be in an earlier format, and stays in it.
"""

import sqlite3
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

from fedspn.v1 import job_pb2 as pb
from services.backup.archive import Contents
from services.backup.service_state import is_intact
from services.coordinator.registry import UNFINISHED
from services.party.state import audit

_OPEN = "state IN ('pending', 'approved')"
_UNFINISHED = f"state IN {tuple(map(int, UNFINISHED))}"


class _Table(NamedTuple):
    name: str
    replace_if: str = ""
    """When a row takes the place of the backup's with the same key. By default, never."""
    filled_later: tuple[str, ...] = ()
    """It also does if one of these is empty in the backup's. Its format may lack some of them."""


_LEDGER = (_Table("spending"), _Table("recovered"), _Table("charge_records"))
_PARTY = (
    _Table("deleted"),
    _Table("deletion_requests"),
    _Table("jobs", _OPEN),
    _Table("uses", filled_later=("held_out", "failed_check")),
    _Table("audiences"),
    _Table("holder_policies", "1"),
    _Table("runs"),
    _Table("usage", "(excluded.period_start, excluded.used) > (period_start, used)"),
)
_COORDINATOR = (
    _Table("jobs", _UNFINISHED),
    _Table(
        "models",
        "manifest IS NOT NULL AND (excluded.manifest IS NULL OR excluded.generation > generation)",
    ),
)


def _columns(db: sqlite3.Connection, table: str) -> list[str]:
    """Empty if the database's format has no such table."""
    return [row[1] for row in db.execute(f"PRAGMA table_info({table})")]


def _readable(db: sqlite3.Connection, query: str, *values: object) -> Iterator[Any]:
    """The rows up to the first damaged page."""
    with suppress(sqlite3.DatabaseError):
        yield from db.execute(query, values)


def _carry(old: sqlite3.Connection, new: sqlite3.Connection, table: _Table) -> None:
    there = {row[1] for row in _readable(old, f"PRAGMA table_info({table.name})")}
    # `number` only orders one database's own rows.
    columns = [name for name in _columns(new, table.name) if name in there - {"number"}]
    if not columns:
        return
    names, marks = ", ".join(columns), ", ".join("?" for _ in columns)
    insert = f"INSERT OR IGNORE INTO {table.name} ({names}) VALUES ({marks})"
    conditions = [f"{name} IS NULL" for name in table.filled_later if name in columns]
    if replace_if := " OR ".join(filter(None, [table.replace_if, *conditions])):
        changes = ", ".join(f"{name} = excluded.{name}" for name in columns)
        insert += f" ON CONFLICT DO UPDATE SET {changes} WHERE {replace_if}"
    new.executemany(insert, _readable(old, f"SELECT {names} FROM {table.name} NOT INDEXED"))


def _carry_statements(old: sqlite3.Connection, new: sqlite3.Connection) -> list[str]:
    """Each stated amount goes before the same charges as it did, as those are added to it."""
    stated = list(_readable(old, "SELECT epsilon, stated_at, last_charge FROM statements"))
    if not _columns(new, "statements"):
        lost = "the backup's format cannot hold the epsilon that was stated; lower `total_epsilon`"
        return [lost] if stated else []
    positions = dict(new.execute("SELECT job, rowid FROM spending"))
    known = set(new.execute("SELECT epsilon, stated_at FROM statements"))
    for epsilon, stated_at, last_charge in stated:
        if (epsilon, stated_at) not in known:
            later = _readable(old, "SELECT job FROM spending WHERE rowid > ?", last_charge)
            end = max(positions.values(), default=0)
            before = min((positions[j] - 1 for (j,) in later if j in positions), default=end)
            row = (epsilon, stated_at, before)
            new.execute("INSERT INTO statements VALUES (?, ?, ?, 1)", row)
    return []


def _carry_audit_log(old: sqlite3.Connection, new: sqlite3.Connection) -> bool:
    """False if the old log is not a continuation of the backup's."""
    last = "SELECT number, hash FROM audit ORDER BY number DESC LIMIT 1"
    number, head = new.execute(last).fetchone() or (0, None)
    same = "SELECT 1 FROM audit WHERE number = ? AND hash = ?"
    if head and not list(_readable(old, same, number, head)):
        return False
    later = "SELECT * FROM audit WHERE number > ? AND json_valid(entry) ORDER BY number"
    new.executemany("INSERT INTO audit VALUES (?, ?, ?)", _readable(old, later, number))
    return True


def _end_party_jobs(db: sqlite3.Connection) -> int:
    """An open job may since have been rejected, or have opened a noisy sum, so none goes on."""
    columns = _columns(db, "jobs")
    changes = "state = 'over', data_fingerprint = NULL"
    if "reason" in columns:
        changes += ", reason = 'the party was restored from a backup'"
    if "followed" in columns:  # or the holders' record of a later charge for it would be ignored
        changes += ", followed = NULL"
    for table in ("measurements", "releases"):
        if _columns(db, table):
            db.execute(f"DELETE FROM {table}")
    return db.execute(f"UPDATE jobs SET {changes} WHERE {_OPEN}").rowcount


def _end_coordinator_jobs(db: sqlite3.Connection) -> int:
    """A job whose model every holder has stored is left to publish it."""
    ended = 0
    for job_id, stored in db.execute(f"SELECT id, job FROM jobs WHERE {_UNFINISHED}").fetchall():
        job = pb.Job.FromString(stored)
        if any(s.stage == pb.STAGE_STORE and s.state == pb.STATE_SUCCEEDED for s in job.stages):
            continue
        job.state, job.error = pb.STATE_FAILED, "the coordinator was restored from a backup"
        for stage in job.stages:
            stage.waiting_for.clear()
            if stage.state == pb.STATE_RUNNING:
                stage.state = pb.STATE_FAILED
        row = (job.state, job.SerializeToString(), job_id)
        ended += db.execute("UPDATE jobs SET state = ?, job = ? WHERE id = ?", row).rowcount
    return ended


def _update_party(
    new: sqlite3.Connection, old: sqlite3.Connection | None, backup: Contents, who: str
) -> tuple[int, list[str]]:
    warnings, has_later_entries = [], False
    if old:
        for table in _LEDGER:  # even from a damaged database, as they can only raise a total
            _carry(old, new, table)
        if not _columns(new, "spending") and list(_readable(old, "SELECT 1 FROM spending")):
            warnings.append(
                "the backup's format cannot hold the epsilon that was spent; after the next "
                "upgrade, state it with `fedspn site privacy --spent`"
            )
        warnings += _carry_statements(old, new)
        if is_intact(old):
            for table in _PARTY:
                _carry(old, new, table)
            has_later_entries = _carry_audit_log(old, new)
    if not has_later_entries:
        warnings.append("the audit log lacks what happened between the backup and now")
    if _columns(new, "ledger_status"):
        new.execute("UPDATE ledger_status SET confirmed = 0")
        new.execute("UPDATE statements SET taken = 1")  # or one would confirm the ledger again
    ended = _end_party_jobs(new)
    audit.append(new, who, "restore", "done", backup=backup.created.isoformat(), jobs_ended=ended)
    return ended, warnings


def bring_up_to_date(
    new: sqlite3.Connection, old: sqlite3.Connection | None, backup: Contents, who: str
) -> tuple[int, list[str]]:
    """Changes `new`, the backup's. Returns how many jobs it ended, and warnings for `who`."""
    new.execute("PRAGMA secure_delete = ON")
    new.execute("BEGIN IMMEDIATE")
    with new:
        if backup.role == "party":
            return _update_party(new, old, backup, who)
        if old and is_intact(old):
            for table in _COORDINATOR:
                _carry(old, new, table)
        return _end_coordinator_jobs(new), []
