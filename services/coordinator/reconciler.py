"""Keeps the registry and the parties' disks in agreement, whoever was down or lost its state."""

import asyncio
import re
import time
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import NamedTuple

from fedspn.base.errors import FedSpnError, JobError, NotFoundError
from fedspn.base.job_record import state_name
from fedspn.v1 import job_pb2
from fedspn.v1 import party_pb2 as pb
from fedspn.v1.model_pb2 import ModelVersion
from services.common import metrics
from services.common.interceptors import expected
from services.common.inventory import Inventories, Version, version_of
from services.common.logs import log
from services.common.rpc_client import ask_each
from services.common.runtime import Runtime
from services.common.storage_errors import STORAGE_ERRORS, problem_of
from services.coordinator.inventory_cache import InventoryCache
from services.coordinator.registry import Registry
from services.jobs.kinds import all_kinds, kind_of

_INTERVAL_SECONDS, _DATA_ONLY_SECONDS = 5, 60


class UnfitError(JobError):
    """A party answers, but its disk is full or its database damaged."""


@dataclass(frozen=True)
class Survey:
    holdings: Inventories
    responses: dict[str, pb.GetInventoryResponse]
    failures: dict[str, FedSpnError]

    @property
    def unable(self) -> dict[str, FedSpnError]:
        """The failures, and the parties that answered but cannot use their state."""
        problems = {name: each.storage_problem for name, each in self.responses.items()}
        return self.failures | {
            n: UnfitError(text, party=n) for n, text in problems.items() if text
        }


class _Known(NamedTuple):
    running: list[job_pb2.Job]
    sharings: set[str]
    deleted: set[Version]


def _without_reason(error: str) -> str:
    """Why a person rejected a job is for the operators, and not for the other sites."""
    return re.sub(r"(?s)(rejected it): .*", r"\1", error)


