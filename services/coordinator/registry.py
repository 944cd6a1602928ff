"""Jobs and model versions in SQLite. All of it is public, and the models can be rebuilt."""

import math
import sqlite3
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from fedspn.base.errors import JobError, NotFoundError
from fedspn.base.wire.manifests import reference_text
from fedspn.v1.job_pb2 import STATE_PENDING, STATE_RUNNING, Job, JobSpec
from fedspn.v1.model_pb2 import Manifest, ModelVersion
from services.common.database import Database
from services.common.inventory import Version, withdrawn

DATABASE_FILE = "coordinator.db"
UNFINISHED = (STATE_PENDING, STATE_RUNNING)
_JOBS_AT_ONCE = 50
_MIGRATIONS = [
    """
    CREATE TABLE jobs (
        id TEXT PRIMARY KEY, state INTEGER NOT NULL, spec BLOB NOT NULL, job BLOB NOT NULL);
    CREATE TABLE models (
        name TEXT, version INTEGER, generation INTEGER NOT NULL,
        manifest BLOB,  -- NULL once the version is deleted
        PRIMARY KEY (name, version))
    """,
    "ALTER TABLE models ADD reason TEXT",
]
FORMAT = len(_MIGRATIONS)


class Registry:
    def __init__(self, state: Path) -> None:
        self.database = Database(state / DATABASE_FILE, _MIGRATIONS)
        self._unsaved: dict[str, Job] = {}
        """By id: jobs that have changed while the disk was full. Every lookup goes by these."""
        self.database.write_when_possible("index", self._add_index)

    def _add_index(self) -> None:
        """It is no new format, as earlier releases keep it up to date without knowing of it."""
        with self.database.transaction() as db:
            db.execute("CREATE INDEX IF NOT EXISTS jobs_by_state ON jobs (state)")

    def _job_in(self, row: sqlite3.Row) -> Job:
        job = Job.FromString(row["job"])
        return self._unsaved.get(job.request.job_id, job)

    def add_job(self, job: Job, spec: JobSpec) -> None:
        row = (job.request.job_id, job.state, spec.SerializeToString(), job.SerializeToString())
        with self.database.transaction() as db:
            db.execute("INSERT INTO jobs VALUES (?, ?, ?, ?)", row)

    def save_job(self, job: Job, commits: Manifest | None = None) -> None:
        """With `commits`, the version becomes visible in the same transaction."""
        with self.database.lock:
            with self.database.transaction() as db:
                row = (job.state, job.SerializeToString(), job.request.job_id)
                db.execute("UPDATE jobs SET state = ?, job = ? WHERE id = ?", row)
                if commits is not None and not self._put(db, commits):
                    name = reference_text(commits)
                    raise JobError(f"{name} was deleted or replaced during the job")
            self._unsaved.pop(job.request.job_id, None)

    def note_job(self, job: Job) -> bool:
        """As `save_job`, but on a full disk it takes effect in memory, and returns False."""
        job_id = job.request.job_id

        def write() -> None:
            if (latest := self._unsaved.get(job_id)) is not None:
                self.save_job(latest)

        with self.database.lock:
            self._unsaved[job_id] = Job.FromString(job.SerializeToString())
            self.database.write_when_possible(job_id, write)
            return job_id not in self._unsaved

    def jobs(self, before: str = "") -> Iterator[Job]:
        """The newest first, read a few at a time. With `before`, only those older than that id."""
        first_rows = self.database.rows("SELECT rowid FROM jobs WHERE id = ?", before)
        below = first_rows[0][0] if first_rows else math.inf
        query = "SELECT rowid, job FROM jobs WHERE rowid < ? ORDER BY rowid DESC LIMIT ?"
        while rows := self.database.rows(query, below, _JOBS_AT_ONCE):
            yield from map(self._job_in, rows)
            below = rows[-1]["rowid"]

    def job(self, prefix: str) -> Job:
        query = "SELECT job FROM jobs WHERE id >= ?1 AND id < ?1 || 'g' LIMIT 2"
        rows = self.database.rows(query, prefix) if prefix else []
        if len(rows) != 1:
            count = "are several jobs" if rows else "is no job"
            raise NotFoundError(
                f"there {count} with the id {prefix[:32]!r}; see `fedspn jobs list`"
            )
        return self._job_in(rows[0])

    def spec(self, job_id: str) -> JobSpec:
        return JobSpec.FromString(
            self.database.rows("SELECT spec FROM jobs WHERE id = ?", job_id)[0][0]
        )

    def unfinished(self) -> list[tuple[Job, JobSpec]]:
        query = "SELECT * FROM jobs WHERE state IN (?, ?) ORDER BY +rowid"
        jobs = ((self._job_in(row), row["spec"]) for row in self.database.rows(query, *UNFINISHED))
        return [(job, JobSpec.FromString(spec)) for job, spec in jobs if job.state in UNFINISHED]

    def job_counts(self) -> dict[int, int]:
        rows = self.database.rows("SELECT state, count(*) FROM jobs GROUP BY state")
        counts = Counter({row[0]: row[1] for row in rows})
        for job_id, job in self._unsaved.copy().items():
            counts[self.database.rows("SELECT state FROM jobs WHERE id = ?", job_id)[0][0]] -= 1
            counts[job.state] += 1
        return counts

    @staticmethod
    def _put(db: sqlite3.Connection, manifest: Manifest) -> bool:
        row = (manifest.name, manifest.version, manifest.sharing.generation)
        query = """
            INSERT INTO models VALUES (?, ?, ?, ?, NULL) ON CONFLICT DO UPDATE
            SET generation = excluded.generation, manifest = excluded.manifest
            WHERE manifest IS NOT NULL AND generation < excluded.generation"""
        return bool(db.execute(query, (*row, manifest.SerializeToString())).rowcount)

    def adopt(self, manifests: Iterable[Manifest]) -> None:
        rows = self.database.rows("SELECT name, version, generation FROM models")
        known = {(name, version): generation for name, version, generation in rows}
        newer = (m for m in manifests if m.sharing.generation > known.get((m.name, m.version), -1))
        with self.database.transaction() as db:
            for manifest in newer:
                self._put(db, manifest)

    def delete(self, versions: Iterable[Version], reasons: Mapping[str, str]) -> None:
        """The row stays, so that the number is never used again and a late site is told."""
        rows = [(name, number, reasons.get(f"{name}@{number}")) for name, number in versions]
        with self.database.transaction() as db:
            db.executemany("REPLACE INTO models VALUES (?, ?, 0, NULL, ?)", rows)

    def deleted(self) -> set[Version]:
        rows = self.database.rows("SELECT name, version FROM models WHERE manifest IS NULL")
        return {(row[0], row[1]) for row in rows}

    def has_models(self) -> bool:
        return bool(self.database.rows("SELECT 1 FROM models WHERE manifest IS NOT NULL LIMIT 1"))

    def models(self) -> list[Manifest]:
        query = "SELECT manifest FROM models WHERE manifest IS NOT NULL ORDER BY name, version"
        return [Manifest.FromString(row[0]) for row in self.database.rows(query)]

    def withdrawal(self, wanted: ModelVersion, after: int = 0) -> str | None:
        """Why a version later than `after` has gone, if a site withdrew from it."""
        query = "SELECT name || '@' || version, reason FROM models WHERE reason IS NOT NULL"
        return withdrawn(wanted, {row[0]: row[1] for row in self.database.rows(query)}, after)

    def versions(self, wanted: ModelVersion) -> list[Manifest]:
        """One version or all of them, oldest first, and at least one."""
        query = """SELECT manifest FROM models WHERE name = ? AND ? IN (0, version)
            AND manifest IS NOT NULL ORDER BY version"""
        rows = self.database.rows(query, wanted.name, wanted.version)
        if not (found := [Manifest.FromString(row[0]) for row in rows]):
            if reason := self.withdrawal(wanted):
                raise NotFoundError(reason)
            known = ", ".join(sorted({model.name for model in self.models()})[:10]) or "none yet"
            raise NotFoundError(f"there is no model {reference_text(wanted)!r}; models: {known}")
        return found

    def next_version(self, name: str) -> int:
        stored = self.database.rows("SELECT max(version) FROM models WHERE name = ?", name)[0][0]
        claimed = [job.version for job, _ in self.unfinished() if job.request.model == name]
        return 1 + max([int(stored or 0), *claimed])
