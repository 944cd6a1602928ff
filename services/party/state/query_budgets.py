"""Row budgets and rate limits, for each client and each sponsor, over fixed periods of UTC."""

import hashlib
import json
import sqlite3
from collections.abc import Sequence
from datetime import UTC, datetime

from fedspn.base.errors import BudgetError, RefusedError
from fedspn.base.trust.identity import Identity
from fedspn.base.wire.query_kinds import SAMPLE
from fedspn.v1.job_pb2 import JobRequest
from fedspn.v1.query_pb2 import QueryHeader
from services.common.clocks import stale_request
from services.common.database import Database
from services.party.config import Budgets
from services.party.state import audit

FRESH_SECONDS = 300
"""How far a request's time may be from the party's clock."""
_FREE_RETRY_SECONDS, _FREE_RETRIES = 1800, 8


def _accounts(client: Identity) -> tuple[str, str]:
    return f"{client.role} {client}", f"sponsor {client.member}"


def _spend(
    db: sqlite3.Connection, account: str, unit: str, amount: int, limit: int, period: int, now: int
) -> None:
    start = now - now % period
    query = "SELECT used FROM usage WHERE account = ? AND unit = ? AND period_start >= ?"
    row = db.execute(query, (account, unit, start)).fetchone()
    used = row[0] if row else 0
    if used + amount > limit:
        renewal = datetime.fromtimestamp(start + period, UTC)
        raise BudgetError(
            f"{account} has {max(0, limit - used):,} of its {limit:,} {unit} left, and needs "
            f"{amount:,}; the budget renews at {renewal:%Y-%m-%d %H:%M} UTC"
        )
    db.execute("REPLACE INTO usage VALUES (?, ?, ?, ?)", (account, unit, start, used + amount))


def _is_retry(db: sqlite3.Connection, key: bytes, quorum: Sequence[str], now: int) -> bool:
    """Only t + 1 shares fix the rows. Quorums that overlap less could be given other questions."""
    earlier = db.execute("SELECT * FROM charges WHERE key = ?", (key,)).fetchone()
    if earlier and earlier["quorum"] and earlier["retries"] < _FREE_RETRIES:
        common = [name for name in json.loads(earlier["quorum"]) if name in quorum]
        if len(common) > len(quorum) // 2:
            query = "UPDATE charges SET quorum = ?, retries = retries + 1 WHERE key = ?"
            db.execute(query, (json.dumps(common), key))
            return True
    row = (key, now + _FREE_RETRY_SECONDS, json.dumps(list(quorum)))
    db.execute("REPLACE INTO charges VALUES (?, ?, ?, 0)", row)
    return False


def _accept(
    db: sqlite3.Connection, budgets: Budgets, client: Identity, header: QueryHeader, now: int
) -> None:
    if abs(header.created_at - now) > FRESH_SECONDS:
        raise stale_request(header.created_at, now)
    db.execute("DELETE FROM runs WHERE expires < ?", (now,))
    db.execute("DELETE FROM charges WHERE expires < ?", (now,))
    seen = (header.request_id, header.created_at + FRESH_SECONDS)
    if not db.execute("INSERT OR IGNORE INTO runs VALUES (?, ?)", seen).rowcount:
        raise RefusedError("this request has been seen before, and a replay is refused")
    limits = budgets.client_requests_per_minute, budgets.sponsor_requests_per_minute
    for account, limit in zip(_accounts(client), limits, strict=True):
        _spend(db, account, "requests a minute", 1, limit, 60, now)


def _spend_rows(
    db: sqlite3.Connection, budgets: Budgets, client: Identity, rows: int, now: int
) -> None:
    limits = budgets.client_rows, budgets.sponsor_rows
    for account, limit in zip(_accounts(client), limits, strict=True):
        _spend(db, account, "rows", rows, limit, budgets.period_hours * 3600, now)


def check_left(
    database: Database, budgets: Budgets, client: Identity, header: QueryHeader, now: int
) -> None:
    """Raise as `charge` would, so that a long question need not fail halfway. It spends no rows."""
    with database.transaction() as db:
        _accept(db, budgets, client, header, now)
        db.execute("SAVEPOINT trial")
        _spend_rows(db, budgets, client, header.rows, now)
        db.execute("ROLLBACK TO trial")


def charge(
    database: Database,
    budgets: Budgets,
    client: Identity,
    header: QueryHeader,
    model: str,
    now: int,
) -> None:
    """Accept a request once, charge its rows once, and put it in the audit log.

    A retry has a new request id, and the same digests of every holder's shares. A sample has none,
    as each attempt draws other rows.
    """
    batch = f"{client.uri}\0{model}\0{header.rows}\0".encode() + b"".join(header.share_digests)
    key = hashlib.sha256(batch).digest()
    with database.transaction() as db:
        _accept(db, budgets, client, header, now)
        if is_new := header.kind == SAMPLE or not _is_retry(db, key, header.quorum, now):
            _spend_rows(db, budgets, client, header.rows, now)
        decision = "accepted" if is_new else "retried"
        facts = {"id": header.request_id, "model": model, "rows": header.rows}
        audit.append(db, str(client), "query", decision, **facts)


def charge_job(
    database: Database,
    budgets: Budgets,
    requester: Identity,
    request: JobRequest,
    model: str,
    rows: int,
    now: int,
) -> None:
    """Charge a job that puts rows through a stored model, once however often it is retried."""
    key = hashlib.sha256(f"job\0{request.job_id}".encode()).digest()
    with database.transaction() as db:
        query = "INSERT OR IGNORE INTO charges VALUES (?, ?, NULL, 0)"
        if db.execute(query, (key, request.deadline)).rowcount:
            _spend_rows(db, budgets, requester, rows, now)
            facts = {"id": request.job_id, "model": model, "rows": rows}
            audit.append(db, str(requester), "query", "accepted", **facts)