class Reconciler:
    def __init__(self, runtime: Runtime, registry: Registry, timeout: float) -> None:
        self._runtime, self._registry, self._timeout = runtime, registry, timeout
        self._down, self._listed = set[str](), set[str]()
        self._wake_holders, self._wake_sites = asyncio.Event(), asyncio.Event()
        self._inventories = InventoryCache()
        holders = partial(self._every, _INTERVAL_SECONDS, self._wake_holders, self.reconcile)
        sites = partial(self._every, _DATA_ONLY_SECONDS, self._wake_sites, self._tell_sites)
        runtime.background.keep("reconcile-holders", holders)
        runtime.background.keep("reconcile-sites", sites)
        for kind, state in product(all_kinds().values(), ("succeeded", "failed", "cancelled")):
            metrics.ENDED_JOBS.labels(kind.name, state)

    def soon(self) -> None:
        self._wake_holders.set()
        self._wake_sites.set()

    async def _every(
        self, seconds: float, wake: asyncio.Event, work: Callable[[], Awaitable[object]]
    ) -> None:
        while True:
            wake.clear()
            try:
                await work()
            except (FedSpnError, *STORAGE_ERRORS) as error:
                log.warning("reconciling failed: %s", expected(error, self._runtime.trust))
            with suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    await wake.wait()

    async def _survey(self, names: Iterable[str]) -> Survey:
        party = self._runtime.remotes.party
        responses, failures = await ask_each(
            names, lambda name: self._inventories.fetch(party(name), self._timeout)
        )
        holdings = Inventories({name: each.inventory for name, each in responses.items()})
        survey = Survey(holdings, responses, failures)
        unable = survey.unable
        for name in (*responses, *failures):
            metrics.PARTY_UP.labels(name).set(name not in unable)
        return survey

    async def _settle(self, survey: Survey, *, complete: bool) -> dict[str, FedSpnError]:
        registry, party = self._registry, self._runtime.remotes.party
        running = [job for job, _ in registry.unfinished()]
        known = _Known(running, {m.sharing.id for m in registry.models()}, registry.deleted())
        orders = {n: self._orders(r, known, complete) for n, r in survey.responses.items()}
        _, refused = await ask_each(
            (name for name, order in orders.items() if order.ByteSize()),
            lambda name: party(name).call(orders[name], pb.SettleResponse, self._timeout),
        )
        return refused

    async def _tell_sites(self) -> None:
        """Sites that hold no shares only need to hear how things ended. They may well be off."""
        roster = self._runtime.trust.roster
        await self._settle(
            await self._survey({*roster.parties} - {*roster.holders}), complete=False
        )

    async def reconcile(self, *, must_save: bool = False) -> Survey:
        """Learn what the holders have that the registry lacks, and tell them what they missed.

        If the registry cannot be written, it goes on without that, unless it `must_save`.
        """
        survey, registry = await self._survey(self._runtime.trust.roster.holders), self._registry
        holdings, complete = survey.holdings, not survey.failures
        self._report_quorum(survey.unable)
        try:
            if unknown := holdings.deleted - registry.deleted():
                registry.delete(unknown, holdings.reasons)
            registry.adopt(holdings.published())
        except STORAGE_ERRORS as error:
            if must_save or not problem_of(error):
                raise
            complete = False
        refused = await self._settle(survey, complete=complete)
        self._report_jobs()
        return Survey(holdings, survey.responses, survey.failures | refused)

    def _orders(
        self, response: pb.GetInventoryResponse, known: _Known, complete: bool
    ) -> pb.SettleRequest:
        inventory, orders = response.inventory, pb.SettleRequest()
        running, current, deleted = known
        writing = (job for job in running if kind_of(job.request).writes_model)
        being_written = {(job.request.model, job.version) for job in writing}
        held = Counter(version_of(holding.manifest) for holding in inventory.holdings)
        held.update(map(version_of, inventory.damaged))
        for holding in inventory.holdings:
            sharing, version = holding.manifest.sharing.id, version_of(holding.manifest)
            if version in being_written:
                continue
            if sharing in current and (not holding.published or held[version] > 1):
                orders.publish.append(sharing)
            # A site that is down may have published what this one has only staged.
            elif sharing not in current and not holding.published and complete:
                orders.discard.append(sharing)
        told = set(map(version_of, inventory.deleted)) - set(held)
        orders.delete.extend(ModelVersion(name=n, version=v) for n, v in deleted - told)
        orders.end_jobs.extend(set(response.open_jobs) - {job.request.job_id for job in running})
        for job_id in orders.end_jobs:
            with suppress(NotFoundError):
                job = self._registry.job(job_id)
                orders.endings[job_id].CopyFrom(
                    pb.Ending(state=job.state, error=_without_reason(job.error))
                )
        return orders

    def _report_quorum(self, failures: dict[str, FedSpnError]) -> None:
        roster = self._runtime.trust.roster
        for name in self._listed - set(roster.parties):
            metrics.PARTY_UP.remove(name)
            metrics.HOLDER.remove(name)
        self._listed = set(roster.parties)
        for name in roster.parties:
            metrics.HOLDER.labels(name).set(name in roster.holders)
        for name in failures.keys() - self._down:
            log.warning("%s", failures[name])
        self._down = set(failures)
        metrics.QUORUM.labels("live").set(len(roster.holders) - len(failures))
        metrics.QUORUM.labels("needed").set(2 * roster.threshold + 1)

    def _report_jobs(self) -> None:
        counts = self._registry.job_counts()
        for state in job_pb2.State.values()[1:]:
            metrics.JOBS.labels(state_name(state)).set(counts.get(state, 0))
        jobs = [job for job, _ in self._registry.unfinished()]
        single = (job for job in jobs if not job.request.versions)  # or its versions' jobs count
        computing = (time.time() - job.approved_at for job in single if job.approved_at)
        metrics.COMPUTING_AGE.set(max(computing, default=0))
        requests = [job.request for job in jobs]
        for name in {kind.name for kind in all_kinds().values()}:
            ages = (time.time() - r.created_at for r in requests if kind_of(r).name == name)
            metrics.JOB_AGE.labels(name).set(max(ages, default=0))
