"""A client or a gateway that does not follow the protocol gets a refusal and no answer."""

import copy
import hashlib
import random
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import grpc
import numpy as np
import pytest

from fedspn import FedSpnError, InputError, RefusedError
from fedspn._sdk.envelopes import Description, SharedRows
from fedspn.base.trust import sealing
from fedspn.base.trust.signing import sign
from fedspn.base.wire.manifests import digest
from fedspn.v1.gateway_pb2 import QueryPlaintextRequest, QueryPlaintextResponse
from fedspn.v1.model_pb2 import ModelVersion
from fedspn.v1.party_pb2 import AnswerQueryRequest, AnswerQueryResponse
from fedspn.v1.query_pb2 import Offer, QueryHeader, QueryShares
from smpc.algebra import field, shamir
from tests.federation import assert_close, binary_rows
from tests.security import wire

ROWS = binary_rows(2, 8, 0)


def shared(small, indicators, spoil=lambda shares: None):
    shares = shamir.share(field.from_integers(indicators), [1, 2, 3], 1)
    spoil(shares)
    return SharedRows(len(indicators), shares.copy, wire.description(small).manifest.sharing)


def to_party(small, query):
    return wire.call(
        small, query.party, "gateway", AnswerQueryResponse, AnswerQueryRequest(query=query)
    )


def outside_the_field(shares):
    shares[2] = np.frombuffer(b"\xff" * 256, field.ELEMENT)


@pytest.mark.parametrize(
    ("first_cell", "spoil", "message"),
    [
        ([1, 1], lambda shares: None, "neither one-hot nor empty"),
        ([1000, -999], lambda shares: None, "neither one-hot nor empty"),
        ([0, 1], lambda shares: shares.update({3: shares[1]}), "inconsistent"),
        ([0, 1], lambda shares: shares.update({1: shares[1][:, 1:]}), "wrong length"),
        ([0, 1], outside_the_field, "outside the field"),
    ],
)
def test_malformed_shares(small, first_cell, spoil, message):
    with pytest.raises(InputError, match=message):
        wire.send(small, wire.attempt(small, shared(small, [first_cell + [0] * 14], spoil)))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([[120] * 16] * 3, "neither one-hot nor empty"),
        ([[-(2**63)] + [0] * 15] * 3, "neither one-hot nor empty"),
        ([[0] * 16, [0] * 16, [1] * 16], "inconsistent"),
        ([[0] * 16, [0] * 16, [0] * 15], "wrong length"),
    ],
)
def test_malformed_short_shares(small, words, message):
    shares = {point: np.array(each, np.int64) for point, each in enumerate(words, 1)}
    batch = SharedRows(1, shares.copy, wire.description(small).manifest.sharing, short=True)
    with pytest.raises(InputError, match=message):
        wire.send(small, wire.attempt(small, batch))


def test_a_huge_row_count_is_refused_before_any_memory_is_spent(small):
    batch = SharedRows.of_codes(ROWS, (2,) * 8, wire.description(small).manifest.sharing)
    batch.rows, before = 2**32 - 1, small.process("a").memory_info().rss
    with pytest.raises(InputError, match="a batch for this model has"):
        to_party(small, wire.attempt(small, batch).queries[0])
    oversized = wire.attempt(small, ROWS)
    oversized.queries[0].shares = bytes(5 << 20)
    with pytest.raises(InputError, match="too large"):
        wire.send(small, oversized)
    assert small.process("a").memory_info().rss < before + (20 << 20)


def test_a_gateway_cannot_replay(small):
    sealed = wire.attempt(small, ROWS)
    assert_close(
        sealed.log_densities(wire.send(small, sealed).answers), small.reference("m@1")(ROWS)
    )
    for query in sealed.queries:
        with pytest.raises(RefusedError, match="replay"):
            to_party(small, query)


def test_an_old_request_is_refused(small, monkeypatch):
    monkeypatch.setattr(
        "fedspn._sdk.envelopes.time", SimpleNamespace(time=lambda: time.time() - 400)
    )
    sealed = wire.attempt(small, ROWS)
    with pytest.raises(RefusedError, match="too old"):
        wire.send(small, sealed)


def test_a_gateway_cannot_swap_the_answer_key_the_signer_or_the_shares(small):
    query, model = wire.attempt(small, ROWS).queries[0], wire.description(small)
    original = query.header.payload
    context = sealing.query_context(original, "a")
    own = QueryShares(salt=bytes(32), key=bytes(32)).SerializeToString()
    query.shares = sealing.seal(own, model.sealing_keys["a"], context)
    with pytest.raises(RefusedError, match="not the ones that the client signed"):
        to_party(small, query)
    header = QueryHeader.FromString(original)
    header.answer_key = sealing.OpeningKey().public
    query.header.payload = header.SerializeToString()
    with pytest.raises(RefusedError, match=r"signature .* is wrong"):
        to_party(small, query)
    query.header.CopyFrom(sign(wire.credential(small, "gateway"), header))
    with pytest.raises(RefusedError, match="may not sign"):
        to_party(small, query)


