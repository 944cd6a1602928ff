"""The product makes and accepts the bytes of the test vectors, and refuses the invalid ones."""

import asyncio
import hashlib
from functools import partial

import numpy as np
import pytest
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from google.rpc import error_details_pb2, status_pb2

from fedspn._sdk.envelopes import Attempt, Description, SharedRows
from fedspn.base import errors
from fedspn.base.trust import sealing, signing
from fedspn.base.trust.credential import Credential
from fedspn.base.trust.identity import QUERYING_ROLES
from fedspn.base.trust.revocation import Revoked
from fedspn.base.trust.roster import Roster
from fedspn.base.wire import manifests, query_kinds, status
from fedspn.v1.peer_pb2 import ExchangeRequest
from fedspn.v1.query_pb2 import Offer, QueryHeader, QueryKind, SealedAnswer
from smpc.algebra import field, mersenne_ring, shamir, short_shares
from smpc.channel import MessageKind
from smpc.errors import CorruptionError, MalformedError
from smpc.limits import FRACTION_BITS
from smpc.randomness import Stream
from smpc.redundancy import ChecksummedChannel
from spn.encoding import MISSING, one_hot
from spn.model.circuit import Parameters
from spn.model.evaluation import log_density
from spn.secure.model.batching import wide_format
from tests.federation import assert_close
from tests.vectors.cases import (
    FOLDER,
    each_case,
    integers,
    manifest_of,
    refused_if_invalid,
    signed_of,
    vectors,
)

unhex = bytes.fromhex


def test_the_files_of_version_1_have_not_changed():
    contents = b"".join(path.read_bytes() for path in sorted(FOLDER.glob("*.json")))
    expected = "adb68ce4ac5169d1f14d5b561c78b21d0321d8459864f2ab77035d91d3b6583e"
    assert hashlib.sha256(contents).hexdigest() == expected


@each_case("numbers", "elements")
def test_field_elements(case):
    messages = {"wrong length": "wrong length", "outside the field": "outside the field"}
    with refused_if_invalid(case, MalformedError, messages):
        elements = field.decode(unhex(case["bytes"]), (case["count"],))
    if "invalid" not in case:
        values = np.array(integers(case["integers"]), object)
        assert field.to_integers(elements).tolist() == values.tolist()
        assert field.encode(field.from_integers(values)).hex() == case["bytes"]


@each_case("numbers", "fixed_point")
def test_fixed_point(case):
    assert field.encode(field.from_floats([case["real"]], FRACTION_BITS)).hex() == case["bytes"]


@each_case("numbers", "rings")
def test_rings(case):
    ring = mersenne_ring.ring_of(case["least_bits"])
    assert ring.bits == case["bits"]
    assert ring.encode(np.array(integers(case["integers"]), object)).hex() == case["bytes"]


@each_case("numbers", "streams")
def test_streams(case):
    key, count = unhex(case["test_only_key"]), len(case["elements"]) // 32
    assert Stream(key).octets((16 * count,)).tobytes().hex() == case["bytes"]
    assert field.encode(shamir.expand(key, (count,))).hex() == case["elements"]


@each_case("sharing", "share")
def test_sharing_from_keys(case):
    secret, keys = field.from_integers(integers(case["secret"])), case["test_only_keys"]
    points = range(1, len(case["shares"]) + 1)
    shares = list(shamir.share_compactly(secret, points, list(map(unhex, keys))).values())
    shares[: len(keys)] = [shamir.expand(key, secret.shape) for key in shares[: len(keys)]]
    assert [field.encode(share).hex() for share in shares] == case["shares"]


@each_case("sharing", "reconstruct")
def test_reconstruction(case):
    shares = {int(p): field.decode(unhex(x), (case["count"],)) for p, x in case["shares"].items()}
    with refused_if_invalid(case, MalformedError):
        secret = shamir.reconstruct(shares, case["threshold"])
    if "invalid" not in case:
        assert field.to_integers(secret).tolist() == integers(case["secret"])


@pytest.fixture(scope="module")
def roster():
    return Roster.model_validate(vectors("trust")["roster"])


