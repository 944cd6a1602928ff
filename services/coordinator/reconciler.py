"""Keeps the registry and the parties' disks in agreement, whoever was down or lost its state."""

import asyncio
import time
from dataclasses import dataclass

from fedspn.base.errors import FedSpnError
from fedspn.base.records import state_name
from fedspn.v1 import job_pb2
from fedspn.v1 import party_pb2 as pb
from fedspn.v1.model_pb2 import ModelVersion
from services.common import metrics
from services.common.holdings import Holdings, version_of
from services.common.inbound import expected
from services.common.logs import log
from services.common.outbound import ask_each
from services.common.server import Runtime
from services.coordinator.registry import Registry
from services.jobs.kinds import KINDS, kind_of

_INTERVAL_SECONDS = 5


@dataclass(frozen=True)
class Survey:
    holdings: Holdings
    failures: dict[str, FedSpnError]


class Reconciler:
    def __init__(self, runtime: Runtime, registry: Registry, timeout: float) -> None:
        self._runtime, self._registry, self._timeout = runtime, registry, timeout
        self._down: set[str] = set()
        self._wake = asyncio.Event()

    def soon(self) -> None:
        self._wake.set()

    async def run(self) -> None:
        while True:
            self._wake.clear()
            try:
                await self.reconcile()
            except Exception as error:
                log.warning("reconciling failed: %s", expected(error, self._runtime.trust))
            try:
                async with asyncio.timeout(_INTERVAL_SECONDS):
                    await self._wake.wait()
            except TimeoutError:
                continue

    async def reconcile(self) -> Survey:
        """Learn what the parties have that the registry lacks, and tell them what they missed."""
        party, registry = self._runtime.remotes.party, self._registry
        responses, failures = await ask_each(
            self._runtime.trust.roster.parties,
            lambda name: party(name).call(
                pb.GetInventoryRequest(), pb.GetInventoryResponse, self._timeout
            ),
        )
        holdings = Holdings({name: response.inventory for name, response in responses.items()})
        if unknown := holdings.deleted - registry.deleted():
            registry.delete(unknown)
        registry.adopt(holdings.published())
        orders = {name: self._orders(r, complete=not failures) for name, r in responses.items()}
        _, refused = await ask_each(
            (name for name, order in orders.items() if order.ByteSize()),
            lambda name: party(name).call(orders[name], pb.SettleResponse, self._timeout),
        )
        self._report(failures)
        return Survey(holdings, failures | refused)

    def _orders(self, response: pb.GetInventoryResponse, *, complete: bool) -> pb.SettleRequest:
        registry, inventory, orders = self._registry, response.inventory, pb.SettleRequest()
        running = [job for job, _ in registry.unfinished()]
        being_written = {(job.request.model, job.version) for job in running}
        current = {manifest.sharing.id for manifest in registry.models()}
        held = [version_of(holding.manifest) for holding in inventory.holdings]
        held += map(version_of, inventory.damaged)
        for holding in inventory.holdings:
            sharing, version = holding.manifest.sharing.id, version_of(holding.manifest)
            if version in being_written:
                continue
            if sharing in current and (not holding.published or held.count(version) > 1):
                orders.publish.append(sharing)
            # A site that is down may have published what this one has only staged.
            elif sharing not in current and not holding.published and complete:
                orders.discard.append(sharing)
        told = set(map(version_of, inventory.deleted)) - set(held)
        orders.delete.extend(ModelVersion(name=n, version=v) for n, v in registry.deleted() - told)
        orders.end_jobs.extend(set(response.open_jobs) - {job.request.job_id for job in running})
        return orders

    def _report(self, failures: dict[str, FedSpnError]) -> None:
        roster, counts = self._runtime.trust.roster, self._registry.job_counts()
        for name in roster.parties:
            metrics.PARTY_UP.labels(name).set(name not in failures)
        for name in failures.keys() - self._down:
            log.warning("%s", failures[name])
        self._down = set(failures)
        metrics.QUORUM.labels("live").set(len(roster.parties) - len(failures))
        metrics.QUORUM.labels("needed").set(2 * roster.threshold + 1)
        for state in job_pb2.State.values()[1:]:
            metrics.JOBS.labels(state_name(state)).set(counts.get(state, 0))
        requests = [job.request for job, _ in self._registry.unfinished()]
        for name in {kind.name for kind in KINDS.values()}:
            ages = (time.time() - r.created_at for r in requests if kind_of(r).name == name)
            metrics.JOB_AGE.labels(name).set(max(ages, default=0))
