"""A withdrawal outlives its signer's certificate, and a refused notice holds up no other."""

import asyncio
import shutil
from dataclasses import replace
from types import SimpleNamespace

import pytest
from cryptography.hazmat.primitives.serialization import Encoding

from fedspn import FedSpnError, RefusedError
from fedspn.base.trust.authority import Authority, new_key
from fedspn.base.trust.credential import Credential
from fedspn.base.trust.identity import Identity
from fedspn.base.trust.revocation import identity_serial, notice_id
from fedspn.base.trust.signing import sign
from fedspn.v1.notice_pb2 import ExchangeNoticesRequest, ExchangeNoticesResponse, Notice, Withdrawal
from services.common import gossip
from services.common.notices import Notices
from tests.federation import Federation, eventually, small_sites
from tests.security import wire


@pytest.fixture(scope="module")
def fed(tmp_path_factory):
    """Laid out, with its keys and its roster. `running` starts it."""
    path = tmp_path_factory.mktemp("withdrawals")
    federation = Federation(path, small_sites(path))
    with federation.settings("b") as config:
        config["policy"]["deletion"] = "manual"
    return federation


@pytest.fixture(scope="module")
def running(fed):
    with fed:
        yield


def party_credential(authority, member, days):
    """With negative days, it has expired."""
    key = new_key()
    return Credential(authority.issue(Identity(member, "party"), key.public_key(), days), key)


def withdrawal(credential, job_id="0" * 32, model="m"):
    return Notice(withdrawal=sign(credential, Withdrawal(job_id=job_id, model=model, version=1)))


def revocation(authority, serial, date):
    return Notice(revocations=authority.revocation_list({serial: date}).public_bytes(Encoding.DER))


def hand_over(fed, service, *notices):
    request = ExchangeNoticesRequest(notices=notices)
    wire.call(fed, service, "operator", ExchangeNoticesResponse, request)


def test_an_expired_signer_must_still_be_from_the_members_root_and_not_revoked(fed):
    authority = fed.member("c").authority
    expired = party_credential(authority, "c", -1)
    with pytest.raises(RefusedError, match="has expired"):
        fed.roster.verify(expired.der)

    def accepted(*notices):
        known = Notices(None, None, fed.roster)
        known.take(notices, fed.roster)
        return bool(known.withdrawals)

    assert accepted(withdrawal(expired))
    assert not accepted(withdrawal(replace(expired, key=new_key())))
    for other in (fed.member("a").authority, Authority(authority.root, new_key())):
        assert not accepted(withdrawal(party_credential(other, "c", -1)))
    for serial in (expired.certificate.serial_number, identity_serial(expired.identity)):
        revoked = revocation(authority, serial, expired.certificate.not_valid_after_utc)
        assert not accepted(withdrawal(expired), revoked)


@pytest.mark.slow
@pytest.mark.usefixtures("running")
def test_a_restored_holder_obeys_a_withdrawal_whose_certificate_has_expired(fed, tmp_path):
    job = fed.client.train("m", components=3)
    fed.kill("b")
    shutil.copytree(fed.folder.path / "b", tmp_path / "backup")
    hand_over(fed, "a", withdrawal(party_credential(fed.member("c").authority, "c", -1), job.id))
    shutil.rmtree(fed.folder.path / "b")
    shutil.copytree(tmp_path / "backup", fed.folder.path / "b")
    assert fed.share_files("b", "m@*")
    fed.start("b")
    eventually(lambda: not any(fed.share_files(party, "m@*") for party in fed.parties))


@pytest.mark.slow
@pytest.mark.usefixtures("running")
def test_a_refused_notice_fails_no_later_withdrawal_and_its_site_can_sign_again(fed):
    for name in ("first", "second"):
        fed.client.train(name, components=3)
    fed.kill("b")
    assert list(fed.site_json("c", "withdraw", "first")["pending"]) == ["b"]
    shutil.copy(fed.member("c").revoke("party", None)[0], fed.shared / "revocations")
    fed.member("c").renew(1)
    fed.start("b")

    result = fed.site_json("a", "withdraw", "second")
    assert (result["confirmed"], result["pending"]) == ([*"abc"], {})
    assert fed.share_files("b", "first@*")  # it cannot tell that notice from a thief's
    assert fed.site_json("c", "withdraw", "first")["pending"] == {}
    assert not fed.share_files("b")


@pytest.mark.parametrize("caller_has_them", [True, False])
def test_whole_batches_of_refused_notices_hold_up_no_other(fed, monkeypatch, caller_has_them):
    monkeypatch.setattr(gossip, "_AT_ONCE", 2)
    authority = fed.member("c").authority
    stolen, sound = (party_credential(authority, "c", 1) for _ in range(2))
    refused = [withdrawal(stolen, f"{number:032x}") for number in range(9)]
    later = withdrawal(sound, "f" * 32)
    giver, taker = (Notices(None, None, fed.roster) for _ in range(2))
    giver.take([*refused, later], fed.roster)
    certificate = stolen.certificate
    revoked = revocation(authority, certificate.serial_number, certificate.not_valid_before_utc)
    taker.take([revoked], fed.roster)

    def service(notices):
        trust = SimpleNamespace(notices=notices, roster=fed.roster, me=Identity("a", "party"))
        return gossip.Gossip(trust, None)

    async def exchange(required):
        caller, called = map(service, (giver, taker) if caller_has_them else (taker, giver))
        remote = SimpleNamespace(
            link="site b", call=lambda request, *_: called.exchange_notices(request, None)
        )
        await caller._exchange(remote, [notice_id(required)])

    asyncio.run(exchange(later))
    assert list(taker.withdrawals) == [("f" * 32, "c")]
    if caller_has_them:
        with pytest.raises(FedSpnError, match="does not accept the notice"):
            asyncio.run(exchange(refused[0]))
