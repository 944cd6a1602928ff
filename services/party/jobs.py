"""The jobs that are open at a party, from their first stage until they are settled or expire."""

import asyncio
import sqlite3
import time
from contextlib import suppress

from fedspn.base.errors import RefusedError
from fedspn.base.records import stage_name
from fedspn.base.wire.manifests import check_id, reference_text
from fedspn.v1.job_pb2 import STAGE_CHECK
from fedspn.v1.party_pb2 import RunStageRequest, RunStageResponse, SettleRequest
from services.common import metrics
from services.common.allocator import return_memory
from services.common.logs import log, work_id
from services.party.admission import admit
from services.party.ledger import JobEntry
from services.party.site import Site
from services.party.work import WORK
from services.party.work.base import SiteJob

_EXPIRY_CHECK_SECONDS = 30


class Jobs:
    def __init__(self, site: Site) -> None:
        self._site = site
        self._active: dict[str, SiteJob] = {}
        self._fitting = asyncio.Lock()
        site.fits.keep_only({entry.request.job_id for entry in self._open_entries()})
        site.runtime.background.start(self._expire())

    def _open_entries(self) -> list[JobEntry]:
        return self._site.ledger.jobs("state IN ('pending', 'approved')")

    def open_ids(self) -> set[str]:
        return {entry.request.job_id for entry in self._open_entries()} | set(self._active)

    async def run_stage(self, request: RunStageRequest) -> RunStageResponse:
        attempt = check_id(request.attempt)
        entry = await asyncio.to_thread(admit, self._site, request.job)
        job_id, name, started = entry.request.job_id, stage_name(request.stage), time.monotonic()
        work_id.set(job_id)
        if entry.state == "pending":
            if request.stage != STAGE_CHECK:
                raise RefusedError(f"site {self._site.name} has not approved the job")
            return RunStageResponse(awaiting_approval=True)
        if job_id not in self._active:
            work = WORK[entry.request.kind]
            self._active[job_id] = work(self._site, request.job, entry.request, self._fitting)
        response = await self._active[job_id].run(request.stage, attempt, request.part)
        metrics.STAGE_SECONDS.labels(name).observe(time.monotonic() - started)
        log.info("finished stage %s", name)
        return response

    async def settle(self, request: SettleRequest, who: str) -> None:
        site = self._site

        def apply() -> None:
            for model in request.delete:
                site.shares.delete(model)  # first, as it frees space on a full disk
                site.ledger.mark_deleted(model, who)
            for sharing_id in request.discard:
                site.shares.discard(sharing_id)
            for sharing_id in request.publish:
                if manifest := site.shares.publish(sharing_id):
                    facts = {"model": reference_text(manifest), "sharing": sharing_id}
                    site.ledger.record(who, "publish", "done", **facts)

        await asyncio.to_thread(apply)
        for job_id in request.end_jobs:
            await self._end(check_id(job_id))

    async def _end(self, job_id: str) -> None:
        if job_id in self._active:
            self._active.pop(job_id).stop()
        self._site.fits.remove(job_id)
        await asyncio.to_thread(self._site.ledger.end_job, job_id)
        return_memory()

    async def _expire(self) -> None:
        """Frees a job even if the coordinator never comes back."""
        while True:
            await asyncio.sleep(_EXPIRY_CHECK_SECONDS)
            with suppress(OSError, sqlite3.Error):  # a full disk is reported by the next call
                for entry in self._open_entries():
                    if entry.request.deadline < time.time():
                        await self._end(entry.request.job_id)