@pytest.fixture(scope="module")
def credential():
    client = vectors("trust")["client"]
    key = Ed25519PrivateKey.from_private_bytes(unhex(client["test_only_private_key"]))
    return Credential(x509.load_der_x509_certificate(unhex(client["certificate"])), key)


def test_fingerprints(roster):
    trust = vectors("trust")
    assert roster.fingerprint == trust["fingerprint"]
    assert roster.fingerprint_of(trust["group"]["members"]) == trust["group"]["fingerprint"]


_REFUSALS = {
    "bad signature": "signature .* is wrong",
    "wrong role": "may not sign",
    "wrong root": "not issued by the root",
    "role not allowed": "does not let",
    "expired": "expired",
    "revoked": "revoked",
    "unknown field": "does not know",
}


@each_case("trust", "offers")
def test_signed_offers(case, roster):
    revoked = Revoked()
    for der in case["revocations"]:
        revoked.add(unhex(der), roster)
    verifier = partial(revoked.verify, roster)
    with refused_if_invalid(case, errors.RefusedError, _REFUSALS):
        author, _ = signing.verify(verifier, signed_of(case), Offer, ["party"])
    if "invalid" not in case:
        assert author.member == case["member"]


@each_case("trust", "query_headers")
def test_signed_query_headers(case, roster, credential):
    signed = signed_of(case)
    with refused_if_invalid(case, errors.RefusedError, _REFUSALS):
        author, header = signing.verify_request(roster.verify, signed, QueryHeader, QUERYING_ROLES)
    if "invalid" not in case:
        assert author.uri == vectors("trust")["client"]["uri"]
        assert signing.sign(credential, header) == signed


def test_sealing_contexts():
    given = vectors("sealing")["contexts"]
    header, holder = unhex(given["header"]), given["holder"]
    assert sealing.query_context(header, holder).hex() == given["query"]
    assert sealing.answer_context(header, holder, unhex(given["salt"])).hex() == given["answer"]
    assert sealing.export_context(header).hex() == given["export"]


@each_case("sealing", "sealed")
def test_sealed_messages(case):
    key = sealing.OpeningKey()
    key._key = X25519PrivateKey.from_private_bytes(unhex(case["test_only_private_key"]))
    expected = None if "invalid" in case else unhex(case["plaintext"])
    assert key.open(unhex(case["sealed"]), unhex(case["context"])) == expected


def kind_called(name):
    return QueryKind.Value(f"QUERY_KIND_{name}")


@each_case("models", "models")
def test_what_follows_from_a_manifest(case):
    manifest = manifest_of(case)
    circuit, t = manifests.circuit_of(manifest), manifest.sharing.threshold
    form = wide_format(circuit, t)
    assert manifests.digest(manifest).hex() == case["digest"]
    assert case["figures"] == {
        "sizes": list(circuit.sizes),
        "edges": circuit.edges,
        "components": circuit.components,
        "flat": circuit.is_flat,
        "lowest": circuit.lowest_term,
        "fraction": form.fraction_bits,
        "scale": form.scale_bits,
        "sums_ring": form.sums.bits,
        "answers_ring": form.answers.bits,
    }
    assert [np.flatnonzero(scope).tolist() for scope in circuit.scopes] == case["leaf_columns"]
    for kind, most in case["most_rows"].items():
        assert query_kinds.most_rows(kind_called(kind), circuit, t) == most, kind
    codes = np.array([[MISSING if c is None else c for c in row] for row in case["rows"]], np.int16)
    assert one_hot(codes, circuit.sizes, int).tolist() == case["indicators"]
    parameters = Parameters(np.array(case["log_probabilities"]), np.array(case["log_weights"]))
    assert_close(log_density(circuit, parameters, codes), case["log_densities"], 1e-9)


