"""Whether a site's ledger of epsilon is known to be whole. Every function here blocks.

The party writes this in its database, so that the site's commands and console can read it.
"""

import json
import math
import time
from collections.abc import Sequence

from fedspn.base.errors import InputError
from fedspn.v1.diagnostic_pb2 import LedgerReport
from services.common.database import Database
from services.party.state import audit


def is_new(database: Database) -> bool:
    """Whether the database began empty, and nobody has yet confirmed what it should hold."""
    return bool(database.rows("SELECT new FROM ledger_status")[0][0])


def save(database: Database, *, confirmed: bool, silent: Sequence[str]) -> None:
    """`silent` is the holders whose records are wanted. A confirmed database is no longer new."""
    row = (confirmed, json.dumps(list(silent)))
    if tuple(database.rows("SELECT confirmed, silent FROM ledger_status")[0]) != row:
        with database.transaction() as db:
            query = "UPDATE ledger_status SET confirmed = ?1, silent = ?2, new = new AND NOT ?1"
            db.execute(query, row)


def state_spent(database: Database, epsilon: float, who: str) -> None:
    """Takes a person's word that the site has spent at least `epsilon` so far."""
    if not 0 <= epsilon < math.inf:
        raise InputError("the epsilon that was spent must be a finite number, 0 or more")
    with database.transaction() as db:
        db.execute(
            """INSERT INTO statements (epsilon, stated_at, last_charge)
            SELECT ?, ?, coalesce(max(rowid), 0) FROM spending""",
            (epsilon, time.time()),
        )
        db.execute("UPDATE ledger_status SET confirmed = 1, new = 0")
        audit.append(db, who, "ledger", "stated", epsilon=epsilon)


def take_statement(database: Database) -> bool:
    """Whether an amount has been stated since this was last called.

    A statement vouches for one run of the party only, as a later run may start from a backup.
    """
    if not database.rows("SELECT 1 FROM statements WHERE NOT taken"):
        return False
    with database.transaction() as db:
        db.execute("UPDATE statements SET taken = 1")
    return True


def report(database: Database, site: str) -> LedgerReport:
    confirmed, silent = database.rows("SELECT confirmed, silent FROM ledger_status")[0]
    recovered_since_statement = database.rows(
        """SELECT 1 FROM spending JOIN recovered USING (job)
        WHERE spending.rowid > (SELECT coalesce(max(last_charge), 0) FROM statements) LIMIT 1"""
    )
    return LedgerReport(
        party=site,
        unconfirmed=not confirmed,
        silent=json.loads(silent),
        rebuilt=bool(recovered_since_statement),
        stated=bool(database.rows("SELECT 1 FROM statements LIMIT 1")),
    )


def unconfirmed_text(site: str, silent: Sequence[str]) -> str:
    holders = ", ".join(silent) or "the holders"
    return (
        f"the privacy ledger of site {site} is unconfirmed, as it lacks the records of {holders}; "
        "the site refuses noisy jobs until it has them, or until its administrator runs "
        "`fedspn site privacy --spent AMOUNT`"
    )


def findings(ledger: LedgerReport) -> list[tuple[str, str]]:
    """What people are told of a ledger: `error` or `warning`, and a sentence."""
    found, subject = [], f"the privacy ledger of site {ledger.party}"
    if ledger.unconfirmed:
        found.append(("error", unconfirmed_text(ledger.party, ledger.silent)))
    elif ledger.stated and ledger.silent:
        text = f"{subject} rests on the amount that its administrator stated, as it lacks the "
        found.append(("warning", f"{text}records of {', '.join(ledger.silent)}"))
    if ledger.rebuilt:
        text = f"{subject} lacked charges, and was rebuilt from the holders' records; its "
        text += "administrator can confirm the total with `fedspn site privacy --spent AMOUNT`"
        found.append(("warning", text))
    return found
