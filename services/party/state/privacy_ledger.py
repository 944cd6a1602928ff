"""A site's ledger of differential privacy.

Epsilons add up over all of the site's data sets, so a new name for a table buys nothing. A job is
charged once, however often it is retried.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from fedspn.base.errors import RefusedError
from services.common.database import Database
from services.party.config import PartyConfig, PrivacyPolicy
from services.party.state import audit
from spn.learning.options import Privacy

_SLACK = 1e-9


@dataclass(frozen=True)
class Charge:
    job: str
    dataset: str
    epsilon: float
    delta: float


def charges(database: Database) -> list[Charge]:
    return [Charge(*row) for row in database.rows("SELECT * FROM spending ORDER BY rowid")]


def total(listed: Iterable[Charge]) -> float:
    return math.fsum(each.epsilon for each in listed)


def _stated_floor(database: Database, but: str) -> float:
    """The least that is spent, by the amounts that administrators have stated.

    An amount covers every job that began before it was stated, even one whose record arrives
    later. The jobs since then are added to it.
    """
    query = """SELECT epsilon FROM spending LEFT JOIN recovered USING (job)
        WHERE job != ? AND spending.rowid > ? AND (begun_at IS NULL OR begun_at > ?)"""
    floor = 0.0
    for stated in database.rows("SELECT * FROM statements"):
        since = database.rows(query, but, stated["last_charge"], stated["stated_at"])
        floor = max(floor, math.fsum(row["epsilon"] for row in (stated, *since)))
    return floor


def balance(database: Database, policy: PrivacyPolicy, but: str = "") -> tuple[float, float | None]:
    """The epsilon that is spent on all jobs but one, and what is left if there is a cap."""
    listed = total(each for each in charges(database) if each.job != but)
    spent = round(max(listed, _stated_floor(database, but)), 9)
    cap = policy.total_epsilon
    return spent, None if cap is None else max(0.0, round(cap - spent, 9))


def plan_costs(database: Database, study: str, costs: Mapping[str, float]) -> None:
    """Notes the epsilon of each of a study's steps. It is reserved while the study is approved."""
    with database.transaction() as db:
        rows = [(study, step, epsilon) for step, epsilon in costs.items()]
        db.executemany("INSERT OR IGNORE INTO reservations VALUES (?, ?, ?)", rows)


def reserved(database: Database, but: str = "") -> float:
    """What approved studies may still spend, leaving out one study or one step."""
    query = """SELECT epsilon FROM reservations WHERE ? NOT IN (study, step)
        AND study IN (SELECT id FROM jobs WHERE state = 'approved')
        AND step NOT IN (SELECT job FROM spending)
        AND step NOT IN (SELECT id FROM jobs WHERE state IN ('over', 'rejected'))"""
    return round(math.fsum(row["epsilon"] for row in database.rows(query, but)), 9)


def _shortfall(database: Database, policy: PrivacyPolicy, job: str, epsilon: float) -> str | None:
    if (left := balance(database, policy, job)[1]) is None:
        return None
    has_paid = bool(database.rows("SELECT 1 FROM spending WHERE job = ?", job))
    held = 0 if has_paid else reserved(database, job)
    if epsilon <= left - held + _SLACK:
        return None
    reason = f"it has an epsilon of {left:g} left, of {policy.total_epsilon:g} for all jobs"
    return f"{reason}, and {held:g} of that is reserved for approved studies" if held else reason


def objection_to_study(database: Database, policy: PrivacyPolicy, study: str) -> str | None:
    """For a study that has not begun, after `plan_costs`: why its total cannot be reserved."""
    unpaid = """SELECT epsilon FROM reservations
        WHERE study = ? AND step NOT IN (SELECT job FROM spending)"""
    rows = database.rows(unpaid, study)
    needed = math.fsum(row["epsilon"] for row in rows)
    reason = _shortfall(database, policy, study, needed) if needed else None
    return reason and f"the study needs an epsilon of {needed:g} in all, and {reason}"


def objection(
    database: Database, config: PartyConfig, job: str, dataset: str, asked: Privacy
) -> str | None:
    policy = config.policy.privacy
    if asked.epsilon is None:
        required = policy.required or config.datasets[dataset].require_privacy
        return (
            "it requires differential privacy for this data; pass --epsilon" if required else None
        )
    if database.rows("SELECT 1 FROM spending WHERE job = ? AND epsilon < ?", job, asked.epsilon):
        return "it was charged a smaller epsilon for a job with this id"
    if policy.max_epsilon is not None and asked.epsilon > policy.max_epsilon:
        return f"it allows an epsilon of at most {policy.max_epsilon:g} for one job"
    if asked.privacy_delta > policy.max_delta:
        return f"it allows a delta of at most {policy.max_delta:g}"
    return _shortfall(database, policy, job, asked.epsilon)


def charge(database: Database, config: PartyConfig, cost: Charge) -> None:
    """Charges a job once, in one durable step with its audit entry. It blocks.

    Raises RefusedError if the job is not approved, or if the site's policy objects to the cost.
    """
    with database.transaction() as db:
        if not database.rows("SELECT 1 FROM jobs WHERE id = ? AND state = 'approved'", cost.job):
            raise RefusedError("the job is over")
        if database.rows("SELECT 1 FROM spending WHERE job = ?", cost.job):
            return
        asked = Privacy(epsilon=cost.epsilon, delta=cost.delta)
        if reason := objection(database, config, cost.job, cost.dataset, asked):
            raise RefusedError(reason)
        row = (cost.job, cost.dataset, cost.epsilon, cost.delta)
        db.execute("INSERT INTO spending VALUES (?, ?, ?, ?)", row)
        facts = {"dataset": cost.dataset, "epsilon": cost.epsilon, "delta": cost.delta}
        audit.append(db, "this site", "spend", "charged", id=cost.job, **facts)
