"""A holder's record, on disk, of each noisy sum of a job in progress.

Noise is never stored, and is dealt once. Were a sum opened again under the same noise, with one
patient more, the difference would be that patient's record. Under new noise, it would cost epsilon
that nobody was charged. So a holder records a sum as begun before it deals its noise, and a retry
can only take the opened sum from a holder that stored it.
"""

import hashlib
import sqlite3

from fedspn.base.errors import UnavailableError
from fedspn.v1.measurement_pb2 import MeasurementRecord
from services.common.database import Database

_DIGEST_BYTES = 32


def _with_digest(record: MeasurementRecord) -> bytes:
    data = record.SerializeToString()
    return hashlib.sha256(data).digest() + data


def recorded(database: Database, job: str, number: int) -> MeasurementRecord:
    """A record that is damaged says only that the sum was begun."""
    query = "SELECT record FROM measurements WHERE job = ? AND number = ?"
    if not (rows := database.rows(query, job, number)):
        return MeasurementRecord()
    digest, data = rows[0][0][:_DIGEST_BYTES], rows[0][0][_DIGEST_BYTES:]
    if hashlib.sha256(data).digest() != digest:
        return MeasurementRecord(begun=True)
    return MeasurementRecord.FromString(data)


def _is_open(db: sqlite3.Connection, job: str) -> bool:
    """A job's records are erased when it ends, so none may be begun after that."""
    query = "SELECT 1 FROM jobs WHERE id = ? AND state = 'approved'"
    return db.execute(query, (job,)).fetchone() is not None


def begin(database: Database, job: str, number: int) -> None:
    """Succeeds once for each sum, and has reached the disk when it returns."""
    row = job, number, _with_digest(MeasurementRecord(begun=True))
    with database.transaction() as db:
        query = "INSERT OR IGNORE INTO measurements VALUES (?, ?, ?)"
        if not (_is_open(db, job) and db.execute(query, row).rowcount):
            raise UnavailableError("another attempt has begun that measurement, or the job is over")


def keep(database: Database, job: str, number: int, record: MeasurementRecord) -> None:
    """Stores an opened sum."""
    with database.transaction() as db:
        if _is_open(db, job):
            row = job, number, _with_digest(record)
            db.execute("REPLACE INTO measurements VALUES (?, ?, ?)", row)
