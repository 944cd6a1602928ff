"""Sends a site's withdrawals to the holders again and again, until each has confirmed."""

import asyncio
import sqlite3
from collections.abc import Iterable
from contextlib import suppress
from itertools import product

from fedspn.base.trust.roster import claimed
from fedspn.base.trust.signing import sign
from fedspn.v1.notice_pb2 import Notice
from services.common.database import Database
from services.common.runtime import Runtime
from services.common.trust import Trust
from services.party.state.database import PartyState

_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 2, 30


def confirming_holders(database: Database) -> dict[str, set[str]]:
    """By the job that trained a withdrawn model: the holders that have erased their shares."""
    confirmed: dict[str, set[str]] = {}
    for row in database.rows("SELECT * FROM withdrawal_confirmations"):
        confirmed.setdefault(row["job"], set()).add(row["holder"])
    return confirmed


def record_confirmations(database: Database, jobs: Iterable[str], holders: Iterable[str]) -> None:
    """If the disk is full, nothing is recorded, and the holders are asked again."""
    with suppress(OSError, sqlite3.Error), database.transaction() as db:
        query = "INSERT OR IGNORE INTO withdrawal_confirmations VALUES (?, ?)"
        db.executemany(query, product(jobs, holders))


def _own_notices(runtime: Runtime) -> dict[str, bytes]:
    """By job, the id of this site's notice: the one signed with today's key, if there is one."""
    trust, own = runtime.trust, dict[str, bytes]()
    current = trust.credential.current().der
    for (job, certificate), notice in list(trust.notices.withdrawal_ids.items()):
        is_own = claimed(certificate)[0].member == trust.me.member
        if is_own and (certificate == current or job not in own):
            own[job] = notice
    return own


def audit_returned(runtime: Runtime, state: PartyState, audited: set[str]) -> None:
    """Records this site's withdrawals that only others could store, as its disk was full.

    `audited` has the jobs for which that has been done. It blocks.
    """
    notices, me = runtime.trust.notices, runtime.trust.me.member
    unsaved = notices.unsaved
    for job, notice in _own_notices(runtime).items():
        if notice not in unsaved or job in audited:
            continue
        signed = (key for (other, _), key in list(notices.withdrawal_ids.items()) if other == job)
        if not any(map(notices.has_file, signed)):  # else this one was only signed anew
            each = notices.withdrawals[job, me]
            facts = {"id": job, "model": f"{each.model}@{each.version}", "reason": each.reason}
            state.record_when_possible("this site", "withdraw", "done", **facts)
            audited.add(job)


def _sign_under_new_root(trust: Trust) -> None:
    """Once a former root is off the roster, a restored holder refuses what that vouched for."""
    credential, notices = trust.credential.current(), trust.notices
    carried_over = set()
    for job, der in list(notices.withdrawal_ids):
        if claimed(der)[1].issuer == credential.certificate.issuer:
            carried_over.add(job)
    for (job, site), withdrawal in notices.withdrawals.items():
        if site == trust.me.member and job not in carried_over:
            notices.take([Notice(withdrawal=sign(credential, withdrawal))], trust.roster)


async def send_unconfirmed(runtime: Runtime, database: Database) -> dict[str, str]:
    """Records who has now confirmed. Returns the holders that have not, each with the reason."""
    if not (own := _own_notices(runtime)):
        return {}
    others = set(runtime.trust.roster.holders) - {runtime.trust.me.member}
    confirmed = await asyncio.to_thread(confirming_holders, database)
    if not (jobs := [job for job in own if others - confirmed.get(job, set())]):
        return {}
    errors = await runtime.gossip.spread(required=[own[job] for job in jobs])
    outcomes = {name: errors[name, "party"] for name in others}
    confirming = [name for name, error in outcomes.items() if not error]
    await asyncio.to_thread(record_confirmations, database, jobs, confirming)
    return {name: error for name, error in sorted(outcomes.items()) if error}


async def keep_sending(runtime: Runtime, database: Database) -> None:
    """For as long as the party runs."""
    pause = _FIRST_PAUSE_SECONDS
    while True:
        await asyncio.sleep(pause)
        _sign_under_new_root(runtime.trust)
        with suppress(OSError, sqlite3.Error):
            pending = await send_unconfirmed(runtime, database)
            pause = min(2 * pause, _LONGEST_PAUSE_SECONDS) if pending else _FIRST_PAUSE_SECONDS
