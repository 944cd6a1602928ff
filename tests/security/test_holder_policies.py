"""One holder's ban on a querier or on export binds a client that leaves that holder out."""

import shutil
import time

import pytest

from fedspn import Client, RefusedError
from fedspn._sdk.envelopes import Attempt, SharedRows
from fedspn.base.trust.credential import Credential
from fedspn.base.trust.sealing import OpeningKey
from fedspn.base.trust.signing import sign
from fedspn.base.wire.manifests import digest
from fedspn.v1 import record_pb2 as pb
from fedspn.v1.gateway_pb2 import ExportSharesRequest, ExportSharesResponse
from fedspn.v1.query_pb2 import ExportHeader
from tests.federation import Federation, binary_rows, small_sites
from tests.security import wire

STRICT = {"queriers": ["coordinator/*"], "privacy": {"export": False}}
LENIENT = {"queriers": ["*"], "privacy": {"export": True}}
NO_QUERY = "site d holds the model too, and its policy does not let a/alice query"
NO_EXPORT = "site d holds the model too, and its policy forbids exports"


def set_policy_of_d(federation, policy):
    with federation.settings("d") as config:
        config["policy"] |= policy
    federation.restart("d")


@pytest.fixture(scope="module")
def fed(tmp_path_factory):
    """Four holders with t = 1. Holder d turns strict after an exportable model is trained."""
    path = tmp_path_factory.mktemp("policies")
    with Federation(path, small_sites(path, 4)) as federation:
        federation.client.train("m", epsilon=1, components=3)
        federation.alice_profile = federation.new_profile("a", "alice")
        federation.alice = Credential.read(federation.alice_profile.parent)
        set_policy_of_d(federation, STRICT)
        yield federation


def query_without_d(federation, caller):
    model = wire.description(federation)
    rows = SharedRows.of_codes(binary_rows(1, 8, 0), (2,) * 8, model.manifest.sharing)
    sealed = Attempt(rows, model, ["a", "b", "c"], caller)
    sealed.queries = [sealed.query(party) for party in "abc"]
    return wire.send(federation, sealed, caller)


def shares_of(federation, party):
    header = ExportHeader(
        created_at=int(time.time()),
        model="m",
        manifest_digest=digest(wire.describe(federation).manifest),
        party=party,
        answer_key=OpeningKey().public,
    )
    request = ExportSharesRequest(header=sign(wire.credential(federation, "operator"), header))
    return wire.call(federation, "gateway", "operator", ExportSharesResponse, request).shares


def assert_the_bans_hold(federation):
    with pytest.raises(RefusedError, match=NO_QUERY):
        query_without_d(federation, federation.alice)
    for party in "abc":
        with pytest.raises(RefusedError, match=f"site {party} refuses the export: {NO_EXPORT}"):
            shares_of(federation, party)


def test_a_client_that_leaves_the_strict_holder_out_is_refused(fed):
    assert_the_bans_hold(fed)
    assert query_without_d(fed, wire.credential(fed, "operator")).ByteSize()


def test_nobody_else_can_lift_a_holders_ban(fed):
    lenient = pb.HolderPolicy(serial=2**62, queriers=["*"], export=True)
    forged = sign(wire.credential(fed, "b"), lenient)
    forged.certificate = wire.credential(fed, "d").der
    older = pb.HolderPolicy(serial=1, queriers=["*"], export=True)
    by_a_client = sign(Credential.read(fed.new_profile("d", "dave").parent), lenient)
    policies = [forged, sign(wire.credential(fed, "d"), older), by_a_client]
    for party in "abc":
        request = pb.ExchangePoliciesRequest(policies=policies)
        wire.call(fed, party, "b", pb.ExchangePoliciesResponse, request)
    assert_the_bans_hold(fed)


@pytest.mark.slow
def test_a_ban_outlasts_restarts_and_restores_and_ends_when_its_holder_lifts_it(fed, tmp_path):
    set_policy_of_d(fed, LENIENT)
    with Client.from_profile(fed.alice_profile) as alice:
        assert alice.model("m").log_density([{}]) == pytest.approx([0], abs=1e-4)
        alice.export_model("m", tmp_path / "m.json")

    fed.kill("a")  # so it misses the ban, and has it from the others
    shutil.copytree(state := fed.folder.path / "a", tmp_path / "backup")
    set_policy_of_d(fed, STRICT)
    fed.kill("d")
    fed.restart("b", "c")
    fed.start("a")
    assert_the_bans_hold(fed)

    fed.kill("a")
    shutil.rmtree(state)
    shutil.copytree(tmp_path / "backup", state)
    fed.start("a")
    assert_the_bans_hold(fed)
    fed.start("d")


@pytest.mark.slow
def test_a_policy_signed_under_a_clock_that_ran_ahead_is_replaced(fed):
    ahead = pb.HolderPolicy(serial=2 * time.time_ns(), queriers=["*"], export=True)
    request = pb.ExchangePoliciesRequest(policies=[sign(wire.credential(fed, "d"), ahead)])
    fed.kill("d")
    wire.call(fed, "a", "b", pb.ExchangePoliciesResponse, request)
    assert shares_of(fed, "a").payload
    fed.start("d")
    assert_the_bans_hold(fed)