@pytest.mark.parametrize("lie", ["own key", "altered key", "threshold", "schema", "model"])
def test_a_client_does_not_believe_the_gateway(small, lie):
    response, wanted = wire.describe(small), ModelVersion(name="m")
    forged = Offer(
        manifest_digest=digest(response.manifest), sealing_key=sealing.OpeningKey().public
    )
    if lie == "own key":
        response.offers[0].CopyFrom(sign(wire.credential(small, "gateway"), forged))
    elif lie == "altered key":
        response.offers[0].payload = forged.SerializeToString()
    elif lie == "threshold":
        response.manifest.sharing.threshold = 0
    elif lie == "schema":
        response.manifest.schema_json = response.manifest.schema_json.replace("x1", "y1")
    else:
        wanted.name = "another"
    with pytest.raises(RefusedError):
        Description.checked(response, wanted, small.roster)


def test_a_gateway_cannot_make_up_an_answer_and_a_wrong_share_is_noticed(small):
    batch = SharedRows.of_codes(ROWS, (2,) * 8, wire.description(small).manifest.sharing)
    sealed = wire.attempt(small, batch)
    answers, signed = wire.send(small, sealed).answers, sealed.queries[0].header.payload
    key = QueryHeader.FromString(signed).answer_key
    for salt, message in ((bytes(32), "was altered"), (batch.salts["c"], "disagree")):
        answers[2].shares = sealing.seal(bytes(32), key, sealing.answer_context(signed, "c", salt))
        with pytest.raises(FedSpnError, match=message):
            sealed.log_densities(answers)


def test_parties_that_are_given_different_queries_do_not_compute(small):
    first, second = wire.attempt(small, ROWS), wire.attempt(small, ROWS)
    header = QueryHeader.FromString(second.queries[1].header.payload)
    header.request_id = QueryHeader.FromString(first.queries[0].header.payload).request_id
    other, model = second.queries[1], wire.description(small)
    other.header.CopyFrom(sign(wire.credential(small, "operator"), header))
    context = sealing.query_context(other.header.payload, "b")
    other.shares = sealing.seal(second._batch.messages["b"], model.sealing_keys["b"], context)
    with ThreadPoolExecutor() as pool:
        calls = [pool.submit(to_party, small, query) for query in (first.queries[0], other)]
    assert all("told different things" in str(call.exception()) for call in calls)


def test_plaintext_mode_is_off_by_default(small):
    with pytest.raises(RefusedError, match="plaintext queries are off"):
        wire.call(small, "gateway", "operator", QueryPlaintextResponse, QueryPlaintextRequest())


def mutated(rng, data):
    data = bytearray(data)
    for _ in range(rng.randint(1, 3)):
        start = rng.randrange(len(data))
        data[start : start + rng.randint(1, 4)] = rng.randbytes(rng.choice([0, 5]))
    return bytes(data)


@pytest.mark.parametrize("layer", ["request", "certificate", "header", "shares"])
def test_fuzzed_queries_get_a_refusal_and_never_an_internal_error(small, layer):
    """Inner layers are signed and sealed again, so that the mutations reach their decoders."""
    rng, model = random.Random(layer), wire.description(small)
    operator, method = wire.credential(small, "operator"), "fedspn.v1.PartyService.AnswerQuery"
    batch = SharedRows.of_codes(ROWS, (2,) * 8, model.manifest.sharing)
    with wire.channel(small, "b", wire.credential(small, "gateway")) as channel:
        for _ in range(150):
            source = copy.copy(batch)
            if layer == "shares":
                source._messages = batch.messages | {"b": mutated(rng, batch.messages["b"])[:-1]}
                source.digests = [hashlib.sha256(m).digest() for m in source.messages.values()]
            query = wire.Attempt(source, model, ["a", "b", "c"], operator).query("b")
            if layer == "certificate":
                query.header.certificate = mutated(rng, query.header.certificate)
            elif layer == "header":
                header = QueryHeader.FromString(query.header.payload)
                name = rng.choice(
                    ["request_id", "model", "rows", "quorum", "share_digests", "answer_key"]
                )
                header.ClearField(name)
                header.MergeFrom(
                    QueryHeader(
                        rows=rng.choice([0, 10**9]), quorum=rng.sample("abcz", rng.randint(0, 1))
                    )
                )
                query.header.CopyFrom(sign(operator, header))
            payload = AnswerQueryRequest(query=query).SerializeToString()
            with pytest.raises(grpc.RpcError) as caught:
                wire.raw(
                    channel, method, [mutated(rng, payload) if layer == "request" else payload]
                )
            assert caught.value.code().name in (
                "INVALID_ARGUMENT",
                "PERMISSION_DENIED",
                "UNAVAILABLE",
            )
    assert not [entry for entry in small.log("b") if "exception" in entry]


def test_parts_with_different_headers_never_reach_a_party(small):
    mixed, before = wire.attempt(small, ROWS), small.metrics("a")
    mixed.queries[1] = wire.attempt(small, ROWS).queries[1]
    with pytest.raises(InputError, match="the same header"):
        wire.send(small, mixed)
    received = 'fedspn_received_messages_total{peer="gateway",rpc="AnswerQuery"}'
    assert small.metrics("a")[received] == before[received]
