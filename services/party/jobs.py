"""The jobs that are open at a party, from their first stage until they are settled or expire."""

import asyncio
import sqlite3
import time
from contextlib import suppress
from functools import partial

from fedspn.base.errors import RefusedError
from fedspn.base.job_record import stage_name, state_name
from fedspn.base.wire.manifests import check_id, reference_text
from fedspn.v1.job_pb2 import STAGE_CHECK, JobSpec, Stage
from fedspn.v1.model_pb2 import ModelVersion
from fedspn.v1.party_pb2 import RunStageRequest, RunStageResponse, SettleRequest, SettleResponse
from services.common import metrics
from services.common.allocator import return_memory
from services.common.logs import log, work_id
from services.jobs.kinds import kind_of
from services.party.admission import admit
from services.party.approved_terms import ApprovedTerms
from services.party.context import PartyContext
from services.party.ledger_recovery import LedgerRecovery
from services.party.model_access import enforce_withdrawals
from services.party.notify.notifier import Notifier
from services.party.state import charge_records
from services.party.state.data_provenance import use_of
from services.party.state.database import JobEntry
from services.party.work import work_by_kind
from services.party.work.base import PartyJob

_EXPIRY_CHECK_SECONDS = 30


class Jobs:
    def __init__(self, party: PartyContext, recovery: LedgerRecovery) -> None:
        self._party, self._recovery = party, recovery
        self._ledger_checked: set[str] = set()
        self._recorded: set[str] = set()
        self._active: dict[str, PartyJob] = {}
        self._fitting = asyncio.Lock()
        party.fits.keep_only({entry.request.job_id for entry in self._open_entries()})
        party.runtime.background.keep("expire-jobs", self._expire)
        work_by_kind()  # loads every kind now, and not in the middle of the first job
        self._notifier = Notifier(party)
        for work in ("query", *map(stage_name, Stage.values()[1:])):
            metrics.ROUNDS.labels(work)

    def _open_entries(self) -> list[JobEntry]:
        return self._party.state.jobs("state IN ('pending', 'approved')")

    def open_ids(self) -> set[str]:
        return {entry.request.job_id for entry in self._open_entries()} | set(self._active)

    async def run_stage(self, request: RunStageRequest) -> RunStageResponse:
        attempt = check_id(request.attempt)
        entry = await asyncio.to_thread(admit, self._party, request.job)
        job_id, name, started = entry.request.job_id, stage_name(request.stage), time.monotonic()
        work_id.set(job_id)
        is_waiting = entry.state == "pending"
        if not is_waiting and not request.approval_only and job_id not in self._active:
            lapsed = partial(self._approval_has_lapsed, entry, request.job)
            is_waiting = await self._party.sources.read(entry.request.dataset, lapsed)
        if is_waiting:
            if request.stage != STAGE_CHECK and not entry.approved_terms:
                raise RefusedError(f"site {self._party.name} has not approved the job")
            self._notifier.soon()
            return RunStageResponse(awaiting_approval=True)
        if entry.request.options.HasField("epsilon"):
            await self._account_for(entry, request)
        if request.approval_only:
            return RunStageResponse()
        if job_id not in self._active:
            work = work_by_kind()[type(kind_of(entry.request))]
            self._active[job_id] = work(self._party, request.job, entry.request, self._fitting)
        response = await self._active[job_id].run(request.stage, attempt, request.part)
        metrics.STAGE_SECONDS.labels(name).observe(time.monotonic() - started)
        log.info("finished stage %s", name)
        return response

    def _approval_has_lapsed(self, entry: JobEntry, spec: JobSpec) -> bool:
        """Checks a person's approval against what the job is about to read, and records a lapse."""
        party, request, kind = self._party, entry.request, kind_of(entry.request)
        if not entry.approved_terms or entry.stored or use_of(party.state.database, request.job_id):
            return False
        sites = kind.participants(spec, party.runtime.trust.roster).sites
        dataset = (
            party.dataset(request.dataset) if kind.reads_data and party.name in sites else None
        )
        noisy = kind.reads_row_by_row
        terms = ApprovedTerms.now(
            party.config.policy,
            dataset,
            noisy=noisy,
            count=False,
            where=kind.conditions,
        )
        if changes := terms.changes_since(ApprovedTerms.from_json(entry.approved_terms)):
            party.state.let_approval_lapse(request.job_id, changes)
        return bool(changes)

    async def _account_for(self, entry: JobEntry, request: RunStageRequest) -> None:
        """Before a noisy job goes on, a site confirms its ledger and a holder records the cost."""
        party, job_id, roster = self._party, entry.request.job_id, self._party.runtime.trust.roster
        participants = kind_of(entry.request).participants(request.job, roster)
        if party.name in participants.sites and job_id not in self._ledger_checked:
            await self._recovery.require_confirmed(entry, participants.parties)
            await asyncio.to_thread(admit, party, request.job)  # less may be left than it seemed
            self._ledger_checked.add(job_id)
        computes = request.stage != STAGE_CHECK and not request.approval_only
        if computes and party.name in participants.holders and job_id not in self._recorded:
            records = charge_records.of_job(entry, roster, time.time())
            await asyncio.to_thread(charge_records.keep, party.state.database, records, party.name)
            self._recorded.add(job_id)

    async def settle(self, request: SettleRequest, who: str) -> SettleResponse:
        party, response = self._party, SettleResponse()

        def apply() -> None:
            kept = self.kept() if request.delete else []
            for model in request.delete:
                if model in kept:
                    party.state.request_deletion(model, who)
                    continue
                party.shares.delete(model)  # first, as it frees space on a full disk
                party.state.mark_deleted(model, who)
            enforce_withdrawals(party)
            for sharing_id in request.discard:
                party.shares.discard(sharing_id)
            for sharing_id in request.publish:
                if manifest := party.shares.publish(sharing_id):
                    facts = {"model": reference_text(manifest), "sharing": sharing_id}
                    party.state.record_when_possible(who, "publish", "done", **facts)

        await asyncio.to_thread(apply)
        for job_id in request.end_jobs:
            ending, entry = request.endings.get(job_id), party.state.job(check_id(job_id))
            if entry and entry.spec:
                model = f"{entry.request.model}@{entry.spec.version}"
                response.withdrawn = party.state.reasons().get(model, response.withdrawn)
            await self._end(job_id, *(state_name(ending.state), ending.error) if ending else ())
        return response

    def kept(self) -> list[ModelVersion]:
        """What only this site's own people may erase. It blocks."""
        if self._party.config.policy.deletion == "automatic":
            return []
        stored, deleted = self._party.shares.inventory(), self._party.state.deleted()
        held = (holding.manifest for holding in stored.holdings)
        models = [*stored.damaged, *(ModelVersion(name=m.name, version=m.version) for m in held)]
        return [model for model in models if model not in deleted]

    async def _end(self, job_id: str, outcome: str = "", reason: str = "") -> None:
        if work := self._active.pop(job_id, None):
            work.stop()
        self._ledger_checked.discard(job_id)
        self._recorded.discard(job_id)
        self._recovery.forget(job_id)
        self._party.fits.remove(job_id)
        state = self._party.state
        ending = partial(state.end_job, job_id, outcome, reason)
        await asyncio.to_thread(state.database.write_when_possible, ("end", job_id), ending)
        if work:
            del work
            return_memory()

    async def _expire(self) -> None:
        """Frees a job even if the coordinator never comes back."""
        while True:
            await asyncio.sleep(_EXPIRY_CHECK_SECONDS)
            with suppress(OSError, sqlite3.Error):  # a full disk is reported by the next call
                for entry in self._open_entries():
                    if entry.request.deadline < time.time():
                        await self._end(entry.request.job_id, "expired")
                for entry in self._party.state.jobs("state = 'rejected'"):
                    self._party.fits.remove(entry.request.job_id)
