"""A party's side of a private query: check the request, charge it, compute, seal the answer."""

import asyncio
import hashlib
import time
from dataclasses import dataclass, replace
from functools import partial

from fedspn.base.errors import InputError, RefusedError, UnavailableError
from fedspn.base.trust import sealing
from fedspn.base.trust.identity import QUERYING_ROLES, Identity, listed
from fedspn.base.trust.signing import decode, sign, verify_request
from fedspn.base.wire import query_kinds as kinds
from fedspn.base.wire.manifests import (
    check_id,
    check_model_name,
    digest,
    layout_of,
    points_of,
    reference_text,
)
from fedspn.v1.model_pb2 import Manifest, ModelVersion
from fedspn.v1.party_pb2 import AnswerQueryResponse, GetOffersResponse
from fedspn.v1.query_pb2 import Offer, QueryHeader, QueryShares, SealedQuery
from services.common import metrics
from services.common.fair_scheduler import FairScheduler
from services.common.logs import log, work_id
from services.party.context import PartyContext
from services.party.model_access import require_audience
from services.party.peers import Run
from services.party.state.query_budgets import charge, check_left
from services.party.state.share_store import LoadedShares
from smpc.algebra import field, shamir, short_shares
from smpc.errors import MalformedError
from smpc.protocol_version import ProtocolVersion
from smpc.randomness import KEY_BYTES
from smpc.session import Session
from smpc.shares import Shared
from spn.model.circuit import Circuit
from spn.secure.hazard.evaluation import entry_mixture
from spn.secure.model.query import (
    BadQueryError,
    answer_compact_query,
    answer_query,
    answer_sample,
    answer_small_query,
)

_LATEST_VERSIONS = 4


@dataclass(frozen=True)
class _Model:
    manifest: Manifest
    shares: LoadedShares
    circuit: Circuit
    """Of the part that is asked."""
    blocks: int


async def _compute(session: Session, header: QueryHeader, model: _Model, rows: Shared) -> bytes:
    parameters = model.shares.parameters
    if header.part == kinds.ENTRY and (layout := layout_of(model.manifest)):
        parameters = entry_mixture(layout, parameters)
    given = session, model.circuit, parameters, rows
    if header.kind == kinds.SMALL:
        return await answer_small_query(*given, model.blocks)
    if header.kind == kinds.SAMPLE:
        return (await answer_sample(*given, header.rows)).require_degree_t().tobytes()
    if header.compact and session.protocol < ProtocolVersion.V3:
        raise InputError("not every holder of the quorum gives compact answers")
    answer = answer_compact_query if header.compact else answer_query
    return (await answer(*given, model.blocks)).require_degree_t().tobytes()


def _indicators(shares: QueryShares, shape: tuple[int, int]) -> Shared:
    if len(shares.key) == KEY_BYTES:
        return Shared(shamir.expand(shares.key, shape))
    if len(shares.words_key) == KEY_BYTES:
        return Shared(short_shares.widen(short_shares.expand(shares.words_key, shape)))
    try:
        if shares.HasField("words"):
            return Shared(short_shares.widen(short_shares.decode(shares.words, shape)))
        return Shared(field.decode(shares.elements, shape))
    except MalformedError as error:
        raise InputError(str(error)) from None


