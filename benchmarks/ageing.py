"""Gives a stopped local federation a synthetic history, by copying its one training."""

import hashlib
import json
import shutil
import sqlite3
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from fedspn.base.wire.manifests import reference_text
from fedspn.v1.job_pb2 import Job
from fedspn.v1.model_pb2 import Manifest
from services.common.checksummed import write_checked
from services.coordinator import registry
from services.party.state import audit, database, share_store


def _job_id(number: int) -> str:
    return hashlib.sha256(str(number).encode()).hexdigest()[:32]


def _as_version(manifest: Manifest, version: int) -> None:
    manifest.version, manifest.job_id = version, _job_id(version)
    manifest.sharing.id = _job_id(-version)


def _copy_shares(state: Path, versions: int) -> None:
    (first,) = (state / share_store.FOLDER).iterdir()
    stored = share_store.read_shares(first)
    for version in range(2, versions + 1):
        _as_version(stored.manifest, version)
        name = f"{reference_text(stored.manifest)}.{stored.manifest.sharing.id}.shares"
        body = stored.SerializeToString()
        write_checked(first.with_name(name), "shares", share_store.FORMAT, body)


def _copy_rows(db: sqlite3.Connection, table: str, key: str, count: int) -> None:
    first = dict(db.execute(f"SELECT * FROM {table}").fetchone())
    rows = ([*(first | {key: _job_id(number)}).values()] for number in range(2, count + 1))
    db.executemany(f"INSERT INTO {table} VALUES ({', '.join('?' * len(first))})", rows)


def _audit_rows(db: sqlite3.Connection, count: int) -> Iterator[tuple[int, str, str]]:
    """Copies of the last query's entry, with a valid chain of hashes."""
    query = "SELECT entry FROM audit WHERE json_extract(entry, '$.action') = 'query'"
    entry = json.dumps(json.loads(db.execute(query).fetchone()[0]))
    last, digest = db.execute("SELECT number, hash FROM audit ORDER BY number DESC").fetchone()
    for number in range(last + 1, count + 1):
        yield number, entry, (digest := audit.chained(digest, number, entry))


def _opened(path: Path) -> sqlite3.Connection:
    db = sqlite3.connect(path)
    db.row_factory = sqlite3.Row
    return db


def age(coordinator: Path, parties: list[Path], versions: int, jobs: int, entries: int) -> None:
    """The folders are states. All parties get the first one's database, which saves time."""
    with closing(_opened(parties[0] / database.DATABASE_FILE)) as db, db:
        _copy_rows(db, "jobs", "id", jobs)
        _copy_rows(db, "uses", "job", jobs)
        db.executemany("INSERT INTO audit VALUES (?, ?, ?)", _audit_rows(db, entries))
    for state in parties:
        _copy_shares(state, versions)
        if state != parties[0]:
            for file in state.glob(f"{database.DATABASE_FILE}*"):
                file.unlink()
            shutil.copy(parties[0] / database.DATABASE_FILE, state)
    with closing(_opened(coordinator / registry.DATABASE_FILE)) as db, db:
        first = db.execute("SELECT * FROM jobs").fetchone()
        job = Job.FromString(first["job"])
        for number in range(2, jobs + 1):
            job.request.job_id, job.version = _job_id(number), min(number, versions)
            row = job.request.job_id, first["state"], first["spec"], job.SerializeToString()
            db.execute("INSERT INTO jobs VALUES (?, ?, ?, ?)", row)
        manifest = Manifest.FromString(db.execute("SELECT manifest FROM models").fetchone()[0])
        for version in range(2, versions + 1):
            _as_version(manifest, version)
            model = manifest.name, version, manifest.SerializeToString()
            db.execute("INSERT INTO models VALUES (?, ?, 1, ?, NULL)", model)
