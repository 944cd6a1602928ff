"""A party's durable memory of jobs, runs and deletions. Shares are kept elsewhere."""

import time
from dataclasses import dataclass
from pathlib import Path

from fedspn.base.errors import InputError, NotFoundError, RefusedError
from fedspn.v1.job_pb2 import JobRequest
from fedspn.v1.model_pb2 import ModelVersion
from services.common.database import Database
from services.party import audit

DATABASE_FILE = "party.db"
_MIGRATIONS = [
    """
    CREATE TABLE jobs (
        id TEXT PRIMARY KEY, spec_digest BLOB NOT NULL, request BLOB NOT NULL,
        requester TEXT NOT NULL, state TEXT NOT NULL, data_fingerprint BLOB);
    CREATE TABLE runs (id TEXT PRIMARY KEY, expires INTEGER NOT NULL) WITHOUT ROWID;
    CREATE INDEX runs_by_expiry ON runs (expires);
    CREATE TABLE charges (key BLOB PRIMARY KEY, expires INTEGER NOT NULL) WITHOUT ROWID;
    CREATE INDEX charges_by_expiry ON charges (expires);
    CREATE TABLE usage (
        account TEXT, unit TEXT, period_start INTEGER NOT NULL, used INTEGER NOT NULL,
        PRIMARY KEY (account, unit));
    CREATE TABLE deleted (name TEXT, version INTEGER, PRIMARY KEY (name, version));
    CREATE TABLE audit (
        number INTEGER PRIMARY KEY AUTOINCREMENT, entry TEXT NOT NULL, hash TEXT NOT NULL);
    CREATE TRIGGER audit_is_not_changed BEFORE UPDATE ON audit
        BEGIN SELECT RAISE(ABORT, 'the audit log is append-only'); END;
    CREATE TRIGGER audit_is_not_shortened BEFORE DELETE ON audit
        BEGIN SELECT RAISE(ABORT, 'the audit log is append-only'); END
    """,
    """
    CREATE TABLE uses (
        job TEXT PRIMARY KEY, dataset TEXT NOT NULL, model TEXT NOT NULL, key BLOB NOT NULL,
        rows_digest BLOB NOT NULL, held_out INTEGER);
    CREATE TABLE spending (
        job TEXT PRIMARY KEY, dataset TEXT NOT NULL, epsilon REAL NOT NULL, delta REAL NOT NULL);
    CREATE TRIGGER spending_is_not_changed BEFORE UPDATE ON spending
        BEGIN SELECT RAISE(ABORT, 'epsilon is never refunded'); END;
    CREATE TRIGGER spending_is_not_shortened BEFORE DELETE ON spending
        BEGIN SELECT RAISE(ABORT, 'epsilon is never refunded'); END;
    CREATE TABLE releases (
        job TEXT, number INTEGER, part BLOB NOT NULL, noise BLOB NOT NULL,
        PRIMARY KEY (job, number))
    """,
]


@dataclass(frozen=True)
class JobEntry:
    request: JobRequest
    requester: str
    state: str
    """pending, approved, rejected or over."""
    spec_digest: bytes
    data_fingerprint: bytes | None


class Ledger:
    def __init__(self, state: Path) -> None:
        self.database = Database(state / DATABASE_FILE, _MIGRATIONS)

    def record(self, who: str, action: str, decision: str, **facts: object) -> None:
        with self.database.transaction() as db:
            audit.append(db, who, action, decision, **facts)

    def jobs(self, where: str = "1", *values: object) -> list[JobEntry]:
        rows = self.database.rows(f"SELECT * FROM jobs WHERE {where} ORDER BY rowid", *values)
        return [
            JobEntry(
                JobRequest.FromString(row["request"]),
                row["requester"],
                row["state"],
                row["spec_digest"],
                row["data_fingerprint"],
            )
            for row in rows
        ]

    def job(self, job_id: str) -> JobEntry | None:
        return next(iter(self.jobs("id = ?", job_id)), None)

    def add_job(self, entry: JobEntry, action: str, **facts: object) -> None:
        request = entry.request
        with self.database.transaction() as db:
            row = (entry.spec_digest, request.SerializeToString(), entry.requester, entry.state)
            query = "INSERT OR IGNORE INTO jobs VALUES (?, ?, ?, ?, ?, NULL)"
            if db.execute(query, (request.job_id, *row)).rowcount:
                audit.append(db, entry.requester, action, entry.state, id=request.job_id, **facts)

    def decide(self, prefix: str, state: str, who: str) -> JobEntry:
        """A person's approval or rejection. An approved job can still be rejected."""
        with self.database.transaction() as db:
            found = self.jobs("substr(id, 1, ?) = ?", len(prefix), prefix) if prefix else []
            if len(found) != 1:
                count = "several jobs" if found else "no job"
                raise NotFoundError(f"this site has {count} with the id {prefix!r}")
            (job,) = found
            if job.state not in ("pending", "approved"):
                raise InputError(f"job {job.request.job_id[:8]} is already {job.state}")
            db.execute("UPDATE jobs SET state = ? WHERE id = ?", (state, job.request.job_id))
            audit.append(db, who, "decide", state, id=job.request.job_id)
        return job

    def pin_data(self, job_id: str, fingerprint: bytes) -> bool:
        """Whether the job's table is as it was when this was first called."""
        with self.database.transaction() as db:
            query = "UPDATE jobs SET data_fingerprint = ?1 WHERE id = ?2 AND "
            query += "coalesce(data_fingerprint, ?1) = ?1"
            return bool(db.execute(query, (fingerprint, job_id)).rowcount)

    def end_job(self, job_id: str) -> None:
        with self.database.transaction() as db:
            query = "UPDATE jobs SET state = 'over', data_fingerprint = NULL WHERE id = ? AND "
            db.execute(query + "state IN ('pending', 'approved')", (job_id,))
            forgotten = db.execute("DELETE FROM releases WHERE job = ?", (job_id,)).rowcount
        if forgotten:  # with the noise, an opened sum would be the true one
            self.database.rows("PRAGMA wal_checkpoint(TRUNCATE)")

    def claim_run(self, run_id: str, expires: int) -> None:
        """After `expires`, the request that the run belongs to is itself too old."""
        with self.database.transaction() as db:
            db.execute("DELETE FROM runs WHERE expires < ?", (int(time.time()),))
            if not db.execute(
                "INSERT OR IGNORE INTO runs VALUES (?, ?)", (run_id, expires)
            ).rowcount:
                raise RefusedError("this run has been seen before, and a replay is refused")

    def deleted(self) -> list[ModelVersion]:
        rows = self.database.rows("SELECT * FROM deleted")
        return [ModelVersion(name=row["name"], version=row["version"]) for row in rows]

    def mark_deleted(self, model: ModelVersion, who: str) -> None:
        with self.database.transaction() as db:
            query = "INSERT OR IGNORE INTO deleted VALUES (?, ?)"
            if db.execute(query, (model.name, model.version)).rowcount:
                audit.append(db, who, "delete", "done", model=f"{model.name}@{model.version}")