class Queries:
    def __init__(self, party: PartyContext) -> None:
        self._party = party
        self._key = sealing.OpeningKey()
        config = party.config
        self.scheduler = FairScheduler(
            party.runtime.trust.label, config.max_query_batches, config.peer_timeout_seconds / 6
        )

    def offers(self, wanted: ModelVersion) -> GetOffersResponse:
        """It blocks."""
        party, response = self._party, GetOffersResponse()
        if wanted.version:
            stored = party.shares.inventory(check_model_name(wanted.name), wanted.version)
        else:
            stored = party.shares.latest(check_model_name(wanted.name), _LATEST_VERSIONS)
        response.inventory.damaged.extend(stored.damaged)
        response.inventory.deleted.extend(m for m in party.state.deleted() if m.name == wanted.name)
        reasons, trust = party.state.reasons(), party.runtime.trust
        lists_of = partial(trust.notices.revoked.lists_of, trust.roster)
        for name in reasons.keys() & map(reference_text, response.inventory.deleted):
            response.inventory.reasons[name] = reasons[name]
        for holding in stored.holdings:
            offer = Offer(
                manifest_digest=digest(holding.manifest),
                sealing_key=self._key.public,
                kinds=kinds.OFFERED,
                compact=True,
                revocations=[d for h in holding.manifest.sharing.holders for d in lists_of(h)],
            )
            response.inventory.holdings.append(holding)
            response.offers.append(sign(party.runtime.trust.credential.current(), offer))
        return response

    async def answer(self, query: SealedQuery) -> AnswerQueryResponse:
        party, who, facts = self._party, "gateway", dict[str, object]()
        try:
            verifier = party.runtime.trust.verify
            client, header = verify_request(verifier, query.header, QueryHeader, QUERYING_ROLES)
            who, facts["id"] = str(client), check_id(header.request_id)
            facts |= {"model": check_model_name(header.model), "rows": header.rows}
            work_id.set(header.request_id)
            if not listed(client, party.config.policy.queriers):
                raise RefusedError(f"its policy does not let {client} query")
            self.scheduler.expect(client)
            return await self._answer(query, client, header)
        except (InputError, RefusedError, BadQueryError) as error:
            reason = str(error)
            await asyncio.to_thread(
                party.state.record, who, "query", "refused", **facts, reason=reason
            )
            message = f"site {party.name} refuses the query: {reason}"
            if isinstance(error, BadQueryError):
                # An honest client knows from this that its shares were damaged on their way.
                raise InputError(message, suspects=tuple(header.quorum)) from None
            raise type(error)(message) from None

    async def _answer(
        self, query: SealedQuery, client: Identity, header: QueryHeader
    ) -> AnswerQueryResponse:
        party, response, signed = self._party, AnswerQueryResponse(), query.header.payload
        model = await asyncio.to_thread(self._model, header, client)
        run = self._run(header, signed, model.manifest)
        if run.threshold < (lowest := party.config.policy.min_threshold):
            raise RefusedError(f"it requires a threshold of at least {lowest}; refresh the model")
        if not (most := kinds.most_rows(header.kind, model.circuit, run.threshold, model.blocks)):
            raise InputError("this model does not answer that kind of query")
        if header.compact and header.kind == kinds.LEGACY:
            raise InputError("the first kind of query cannot be compact")
        if not 1 <= header.rows <= most:
            raise InputError(f"a batch for this model has 1 to {most} rows")
        if header.kind == kinds.BUDGET:
            budget = party.state.database, party.config.policy.budgets, client, header
            await asyncio.to_thread(check_left, *budget, int(time.time()))
            return response
        with self.scheduler.admitted(client, header.rows / most):
            run = replace(run, give_way=partial(self.scheduler.give_way, client))
            await self.scheduler.give_way(client)
            salt, indicators = await asyncio.to_thread(self._accept, query, client, header, model)
            with party.shares.watching(model.shares):
                answers = await party.peers.compute(
                    run,
                    response.traffic,
                    lambda session, copy: _compute(session, header, model, indicators[copy]),
                )
        answer = party.peers.agreed(answers)
        context = sealing.answer_context(signed, party.name, salt)
        response.answer.party = party.name
        response.answer.shares = sealing.seal(answer, header.answer_key, context)
        response.traffic.bytes_sent[party.name] += response.ByteSize() + metrics.GRPC_FRAME_BYTES
        metrics.QUERIED_ROWS.inc(header.rows)
        log.info("answered a query of %s", client)
        return response

    def _model(self, header: QueryHeader, client: Identity) -> _Model:
        """Staged shares answer too, as this site may be the one that missed their publication."""
        shares = self._party.shares
        for holding in shares.with_digest(header.model, header.manifest_digest):
            manifest = holding.manifest
            job = None if holding.published else self._party.state.job(manifest.job_id)
            if job and job.state == "rejected":
                raise RefusedError("a person there rejected the model's job")
            require_audience(self._party, client, manifest)
            if loaded := shares.load(manifest):
                return _Model(manifest, loaded, *kinds.queried_circuit(manifest, header.part))
        raise UnavailableError(f"site {self._party.name} has no intact shares of that sharing")

    def _run(self, header: QueryHeader, signed: bytes, manifest: Manifest) -> Run:
        sharing, parties = manifest.sharing, self._party.runtime.trust.roster.holders
        holders = points_of(sharing)
        points = {
            name: holders[name] for name in header.quorum if name in holders and name in parties
        }
        if (
            list(points) != header.quorum
            or len(points) != 2 * sharing.threshold + 1
            or self._party.name not in points
        ):
            raise InputError("the quorum must be 2t + 1 different holders, this site among them")
        if [len(d) for d in header.share_digests] != [32] * len(sharing.holders):
            raise InputError("there must be one digest for each holder")
        digest_ = hashlib.sha256(signed).digest()
        return Run(
            header.request_id,
            "query",
            digest_,
            points,
            sharing.threshold,
            protocol=ProtocolVersion.V1 if header.kind == kinds.LEGACY else ProtocolVersion.V2,
            negotiates=True,
            greets_on_stream=header.compact,
            twice=kinds.is_computed_twice(header.kind, header.rows),
        )

    def _accept(
        self, query: SealedQuery, client: Identity, header: QueryHeader, model: _Model
    ) -> tuple[bytes, list[Shared]]:
        """Charges the rows. Returns the salt, and the shares for each copy of the computation."""
        party, manifest = self._party, model.manifest
        opened = self._key.open(
            query.shares, sealing.query_context(query.header.payload, party.name)
        )
        if opened is None:
            raise UnavailableError(
                f"site {party.name} cannot open the query; it may have restarted"
            )
        place = list(manifest.sharing.holders).index(party.name)
        if hashlib.sha256(opened).digest() != header.share_digests[place]:
            raise RefusedError("the shares are not the ones that the client signed for")
        rows = 1 if header.kind == kinds.SAMPLE else header.rows
        shares, shape = decode(QueryShares, opened), (rows, sum(model.circuit.sizes))
        if len(shares.salt) != sealing.SALT_BYTES or len(header.answer_key) != KEY_BYTES:
            raise InputError("the salt or the answer key has the wrong length")
        copies = [_indicators(shares, shape)]
        if kinds.is_computed_twice(header.kind, header.rows):
            copies.append(_indicators(decode(QueryShares, opened), shape))
        budgets, now = party.config.policy.budgets, int(time.time())
        charge(party.state.database, budgets, client, header, reference_text(manifest), now)
        return shares.salt, copies
