"""The audit log: who asked for what, and what was decided. It holds no values.

Each entry's hash covers the hash before it, so changing or removing one breaks all later ones.
"""

import hashlib
import json
import sqlite3
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from services.common.database import Database

FORMAT = 1
_GENESIS = "0" * 64
_PAGE = 5000
_UNREADABLE = dict.fromkeys(("format", "time", "who", "action", "decision"), "")


def chained(previous: str, number: int, entry: str) -> str:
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
    digest = chained(last[0] if last else _GENESIS, number, entry)
    db.execute("INSERT INTO audit VALUES (?, ?, ?)", (number, entry, digest))


def _entry(row: sqlite3.Row, previous: sqlite3.Row | None) -> dict[str, Any]:
    """An entry that does not follow from the one before it has the key `damaged`."""
    number, before = row["number"], previous["hash"] if previous else _GENESIS
    follows = number == (previous["number"] if previous else 0) + 1
    is_intact = follows and row["hash"] == chained(before, number, row["entry"])
    try:
        fields = _UNREADABLE | json.loads(row["entry"])
    except (ValueError, TypeError):
        fields = _UNREADABLE | {"text": str(row["entry"])}
    entry = {"number": number, **fields, "hash": row["hash"]}
    return entry if is_intact else entry | {"damaged": True}


def all_entries(database: Database) -> Iterator[dict[str, Any]]:
    """Oldest first. A damaged entry is marked, and hides no other."""
    previous, query = None, "SELECT * FROM audit WHERE number > ? ORDER BY number LIMIT ?"
    while page := database.rows(query, previous["number"] if previous else 0, _PAGE):
        for row in page:
            yield _entry(row, previous)
            previous = row


def latest_entries(
    database: Database, count: int, before: int | None = None, containing: str = ""
) -> list[dict[str, Any]]:
    """Newest first, from below the number `before`. Each is checked against the one before it."""
    query = """SELECT * FROM audit WHERE number < ? AND instr(lower(entry), lower(?))
        ORDER BY number DESC LIMIT ?"""
    preceding = "SELECT * FROM audit WHERE number < ? ORDER BY number DESC LIMIT 1"
    return [
        _entry(row, next(iter(database.rows(preceding, row["number"])), None))
        for row in database.rows(query, before or sys.maxsize, containing, count)
    ]


@dataclass(frozen=True)
class Verdict:
    count: int
    head: str | None
    """The latest entry's hash."""
    problem: str | None


def verify(database: Database) -> Verdict:
    """Reads the whole log."""
    written, count, last, damaged = _count(database), 0, {"number": 0, "hash": None}, []
    for entry in all_entries(database):
        if entry.get("damaged"):  # after a gap, the first that is missing is named
            damaged.append((last["number"] or 0) + 1)
        count, last = count + 1, entry
    problem = None
    if damaged:
        later = f", and at {len(damaged) - 1:,} later ones" if len(damaged) > 1 else ""
        problem = f"the audit log was altered at entry {damaged[0]}{later}"
    elif (number := last["number"] or 0) < written:
        problem = f"the audit log was cut short: entries after {number} are gone"
    return Verdict(count, str(last["hash"]) if count else None, problem)