@each_case("answers", "answers")
def test_answers(case, credential):
    manifest, quorum = manifest_of(vectors("answers")), case["quorum"]
    sizes = manifests.circuit_of(manifest).sizes
    batch = SharedRows.of_codes(np.zeros((1, len(sizes)), np.int16), sizes, manifest.sharing)
    model = Description(manifest, dict.fromkeys(quorum, sealing.OpeningKey().public), {})
    attempt = Attempt(batch, model, quorum, credential, kind_called(case["kind"]), case["rows"])
    header, answers = attempt.query(quorum[0]).header.payload, []
    for name, share in zip(quorum, case["shares"], strict=True):
        context = sealing.answer_context(header, name, batch.salts[name])
        sealed = sealing.seal(unhex(share), QueryHeader.FromString(header).answer_key, context)
        answers.append(SealedAnswer(party=name, shares=sealed))
    read = attempt.drawn_codes if case["kind"] == "SAMPLE" else attempt.log_densities
    messages = dict.fromkeys(["inconsistent", "wrong length", "outside the field"], "disagree")
    messages["impossible"] = "impossible|not in the schema"
    with refused_if_invalid(case, errors.FedSpnError, messages):
        answer = read(answers)
    if "invalid" not in case:
        assert_close(answer, case["answer"], 1e-9)


@each_case("compact", "short_shares")
def test_short_shares(case):
    bits, keys = np.array(case["indicators"], np.bool_), list(map(unhex, case["keys"]))
    dealt = short_shares.share(bits, len(case["words"]), keys).values()
    for share, words, elements in zip(dealt, case["words"], case["elements"], strict=True):
        made = short_shares.expand(share, bits.shape) if isinstance(share, bytes) else share
        assert made.tobytes().hex() == words
        read = short_shares.widen(short_shares.decode(unhex(words), bits.shape))
        assert field.encode(read).hex() == elements
        with pytest.raises(MalformedError, match="wrong length"):
            short_shares.decode(unhex(elements), bits.shape)


@each_case("compact", "answers")
def test_compact_answers(case, credential):
    manifest = manifest_of(vectors("answers"))
    sizes, quorum = manifests.circuit_of(manifest).sizes, list(manifest.sharing.holders)
    batch = SharedRows.of_codes(np.zeros((1, len(sizes)), np.int16), sizes, manifest.sharing)
    keys = dict.fromkeys(quorum, sealing.OpeningKey().public)
    model = Description(manifest, keys, {}, compact=frozenset(quorum))
    attempt = Attempt(batch, model, quorum, credential, query_kinds.BATCH)
    header = attempt.query(quorum[0]).header.payload
    share = field.encode(field.from_integers([int(case["fixed_point"])]))  # a constant polynomial
    answer_key, answers = QueryHeader.FromString(header).answer_key, []
    for name in quorum:
        context = sealing.answer_context(header, name, batch.salts[name])
        answers.append(SealedAnswer(party=name, shares=sealing.seal(share, answer_key, context)))
    assert_close(attempt.log_densities(answers), [case["log_density"]], 1e-12)


@each_case("wire", "errors")
def test_errors(case):
    kind = getattr(errors, case["python_class"])
    error = kind(case["message"], party=case["party"], suspects=tuple(case["suspects"]))
    code, _, (trailer, data) = status.to_status(error)
    assert (code.name, trailer) == (case["code"], "grpc-status-details-bin")

    def parsed(data):
        """A map's entries have no fixed order, so the bytes are not compared."""
        whole, info = status_pb2.Status.FromString(data), error_details_pb2.ErrorInfo()
        assert whole.details[0].Unpack(info)
        return whole.code, whole.message, info

    assert parsed(data) == parsed(unhex(case["status"]))


class OneMessage:
    """A channel that keeps what was sent last, and delivers it."""

    def send(self, peer, kind, payload):
        self.payload = payload

    async def receive(self, peer, kind):
        return self.payload


@each_case("wire", "frames")
def test_frames_and_checksums(case):
    request, inner = ExchangeRequest.FromString(unhex(case["exchange_request"])), OneMessage()
    channel, kind, frame = ChecksummedChannel(inner, 0), MessageKind(request.kind), request.frame
    inner.send(0, kind, frame.data + frame.checksum)
    with refused_if_invalid(case, CorruptionError):
        message = asyncio.run(channel.receive(1, kind))
    if "invalid" not in case:
        assert message.hex() == case["message"]
        channel.send(1, kind, message)
        assert inner.payload.hex() == case["message"] + case["checksum"]
