"""The gateway's RPCs."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial
from typing import TYPE_CHECKING

from fedspn.base.errors import (
    FedSpnError,
    InputError,
    RefusedError,
    UnavailableError,
)
from fedspn.base.trust.signing import decode
from fedspn.base.wire.manifests import check_id, check_model_name
from fedspn.v1 import gateway_pb2 as pb
from fedspn.v1.party_pb2 import (
    AnswerQueryRequest,
    AnswerQueryResponse,
    ReleaseSharesRequest,
    ReleaseSharesResponse,
)
from fedspn.v1.query_pb2 import QUERY_KIND_BUDGET, ExportHeader, QueryHeader, SealedQuery
from services.common import diagnostics, metrics
from services.common.clocks import blaming_clock
from services.common.interceptors import Call
from services.common.logs import log, work_id
from services.common.rpc_client import ask_all
from services.common.runtime import Runtime
from services.common.server import Servicers
from services.gateway.config import GatewayConfig
from services.gateway.discovery import describe
from services.gateway.rate_limits import RateLimiter

if TYPE_CHECKING:
    from services.gateway.plaintext import PlaintextQueries

_DISCOVERY_SECONDS = 10
_QUERY_SECONDS = 600
_UPLOAD_SECONDS = 120


class GatewayService:
    def __init__(
        self, config: GatewayConfig, runtime: Runtime, plaintext: "PlaintextQueries | None"
    ) -> None:
        self._config, self._runtime, self._plaintext = config, runtime, plaintext
        self._limits = RateLimiter(config.max_queries)
        for name in runtime.trust.roster.holders:
            metrics.meter(name, "AnswerQuery")

    async def describe_model(
        self, request: pb.DescribeModelRequest, call: Call
    ) -> pb.DescribeModelResponse:
        check_model_name(request.model.name)
        await self._limits.lookup(call.caller)
        timeout = min(_DISCOVERY_SECONDS, self._config.peer_timeout_seconds)
        return await describe(self._runtime, request.model, str(call.caller), timeout)

    async def query(self, requests: AsyncIterator[pb.QueryRequest], call: Call) -> pb.QueryResponse:
        async with self._limits.slot(call.caller):
            header, queries = await self._collect(requests, call)
            work_id.set(check_id(header.request_id))
            answers = await ask_all(header.quorum, partial(self._relay, queries, header))
        response = pb.QueryResponse(answers=[answer.answer for answer in answers.values()])
        for answer in answers.values():
            response.traffic.rounds = max(response.traffic.rounds, answer.traffic.rounds)
            response.traffic.bytes_sent.update(answer.traffic.bytes_sent)
        if header.kind != QUERY_KIND_BUDGET:
            metrics.QUERIED_ROWS.inc(header.rows)
        log.info("relayed a query of %s", call.caller)
        return response

    async def _collect(
        self, requests: AsyncIterator[pb.QueryRequest], call: Call
    ) -> tuple[QueryHeader, dict[str, SealedQuery]]:
        parties, header = self._runtime.trust.roster.holders, QueryHeader()
        queries: dict[str, SealedQuery] = {}
        try:
            async with asyncio.timeout(_UPLOAD_SECONDS):
                async for request in requests:
                    query = request.query
                    if query.party not in parties or query.party in queries:
                        raise InputError("each part of a query must be for another party")
                    if query.header.certificate != call.certificate:
                        raise RefusedError("a query must be signed by whoever sends it")
                    if query.header != next(iter(queries.values()), query).header:
                        raise InputError("all parts of a query must carry the same header")
                    queries[query.party] = query
                    header = decode(QueryHeader, query.header.payload)
                    await self._limits.scheduler.give_way(call.caller)
        except TimeoutError:
            raise UnavailableError("the query did not arrive in time") from None
        if not queries or sorted(queries) != sorted(header.quorum):
            raise InputError("a query needs one part for each party of its quorum")
        return header, queries

    async def _relay(
        self, queries: dict[str, SealedQuery], header: QueryHeader, party: str
    ) -> AnswerQueryResponse:
        remote = self._runtime.remotes.party(party)
        try:
            return await remote.call(
                AnswerQueryRequest(query=queries.pop(party)), AnswerQueryResponse, _QUERY_SECONDS
            )
        except FedSpnError as error:
            if type(error) is FedSpnError:  # that site is broken, and another quorum may not be
                raise UnavailableError(str(error), party=party) from None
            raise blaming_clock(error, party, header.created_at) from None

    async def export_shares(
        self, request: pb.ExportSharesRequest, call: Call
    ) -> pb.ExportSharesResponse:
        header = decode(ExportHeader, request.header.payload)
        party = header.party
        if request.header.certificate != call.certificate:
            raise RefusedError("an export must be signed by whoever asks for it")
        if party not in self._runtime.trust.roster.holders:
            raise InputError("an export must name a party")
        async with self._limits.slot(call.caller):
            try:
                response = await self._runtime.remotes.party(party).call(
                    ReleaseSharesRequest(header=request.header),
                    ReleaseSharesResponse,
                    _UPLOAD_SECONDS,
                )
            except RefusedError as error:
                raise blaming_clock(error, party, header.created_at) from None
        return pb.ExportSharesResponse(shares=response.shares)

    async def query_plaintext(
        self, request: pb.QueryPlaintextRequest, call: Call
    ) -> pb.QueryPlaintextResponse:
        if self._plaintext is None:
            raise RefusedError("plaintext queries are off at this gateway; use the SDK")
        if call.caller.member != self._runtime.trust.me.member:
            raise RefusedError("plaintext queries are only for clients of the gateway's own member")
        async with self._limits.slot(call.caller):
            return await self._plaintext.answer(request)


@asynccontextmanager
async def build(config: GatewayConfig, runtime: Runtime) -> AsyncIterator[Servicers]:
    plaintext = None
    if config.plaintext_profile:
        from services.gateway.plaintext import PlaintextQueries

        plaintext = PlaintextQueries(config.plaintext_profile)
        log.warning("plaintext mode is on: this gateway sees its own member's queries")
    try:
        service = GatewayService(config, runtime, plaintext)
        yield {
            pb.DESCRIPTOR.services_by_name["GatewayService"]: service,
            diagnostics.SERVICE: diagnostics.Diagnostics(runtime),
        }
    finally:
        if plaintext:
            await plaintext.client.close()
