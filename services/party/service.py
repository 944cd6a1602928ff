"""The party's RPCs for the coordinator and the gateways."""

import asyncio
import sqlite3
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing, suppress
from functools import partial

from fedspn.base.errors import JobError
from fedspn.v1 import party_pb2 as pb
from fedspn.v1 import peer_pb2
from fedspn.v1.dataset_pb2 import DatasetOffer
from fedspn.v1.diagnostic_pb2 import DiagnoseResponse
from services.common import diagnostics
from services.common.interceptors import Call
from services.common.runtime import Runtime
from services.common.server import Servicers
from services.common.storage_errors import STORAGE_ERRORS
from services.jobs.participants import REVISION
from services.party import record_service, withdrawals
from services.party.config import PartyConfig
from services.party.context import PartyContext
from services.party.data_sources import DataSources, StalledError
from services.party.datasets import Dataset
from services.party.exports import release_shares
from services.party.holder_policies import HolderPolicies
from services.party.inventory_reports import InventoryReports
from services.party.jobs import Jobs
from services.party.ledger_recovery import LedgerRecovery
from services.party.model_access import enforce_withdrawals
from services.party.peers import Peers
from services.party.queries import Queries
from services.party.query_history import usage_for
from services.party.state import applied_settings, ledger_status
from services.party.state.database import PartyState
from services.party.state.fit_store import FitStore
from services.party.state.share_store import ShareStore
from spn.schema import schema_digest


class PartyService:
    def __init__(self, party: PartyContext, recovery: LedgerRecovery) -> None:
        self._party, self._recovery = party, recovery
        self._jobs, self._queries = Jobs(party, recovery), Queries(party)
        self._reports = InventoryReports(party, self._jobs.kept)

    async def diagnose(self, report: DiagnoseResponse) -> None:
        """Adds the state of the site's ledger of epsilon, and of its data sets."""
        party = self._party
        if party.datasets:
            with suppress(*STORAGE_ERRORS):  # the report has that problem already
                await self._recovery.refresh()
                database = party.state.database
                report.ledgers.append(
                    await asyncio.to_thread(ledger_status.report, database, party.name)
                )
        for name, dataset in party.datasets.items():
            reading = party.sources.read(name, partial(dataset.passes, party.config.policy))
            task = party.runtime.background.start(reading)
            try:
                passes = await party.sources.unless_stalled(name, task)
            except (StalledError, JobError) as error:
                report.problems.append(f"data set {name}: {error}")
                passes = False
            finally:
                task.cancel()
            digest = schema_digest(dataset.schema.to_json())
            entry = report.datasets.add(party=party.name, name=name, schema_digest=digest)
            entry.layout_digest = dataset.schema.layout_digest
            entry.passes = passes

    async def get_schema(self, request: pb.GetSchemaRequest, call: Call) -> pb.GetSchemaResponse:
        if not (datasets := self._party.datasets):
            return pb.GetSchemaResponse(helper=True)
        name = self._party.dataset_name(request.dataset)
        offer = datasets[name].offer(name)
        return pb.GetSchemaResponse(
            schema_json=offer.schema_json,
            dataset=name,
            revision=REVISION,
            offer=DatasetOffer(withheld=offer.withheld, dates=offer.dates),
        )

    async def get_datasets(
        self, request: pb.GetDatasetsRequest, call: Call
    ) -> pb.GetDatasetsResponse:
        offers = [dataset.offer(name) for name, dataset in self._party.datasets.items()]
        return pb.GetDatasetsResponse(datasets=offers)

    async def run_stage(self, request: pb.RunStageRequest, call: Call) -> pb.RunStageResponse:
        return await self._jobs.run_stage(request)

    async def get_inventory(
        self, request: pb.GetInventoryRequest, call: Call
    ) -> AsyncIterator[pb.GetInventoryResponse]:
        problem = await self._party.runtime.storage.report()
        parts = await asyncio.to_thread(self._reports.since, request.known)
        parts[0].storage_problem, parts[0].revision = problem, REVISION
        parts[0].open_jobs.extend(self._jobs.open_ids())
        for part in parts:
            yield part

    async def settle(self, request: pb.SettleRequest, call: Call) -> pb.SettleResponse:
        return await self._jobs.settle(request, str(call.caller))

    async def get_usage(
        self, request: pb.GetUsageRequest, call: Call
    ) -> AsyncIterator[pb.GetUsageResponse]:
        party = self._party
        for line in await asyncio.to_thread(
            usage_for, party.state, party.shares, call.caller.member
        ):
            yield line

    async def get_offers(self, request: pb.GetOffersRequest, call: Call) -> pb.GetOffersResponse:
        self._queries.scheduler.expect(request.client[:200])
        return await asyncio.to_thread(self._queries.offers, request.model)

    async def answer_query(
        self, request: pb.AnswerQueryRequest, call: Call
    ) -> pb.AnswerQueryResponse:
        return await self._queries.answer(request.query)

    async def release_shares(
        self, request: pb.ReleaseSharesRequest, call: Call
    ) -> pb.ReleaseSharesResponse:
        failures = await self._party.policies.exchange()
        shares = await asyncio.to_thread(release_shares, self._party, request.header, failures)
        return pb.ReleaseSharesResponse(shares=shares)


@asynccontextmanager
async def build(config: PartyConfig, runtime: Runtime) -> AsyncIterator[Servicers]:
    datasets = {name: Dataset.from_config(entry) for name, entry in config.datasets.items()}
    ledger, peers = PartyState(config.state), Peers(runtime, config)
    with closing(ledger.database):
        shares, fits = ShareStore(config.state, runtime.trust.me.member), FitStore(config.state)
        policies = HolderPolicies(config.policy, runtime, ledger.database)
        sources = DataSources(runtime.trust.me.member, config.peer_timeout_seconds)
        party = PartyContext(
            config, runtime, datasets, ledger, shares, fits, peers, policies, sources
        )
        await runtime.storage.watch(ledger.database)
        shares.tidy()
        enforce_withdrawals(party)
        runtime.gossip.on_change.append(partial(enforce_withdrawals, party))
        runtime.gossip.on_change.append(partial(withdrawals.audit_returned, runtime, ledger, set()))
        recovery = LedgerRecovery(party)
        with suppress(OSError, sqlite3.Error):  # a full disk is reported by the next call
            await recovery.settle()
        with suppress(OSError):  # the site's commands then say that they cannot see the settings
            applied_settings.save(config)
        sending = partial(withdrawals.keep_sending, runtime, ledger.database)
        runtime.background.keep("send-withdrawals", sending)
        service, records = (
            PartyService(party, recovery),
            record_service.RecordService(party, recovery),
        )
        runtime.before_ready.append(records.start)
        doctor = diagnostics.Diagnostics(runtime, service.diagnose)
        yield {
            pb.DESCRIPTOR.services_by_name["PartyService"]: service,
            diagnostics.SERVICE: doctor,
            record_service.SERVICE: records,
            peer_pb2.DESCRIPTOR.services_by_name["PeerService"]: peers,
        }
