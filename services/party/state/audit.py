"""The audit log: who asked for what, and what was decided. It holds no values.

Each entry's hash covers the hash before it, so changing or removing one breaks all later ones.
"""

import hashlib
import json
import sqlite3
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any

from fedspn.base.errors import FedSpnError
from services.common.database import Database

FORMAT = 1
_GENESIS = "0" * 64
_PAGE = 5000


def _chained(previous: str, number: int, entry: str) -> str:
    return hashlib.sha256(f"{previous}\n{number}\n{entry}".encode()).hexdigest()


def _count(db: Database | sqlite3.Connection) -> int:
    query = "SELECT seq FROM sqlite_sequence WHERE name = 'audit'"
    rows = db.rows(query) if isinstance(db, Database) else db.execute(query).fetchall()
    return int(rows[0][0]) if rows else 0


def append(db: sqlite3.Connection, who: str, action: str, decision: str, **facts: object) -> None:
    """Part of the caller's transaction, so a decision and its record stand or fall together."""
    time = datetime.now(UTC).isoformat(timespec="seconds")
    fields = {"format": FORMAT, "time": time, "who": who, "action": action, "decision": decision}
    entry, number = json.dumps(fields | facts), _count(db) + 1
    last = db.execute("SELECT hash FROM audit ORDER BY number DESC LIMIT 1").fetchone()
    digest = _chained(last[0] if last else _GENESIS, number, entry)
    db.execute("INSERT INTO audit VALUES (?, ?, ?)", (number, entry, digest))


def verified_entries(database: Database) -> Iterator[dict[str, Any]]:
    """Oldest first. Raises at the first entry that does not follow from the ones before it."""
    previous, number, written = _GENESIS, 0, _count(database)
    query = "SELECT * FROM audit WHERE number > ? ORDER BY number LIMIT ?"
    while page := database.rows(query, number, _PAGE):
        for row in page:
            number += 1
            previous = _chained(previous, number, row["entry"])
            if (row["number"], row["hash"]) != (number, previous):
                raise FedSpnError(f"the audit log was altered at entry {number}")
            yield {"number": number, **json.loads(row["entry"]), "hash": previous}
    if number < written:
        raise FedSpnError(f"the audit log was cut short: entries after {number} are gone")
