"""A revoked key stays out, and the list spreads by itself."""

import shutil

import pytest
from cryptography.hazmat.primitives.serialization import Encoding

from fedspn import Client, InputError, RefusedError
from fedspn._sdk.envelopes import Description
from fedspn.base.trust.authority import Authority
from fedspn.base.trust.credential import Credential
from fedspn.base.trust.identity import Identity
from fedspn.v1.diagnostic_pb2 import EchoRequest, EchoResponse
from fedspn.v1.model_pb2 import ModelVersion
from fedspn.v1.notice_pb2 import ExchangeNoticesRequest, ExchangeNoticesResponse, Notice
from services.local.membership import request_certificate
from tests.federation import Federation, assert_close, binary_rows, cli, eventually, small_sites
from tests.security import wire
from tests.security.test_joining import issue_like_cert_manager

pytestmark = pytest.mark.slow

ROWS = binary_rows(2, 8, 0)


@pytest.fixture(scope="module")
def fed(tmp_path_factory):
    """Only site a has a folder of lists. Site e holds no shares."""
    path = tmp_path_factory.mktemp("revoking")
    federation = Federation(path, small_sites(path, 5), holders=4)
    for name in set(federation.services) - {"a"}:
        with federation.settings(name) as config:
            del config["revocations"]
    with federation:
        federation.client.train("m", components=5)
        yield federation


def is_out(fed, caller, service):
    try:
        wire.call(fed, service, caller, EchoResponse, EchoRequest())
    except RefusedError as error:
        return "has been revoked" in str(error)
    return False


def test_a_list_spreads_from_one_folder_and_outlasts_its_loss(fed):
    thief = Credential.read(fed.new_profile("b", "thief").parent)
    assert not any(is_out(fed, thief, name) for name in fed.services)
    fed.kill("c")
    placed = shutil.copy(fed.member("b").revoke("thief", None)[0], fed.shared / "revocations")
    eventually(lambda: all(is_out(fed, thief, name) for name in set(fed.services) - {"c"}))
    (fed.shared / "revocations" / placed).unlink()
    fed.kill(*fed.services)
    fed.start("a")
    assert is_out(fed, thief, "a")
    fed.start(*fed.services)
    eventually(lambda: all(is_out(fed, thief, name) for name in fed.services))


def test_a_revoked_key_is_never_certified_again(fed, tmp_path):
    member, request = fed.member("b"), request_certificate(tmp_path / "old")
    member.sign(request, "alice", "client", 1)
    member.revoke("alice", None)
    with pytest.raises(InputError, match="has been revoked"):
        member.sign(request, "alicia", "client", 1)
    fed.client.publish_revocations(member.revocation_file)
    with Client.from_profile(fed.new_profile("b", "alice")) as client:
        assert_close(client.model("m").log_density(ROWS), fed.reference("m@1")(ROWS))


def test_only_a_members_own_root_revokes_for_it(fed):
    forged = Authority(fed.member("b").authority.root, fed.member("c").authority.key)
    victim = wire.credential(fed, "b")
    revoked = forged.revocation_list(
        {victim.certificate.serial_number: victim.certificate.not_valid_before_utc}
    )
    notice = Notice(revocations=revoked.public_bytes(Encoding.DER))
    request = ExchangeNoticesRequest(notices=[notice, Notice(revocations=b"junk"), Notice()])
    wire.call(fed, "a", "c", ExchangeNoticesResponse, request)
    assert not is_out(fed, victim, "a")


def test_a_service_is_revoked_by_name_whoever_issued_its_certificate(fed):
    issue_like_cert_manager(fed.folder.member("d"))
    stolen, earlier = wire.credential(fed, "d"), wire.describe(fed)
    assert "d" in Description.checked(earlier, ModelVersion(name="m"), fed.roster).sealing_keys
    cli("identity", "revoke", fed.folder.member("d"), "party", "--profile", fed.folder.profile)
    assert all(is_out(fed, stolen, name) for name in "abc")

    # A gateway that passes the thief's offer on cannot keep the list from the client.
    offers = wire.describe(fed)
    offers.offers.append(earlier.offers[-1])
    assert list(Description.checked(offers, ModelVersion(name="m"), fed.roster).sealing_keys) == [
        *"abc"
    ]

    cli("identity", "renew", fed.folder.member("d"))
    assert wire.credential(fed, "d").identity == Identity("d", "party")
    assert not is_out(fed, wire.credential(fed, "d"), "a")
    assert is_out(fed, stolen, "a")


def test_renewing_after_a_revocation_changes_the_key(fed):
    before = wire.credential(fed, "e").certificate.public_key()
    fed.member("e").renew(1)
    assert wire.credential(fed, "e").certificate.public_key() == before
    fed.member("e").revoke("party", None)
    fed.member("e").renew(1)
    assert wire.credential(fed, "e").certificate.public_key() != before
