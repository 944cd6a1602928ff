"""A client that follows the specification agrees with the vectors, and gets right answers."""

import ast
from pathlib import Path

import pytest
import yaml
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from fedspn.v1 import query_pb2
from tests.federation import assert_close, binary_rows
from tests.vectors import independent_client as spec
from tests.vectors.cases import (
    each_case,
    integers,
    manifest_of,
    refused_if_invalid,
    signed_of,
    vectors,
)


def test_the_client_imports_nothing_of_the_project_but_the_stubs():
    modules = set()
    for node in ast.walk(ast.parse(Path(spec.__file__).read_text())):
        if isinstance(node, ast.ImportFrom):
            modules.add(node.module)
        elif isinstance(node, ast.Import):
            modules.update(alias.name for alias in node.names)
    packages = {"fedspn", "spn", "smpc", "services", "tests", "benchmarks"}
    assert {module for module in modules if module.split(".")[0] in packages} == {"fedspn.v1"}


@each_case("numbers", "elements")
def test_field_elements(case):
    with refused_if_invalid(case, ValueError):
        elements = spec.decode(bytes.fromhex(case["bytes"]), case["count"])
    if "invalid" not in case:
        assert list(map(spec.signed_integer, elements)) == integers(case["integers"])


@each_case("sharing", "share")
def test_sharing_from_keys(case):
    keys = map(bytes.fromhex, case["test_only_keys"])
    shares = spec.share(integers(case["secret"]), keys, len(case["shares"]))
    assert [spec.encode(share).hex() for share in shares] == case["shares"]


def test_the_fingerprint_of_a_roster():
    trust = vectors("trust")
    assert spec.fingerprint(trust["roster"]) == trust["fingerprint"]


@each_case("trust", "offers")
def test_signed_offers(case):
    roster, revocations = vectors("trust")["roster"], list(map(bytes.fromhex, case["revocations"]))
    with refused_if_invalid(case, ValueError):
        member, _ = spec.verify(signed_of(case), query_pb2.Offer, ["party"], roster, revocations)
    if "invalid" not in case:
        assert member == case["member"]


@each_case("sealing", "sealed")
def test_sealed_messages(case):
    key = X25519PrivateKey.from_private_bytes(bytes.fromhex(case["test_only_private_key"]))
    with refused_if_invalid(case, ValueError):
        opened = spec.unseal(bytes.fromhex(case["sealed"]), key, bytes.fromhex(case["context"]))
    if "invalid" not in case:
        assert opened.hex() == case["plaintext"]


@each_case("models", "models")
def test_what_follows_from_a_manifest(case):
    model = spec.Model(manifest_of(case))
    assert spec.digest(model.manifest).hex() == case["digest"]
    assert {name: getattr(model, name) for name in case["figures"]} == case["figures"]
    assert [sorted(leaf) for leaf in model.leaves] == case["leaf_columns"]
    assert {kind: model.most_rows(kind) for kind in case["most_rows"]} == case["most_rows"]
    assert [model.indicators(row) for row in case["rows"]] == case["indicators"]
    parameters = case["log_probabilities"], case["log_weights"]
    logs = [model.evaluate(*parameters, row) for row in case["rows"]]
    assert_close(logs, case["log_densities"], 1e-9)


@each_case("answers", "answers")
def test_answers(case):
    model = spec.Model(manifest_of(vectors("answers")))
    shares = dict(zip(case["quorum"], map(bytes.fromhex, case["shares"]), strict=True))
    with refused_if_invalid(case, ValueError):
        answer = model.read_answer(case["kind"], case["rows"], shares)
    if "invalid" not in case:
        assert_close(answer, case["answer"], 1e-9)


@pytest.fixture
def client(small):
    profile, home = yaml.safe_load(small.folder.profile.read_text()), small.folder.profile.parent
    roster, identity = (home / profile[key] for key in ("roster", "identity"))
    pems = ((identity / name).read_bytes() for name in ("tls.key", "tls.crt"))
    client = spec.Client(yaml.safe_load(roster.read_text()), *pems)
    with client.channel:
        yield client


@pytest.mark.parametrize(("kind", "count"), [("BATCH", 120), ("SMALL", 3), ("UNSPECIFIED", 5)])
def test_a_federation_gives_the_client_the_right_log_densities(small, client, kind, count):
    codes = binary_rows(count, 8, seed=5)
    codes[::2, 1:4] = -1
    rows = [[None if code < 0 else code for code in row] for row in codes.tolist()]
    model, offers = client.describe("m")
    first, second, third = model.manifest.sharing.holders
    quorum = [second, first, third]  # a holder's place in it is not its point in the sharing
    logs = client.ask(model, offers, quorum, kind, rows)
    assert_close(logs, small.reference(f"m@{model.manifest.version}")(codes))


def test_a_federation_draws_rows_for_the_client_and_leaves_a_given_column_at_zero(client):
    model, offers = client.describe("m")
    drawn = client.ask(model, offers, list(offers), "SAMPLE", [[1] + [None] * 7], draws=60)
    assert len(drawn) == 60
    assert {row[0] for row in drawn} == {0}
    assert {code for row in drawn for code in row[1:]} == {0, 1}
