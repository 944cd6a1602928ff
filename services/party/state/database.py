"""A party's durable memory of jobs, runs and deletions. Shares are kept elsewhere."""

import json
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from fedspn.base.errors import InputError, NotFoundError, RefusedError
from fedspn.base.wire.manifests import check_words, reference_text
from fedspn.v1.job_pb2 import JobRequest, JobSpec
from fedspn.v1.model_pb2 import ModelVersion
from services.common.database import Database
from services.jobs.kinds import kind_of
from services.party.approved_terms import ApprovedTerms
from services.party.state import audit

DATABASE_FILE = "party.db"
_LATER_FOLDERS = ("shares", "notices", "applied")
"""They get their first file only once the database has been made."""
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
        rows_digest BLOB NOT NULL, held_out INTEGER, used TEXT NOT NULL);
    CREATE TABLE spending (
        job TEXT PRIMARY KEY, dataset TEXT NOT NULL, epsilon REAL NOT NULL, delta REAL NOT NULL);
    CREATE TRIGGER spending_is_not_changed BEFORE UPDATE ON spending
        BEGIN SELECT RAISE(ABORT, 'epsilon is never refunded'); END;
    CREATE TRIGGER spending_is_not_shortened BEFORE DELETE ON spending
        BEGIN SELECT RAISE(ABORT, 'epsilon is never refunded'); END;
    CREATE TABLE releases (
        job TEXT, number INTEGER, part BLOB NOT NULL, noise BLOB NOT NULL,
        PRIMARY KEY (job, number));
    ALTER TABLE jobs ADD spec BLOB;
    ALTER TABLE jobs ADD outcome TEXT;
    ALTER TABLE jobs ADD reason TEXT;
    ALTER TABLE jobs ADD decided_by TEXT;
    ALTER TABLE jobs ADD stored INTEGER;
    ALTER TABLE jobs ADD notified INTEGER;
    ALTER TABLE charges ADD quorum TEXT;
    ALTER TABLE charges ADD retries INTEGER;
    ALTER TABLE deleted ADD reason TEXT;
    CREATE TABLE deletion_requests (name TEXT, version INTEGER, PRIMARY KEY (name, version));
    CREATE TABLE audiences (job TEXT PRIMARY KEY, members TEXT NOT NULL)
    """,
    """
    CREATE TABLE measurements (
        job TEXT, number INTEGER, record BLOB NOT NULL, PRIMARY KEY (job, number));
    -- Format 2 stored noise. An empty record says that the sum may have been opened.
    INSERT INTO measurements SELECT job, number, x'' FROM releases;
    DROP TABLE releases;
    CREATE TABLE charge_records (
        number INTEGER PRIMARY KEY, job TEXT NOT NULL, site TEXT NOT NULL, dataset TEXT NOT NULL,
        epsilon REAL NOT NULL, delta REAL NOT NULL, begun_at REAL NOT NULL, source TEXT NOT NULL,
        UNIQUE (site, job));
    CREATE TABLE recovered (job TEXT PRIMARY KEY, begun_at REAL NOT NULL);
    CREATE TABLE statements (
        epsilon REAL NOT NULL, stated_at REAL NOT NULL, last_charge INTEGER NOT NULL,
        taken INTEGER NOT NULL DEFAULT 0);
    CREATE TRIGGER statements_are_not_changed BEFORE UPDATE OF epsilon ON statements
        BEGIN SELECT RAISE(ABORT, 'epsilon is never refunded'); END;
    CREATE TRIGGER statements_are_not_shortened BEFORE DELETE ON statements
        BEGIN SELECT RAISE(ABORT, 'epsilon is never refunded'); END;
    CREATE TABLE ledger_status (
        new INTEGER NOT NULL, confirmed INTEGER NOT NULL, silent TEXT NOT NULL);
    INSERT INTO ledger_status SELECT NOT EXISTS (SELECT 1 FROM jobs), 0, '[]';
    CREATE TABLE holder_policies (holder TEXT PRIMARY KEY, signed BLOB NOT NULL);
    ALTER TABLE jobs ADD followed INTEGER;
    ALTER TABLE uses ADD failed_check INTEGER;
    ALTER TABLE jobs ADD shown_terms TEXT;
    ALTER TABLE jobs ADD approved_terms TEXT;
    CREATE TABLE reservations (
        study TEXT, step TEXT, epsilon REAL NOT NULL, PRIMARY KEY (study, step));
    CREATE INDEX jobs_by_state ON jobs (state);
    CREATE TABLE withdrawal_confirmations (job TEXT, holder TEXT, PRIMARY KEY (job, holder));
    -- Who has queried which model, so that nothing need read the whole audit log to tell.
    CREATE TABLE query_totals (
        model TEXT, client TEXT, rows INTEGER NOT NULL, last TEXT NOT NULL,
        exported INTEGER NOT NULL, PRIMARY KEY (model, client));
    INSERT INTO query_totals
        SELECT json_extract(entry, '$.model'), json_extract(entry, '$.who'),
            total(json_extract(entry, '$.rows')), max(json_extract(entry, '$.time')),
            max(json_extract(entry, '$.action') = 'export')
        FROM audit WHERE json_valid(entry) AND json_extract(entry, '$.decision') = 'accepted'
        GROUP BY 1, 2;
    CREATE TRIGGER queries_are_totalled AFTER INSERT ON audit
        WHEN json_extract(NEW.entry, '$.decision') = 'accepted'
        BEGIN
            INSERT INTO query_totals VALUES (
                json_extract(NEW.entry, '$.model'), json_extract(NEW.entry, '$.who'),
                coalesce(json_extract(NEW.entry, '$.rows'), 0), json_extract(NEW.entry, '$.time'),
                json_extract(NEW.entry, '$.action') = 'export')
            ON CONFLICT (model, client) DO UPDATE SET rows = rows + excluded.rows,
                last = excluded.last, exported = max(exported, excluded.exported);
        END
    """,
]
FORMAT = len(_MIGRATIONS)


@dataclass(frozen=True)
class JobEntry:
    request: JobRequest
    requester: str
    state: str
    """pending, approved, rejected or over."""
    spec_digest: bytes
    spec: JobSpec | None
    """None for a job from before format 2."""
    outcome: str = ""
    """How a job that is over ended, if that is known."""
    reason: str = ""
    decided_by: str = ""
    stored: bool = False
    """This site has done its last stage, so the model may go live without asking it again."""
    shown_terms: str = ""
    """As JSON, the `ApprovedTerms` that a person here was last shown, if any."""
    approved_terms: str = ""
    """Those that a person last approved. They stay after the approval has lapsed."""


class PartyState:
    def __init__(self, state: Path, *, brief: bool = False) -> None:
        was_used = any(any(state.glob(f"{folder}/*")) for folder in _LATER_FOLDERS)
        self.database = Database(state / DATABASE_FILE, _MIGRATIONS, was_used=was_used, brief=brief)
        self._unrecorded: dict[tuple[str, int], str] = {}
        """The versions that were deleted while the disk was full, each with its reason."""

    def record_when_possible(self, who: str, action: str, decision: str, **facts: object) -> None:
        """For what has happened anyway. On a full disk, the entry is written once there is room."""
        write = partial(self.record, who, action, decision, **facts)
        self.database.write_when_possible(write, write)

    def record(self, who: str, action: str, decision: str, **facts: object) -> None:
        with self.database.transaction() as db:
            audit.append(db, who, action, decision, **facts)

    def jobs(self, where: str = "1", *values: object, order: str = "rowid") -> list[JobEntry]:
        """`where` and `order` are SQL. By default, the oldest comes first."""
        rows = self.database.rows(f"SELECT * FROM jobs WHERE {where} ORDER BY {order}", *values)
        return [
            JobEntry(
                JobRequest.FromString(row["request"]),
                row["requester"],
                row["state"],
                row["spec_digest"],
                JobSpec.FromString(row["spec"]) if row["spec"] else None,
                row["outcome"] or "",
                row["reason"] or "",
                row["decided_by"] or "",
                bool(row["stored"]),
                row["shown_terms"] or "",
                row["approved_terms"] or "",
            )
            for row in rows
        ]

    def job(self, job_id: str) -> JobEntry | None:
        return next(iter(self.jobs("id = ?", job_id)), None)

    def add_job(self, entry: JobEntry, action: str, **facts: object) -> None:
        request, spec = entry.request, entry.spec and entry.spec.SerializeToString()
        with self.database.transaction() as db:
            row = (entry.spec_digest, request.SerializeToString(), entry.requester, entry.state)
            query = "INSERT OR IGNORE INTO jobs (id, spec_digest, request, requester, state, spec) "
            if db.execute(
                query + "VALUES (?, ?, ?, ?, ?, ?)", (request.job_id, *row, spec)
            ).rowcount:
                audit.append(db, entry.requester, action, entry.state, id=request.job_id, **facts)

    def find(self, prefix: str) -> JobEntry:
        found = self.jobs("id >= ?1 AND id < ?1 || 'g'", prefix) if prefix else []
        if len(found) != 1:
            count = "several jobs" if found else "no job"
            raise NotFoundError(f"this site has {count} with the id {prefix[:32]!r}")
        return found[0]

    def decide(
        self,
        prefix: str,
        state: str,
        who: str,
        reason: str = "",
        terms: ApprovedTerms | None = None,
    ) -> JobEntry:
        """A person's approval of these terms, or a rejection, which can follow an approval."""
        with self.database.transaction() as db:
            job = self.find(prefix)
            job_id = job.request.job_id
            if job.state not in ("pending", "approved"):
                state = job.outcome or job.state
                raise InputError(f"job {job_id[:8]} can no longer be decided on ({state})")
            if job.request.deadline < time.time():
                raise InputError(f"the deadline of job {job_id[:8]} has passed")
            if state == "rejected" and job.stored and not kind_of(job.request).makes_new_model:
                raise InputError(
                    "the new shares are already dealt; withdraw from the model instead"
                )
            query = "UPDATE jobs SET state = ?, reason = ?, decided_by = ? WHERE id = ?"
            db.execute(query, (state, check_words(reason, "reason"), who, job_id))
            facts: dict[str, object] = {"reason": reason} if reason else {}
            if terms:
                query = "UPDATE jobs SET approved_terms = ? WHERE id = ?"
                db.execute(query, (terms.to_json(), job_id))
                facts |= terms.audit_facts
            audit.append(db, who, "decide", state, id=job_id, **facts)
        return job

    def note_shown(self, job_id: str, terms: ApprovedTerms) -> None:
        with self.database.transaction() as db:
            db.execute("UPDATE jobs SET shown_terms = ? WHERE id = ?", (terms.to_json(), job_id))

    def let_approval_lapse(self, job_id: str, changes: Sequence[str]) -> None:
        """The job waits again, and the approver is notified again."""
        reason = f"since it was approved, this has changed: {'; '.join(changes)}"
        query = """UPDATE jobs SET state = 'pending', decided_by = NULL, notified = NULL, reason = ?
            WHERE id = ? AND state = 'approved'"""
        with self.database.transaction() as db:
            if db.execute(query, (reason, job_id)).rowcount:
                audit.append(db, "this site", "decide", "lapsed", id=job_id, reason=reason)

    def mark_stored(self, job_id: str) -> bool:
        """False if the job has been rejected meanwhile."""
        with self.database.transaction() as db:
            query = "UPDATE jobs SET stored = 1 WHERE id = ? AND state = 'approved'"
            return bool(db.execute(query, (job_id,)).rowcount)

    def mark_notified(self, job_id: str, ways: int) -> None:
        with self.database.transaction() as db:
            query = "UPDATE jobs SET notified = coalesce(notified, 0) | ? WHERE id = ?"
            db.execute(query, (ways, job_id))

    def pin_data(self, job_id: str, fingerprint: bytes) -> bool:
        """Whether the job's table is as it was when this was first called.

        A job from release 0.2 has pinned only the first 32 bytes of the fingerprint.
        """
        with self.database.transaction() as db:
            query = "UPDATE jobs SET data_fingerprint = ?1 WHERE id = ?2 AND "
            query += "coalesce(data_fingerprint, ?1) IN (?1, substr(?1, 1, 32))"
            return bool(db.execute(query, (fingerprint, job_id)).rowcount)

    def end_job(self, job_id: str, outcome: str = "", reason: str = "") -> None:
        with self.database.transaction() as db:
            query = """UPDATE jobs SET state = 'over', data_fingerprint = NULL, outcome = ?,
                reason = ? WHERE id = ? AND state IN ('pending', 'approved')"""
            if db.execute(query, (outcome, reason, job_id)).rowcount and outcome:
                audit.append(db, "coordinator", "end", outcome, id=job_id)
            db.execute("DELETE FROM measurements WHERE job = ?", (job_id,))

    def claim_run(self, run_id: str, expires: int) -> None:
        """After `expires`, the request that the run belongs to is itself too old."""
        with self.database.transaction() as db:
            db.execute("DELETE FROM runs WHERE expires < ?", (int(time.time()),))
            if not db.execute(
                "INSERT OR IGNORE INTO runs VALUES (?, ?)", (run_id, expires)
            ).rowcount:
                raise RefusedError("this run has been seen before, and a replay is refused")

    def deleted(self) -> list[ModelVersion]:
        keys = [
            *self._unrecorded,
            *map(tuple, self.database.rows("SELECT name, version FROM deleted")),
        ]
        return [ModelVersion(name=name, version=version) for name, version in dict.fromkeys(keys)]

    def reasons(self) -> dict[str, str]:
        """By NAME@VERSION, for the models that a site took back."""
        query = "SELECT name || '@' || version, reason FROM deleted WHERE reason != ''"
        unrecorded = {f"{n}@{v}": why for (n, v), why in self._unrecorded.copy().items() if why}
        return unrecorded | {row[0]: row[1] for row in self.database.rows(query)}

    def mark_deleted(self, model: ModelVersion, who: str, reason: str = "") -> None:
        """It takes effect at once, even if the disk has no room for it yet."""
        key = model.name, model.version

        def write() -> None:
            self._record_deletion(model, who, reason)
            self._unrecorded.pop(key, None)

        self._unrecorded[key] = reason or self._unrecorded.get(key, "")
        self.database.write_when_possible(("delete", key, reason), write)

    def _record_deletion(self, model: ModelVersion, who: str, reason: str) -> None:
        key, facts = (model.name, model.version), {"reason": reason} if reason else {}
        with self.database.transaction() as db:
            db.execute("DELETE FROM deletion_requests WHERE name = ? AND version = ?", key)
            if db.execute(
                "INSERT OR IGNORE INTO deleted VALUES (?, ?, ?)", (*key, reason)
            ).rowcount:
                audit.append(db, who, "delete", "done", model=reference_text(model), **facts)
            elif reason:
                query = (
                    "UPDATE deleted SET reason = ? WHERE name = ? AND version = ? AND reason = ''"
                )
                db.execute(query, (reason, *key))

    def deletion_requests(self) -> list[ModelVersion]:
        rows = self.database.rows("SELECT * FROM deletion_requests")
        return [ModelVersion(name=row["name"], version=row["version"]) for row in rows]

    def request_deletion(self, model: ModelVersion, who: str) -> None:
        with self.database.transaction() as db:
            query = "INSERT OR IGNORE INTO deletion_requests VALUES (?, ?)"
            if db.execute(query, (model.name, model.version)).rowcount:
                audit.append(db, who, "delete", "pending", model=reference_text(model))

    def audience(self, job_id: str, members: Sequence[str]) -> list[str]:
        """For a model that lists no members: those of the first time that this was called."""
        query = "SELECT members FROM audiences WHERE job = ?"
        if not self.database.rows(query, job_id):
            with self.database.transaction() as db:
                row = (job_id, json.dumps(members))
                db.execute("INSERT OR IGNORE INTO audiences VALUES (?, ?)", row)
        return list(json.loads(self.database.rows(query, job_id)[0][0]))
