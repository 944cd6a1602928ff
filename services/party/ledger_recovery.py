"""Keeps a site's ledger of epsilon whole through a lost disk or a restore.

A party cannot tell that it was restored, so after every start it reads the holders' records of
noisy jobs, and charges itself for those that its ledger lacks. At least 2t + 1 holders record a
job before anything is opened. So the ledger is confirmed once all the other holders but t have
answered. A new database is a sign of loss, and waits for every one of them.
"""

import asyncio
import secrets
import sqlite3
import time
from collections.abc import Collection, Iterable
from contextlib import suppress

from fedspn.base.errors import FedSpnError, RefusedError, UnavailableError
from fedspn.base.trust.signing import sign, verify
from fedspn.v1 import record_pb2 as pb
from fedspn.v1.common_pb2 import Signed
from services.common.logs import log
from services.common.rpc_client import ask_each
from services.party.context import PartyContext
from services.party.state import charge_records, ledger_status
from services.party.state.database import JobEntry

_CALL_SECONDS = 5
_HOLDER_PERIOD_SECONDS, _DATA_ONLY_PERIOD_SECONDS = 30, 300
_RECORDS_AT_ONCE = 5000


class LedgerRecovery:
    def __init__(self, party: PartyContext) -> None:
        self._party, self._database, self._trust = party, party.state.database, party.runtime.trust
        self._epoch, self._started = secrets.token_bytes(16), time.monotonic()
        self._cursors: dict[str, pb.ChargeCursor] = {}
        self._answered: dict[str, bool] = {}
        """The holders that have answered since the start, and whether their list was complete."""
        self._settling = asyncio.Lock()
        self._prepared = self._confirmed = self._stated = self._reported = False
        self._held_since: dict[str, float] = {}
        """By job: when it first had to wait for a holder's records."""

    def _other_holders(self) -> list[str]:
        return [name for name in self._trust.roster.holders if name != self._party.name]

    def _wanted(self) -> list[str]:
        """The holders whose records are missing, or may be: none once all have answered."""
        others = self._other_holders()
        if all(name in self._answered for name in others):
            return []
        return [name for name in others if not self._answered.get(name)]

    def signed_list(self, recipient: str, after: pb.ChargeCursor) -> Signed:
        """The next page of the records that `recipient` may see. It blocks."""
        if not self._prepared:
            raise UnavailableError(f"site {self._party.name} has not read its own records yet")
        position = after.position if after.epoch == self._epoch else 0
        only = None if recipient in self._trust.roster.holders else recipient
        incomplete = ledger_status.is_new(self._database)
        records, position = charge_records.page(self._database, position, _RECORDS_AT_ONCE, only)
        page = pb.ChargeList(
            recipient=recipient,
            records=records,
            next=pb.ChargeCursor(epoch=self._epoch, position=position),
            more=len(records) == _RECORDS_AT_ONCE,
            incomplete=incomplete,
        )
        return sign(self._trust.credential.current(), page)

    def _prepare(self) -> None:
        """Adds what this party's own jobs and models show. It blocks."""
        party = self._party
        records = list(charge_records.of_past_jobs(party.state, self._trust.roster))
        for holding in party.shares.inventory().holdings:
            records += charge_records.of_model(holding.manifest)
        charge_records.unfollow_open_jobs(self._database)
        charge_records.keep(self._database, records, party.name)
        self._prepared = True

    async def _read(self, holder: str) -> None:
        remote, more = self._party.runtime.remotes.party(holder), True
        while more:
            request = pb.ListChargesRequest(after=self._cursors.get(holder))
            response = await remote.call(request, pb.ListChargesResponse, _CALL_SECONDS)
            author, page = verify(self._trust.verify, response.charges, pb.ChargeList, ["party"])
            if (author.member, page.recipient) != (holder, self._party.name):
                raise RefusedError(f"site {holder} sent records that are not its answer")
            records = [charge_records.check(record) for record in page.records]
            await asyncio.to_thread(charge_records.keep, self._database, records, holder)
            self._cursors[holder], more = page.next, page.more
        self._answered[holder] = not page.incomplete

    async def refresh(self, holders: Iterable[str] | None = None) -> dict[str, FedSpnError]:
        """Reads the records of these holders, or of all. Returns the failures, by holder."""
        await self.settle()
        names = self._other_holders() if holders is None else holders
        _, failures = await ask_each(names, self._read)
        await self.settle()
        return failures

    async def settle(self) -> None:
        """Charges what has been learned, and only then judges whether the ledger is confirmed."""
        async with self._settling:
            await asyncio.to_thread(self._judge, self._wanted())

    def _judge(self, wanted: list[str]) -> None:
        database = self._database
        if not self._prepared:
            self._prepare()
        charge_records.charge_missing(database, self._party.name)
        self._stated |= ledger_status.take_statement(database)
        allowed = 0 if ledger_status.is_new(database) else self._trust.roster.threshold
        enough = len(wanted) <= allowed
        confirmed = self._confirmed or self._stated or enough
        complete = not wanted or (confirmed and not self._stated)
        ledger_status.save(database, confirmed=confirmed, silent=[] if complete else wanted)
        self._confirmed = confirmed
        if confirmed and self._reported:
            self._party.state.record("this site", "ledger", "confirmed")
            self._reported = False

    async def _report_unconfirmed(self) -> None:
        """Once, in the log and the audit log."""
        party, silent = self._party, self._wanted()
        async with self._settling:
            if party.datasets and not (self._confirmed or self._reported):
                log.warning("%s", ledger_status.unconfirmed_text(party.name, silent))
                await asyncio.to_thread(
                    party.state.record, "this site", "ledger", "unconfirmed", silent=silent
                )
                self._reported = True

    async def require_confirmed(self, entry: JobEntry, parties: Collection[str]) -> None:
        """Brings the ledger up to date before this site gives data to a noisy job.

        If the ledger stays unconfirmed, it raises UnavailableError for `peer_timeout_seconds`, as
        a holder may just be restarting, and for as long as one of the job's own `parties` is away.
        After that it raises RefusedError.
        """
        party, job = self._party, entry.request.job_id
        failures = await self.refresh()
        if self._confirmed:
            await asyncio.to_thread(charge_records.follow, self._database, job)
            return
        await self._report_unconfirmed()
        reason = ledger_status.unconfirmed_text(party.name, self._wanted())
        waited = time.monotonic() - self._held_since.setdefault(job, time.monotonic())
        away = {name for name, error in failures.items() if isinstance(error, UnavailableError)}
        if away & set(parties) or waited < party.config.peer_timeout_seconds:
            raise UnavailableError(reason, party=party.name)
        await asyncio.to_thread(
            party.state.record, entry.requester, "job", "refused", id=job, reason=reason
        )
        raise RefusedError(f"site {party.name} refuses the job: {reason}")

    def forget(self, job: str) -> None:
        self._held_since.pop(job, None)

    async def greet(self, holder: str) -> None:
        """Reads the records of a holder that has just started, if they are still wanted."""
        if not self._answered.get(holder):
            await self.refresh([holder])

    async def run(self) -> None:
        """Refreshes on a timer, and sooner while the ledger is unconfirmed."""
        period = _DATA_ONLY_PERIOD_SECONDS if self._trust.data_only else _HOLDER_PERIOD_SECONDS
        retry = 1
        while True:
            await asyncio.sleep(period if self._confirmed else retry)
            retry = min(2 * retry, _HOLDER_PERIOD_SECONDS)
            with suppress(OSError, sqlite3.Error):  # a full disk is reported by the next call
                await self.refresh()
                if time.monotonic() - self._started > self._party.config.peer_timeout_seconds:
                    await self._report_unconfirmed()
