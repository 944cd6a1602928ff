"""Which table each job has read, and which of its rows were kept back. It stays at the site."""

import json
import secrets
from dataclasses import dataclass

from services.common.database import Database


@dataclass(frozen=True, repr=False)
class DataUse:
    job: str
    dataset: str
    model: str
    key: bytes
    """Decides the rows that are kept back."""
    rows_digest: bytes
    held_out: int | None
    """None until the rows have been set apart."""
    used: str
    """JSON: the `source`, the number of `rows`, and the `columns`, as they were then."""
    failed_check: bool | None = None
    """Whether this site's rows contradict the model's risks. None if that was not checked."""


def use_for(database: Database, model: str) -> DataUse | None:
    """Of NAME@VERSION. Earlier jobs for that version have failed."""
    rows = database.rows("SELECT * FROM uses WHERE model = ? ORDER BY rowid DESC", model)
    return DataUse(*rows[0]) if rows else None


def use_of(database: Database, job: str) -> DataUse | None:
    """None unless that job has read a table here."""
    rows = database.rows("SELECT * FROM uses WHERE job = ?", job)
    return DataUse(*rows[0]) if rows else None


def uses(database: Database) -> dict[str, DataUse]:
    """By job."""
    return {row["job"]: DataUse(*row) for row in database.rows("SELECT * FROM uses ORDER BY rowid")}


def begin_use(
    database: Database, job: str, dataset: str, model: str, rows_digest: bytes, used: object
) -> bytes:
    """The job's key, which is the same after a restart."""
    row = (job, dataset, model, secrets.token_bytes(32), rows_digest, json.dumps(used))
    with database.transaction() as db:
        db.execute("INSERT OR IGNORE INTO uses VALUES (?, ?, ?, ?, ?, NULL, ?, NULL)", row)
        return bytes(db.execute("SELECT key FROM uses WHERE job = ?", (job,)).fetchone()[0])


def note_held_out(database: Database, job: str, rows: int) -> None:
    with database.transaction() as db:
        db.execute("UPDATE uses SET held_out = ? WHERE job = ?", (rows, job))


def note_check(database: Database, job: str, *, failed: bool) -> None:
    """Keeps the result of this site's private check of the job's model."""
    with database.transaction() as db:
        db.execute("UPDATE uses SET failed_check = ? WHERE job = ?", (failed, job))
