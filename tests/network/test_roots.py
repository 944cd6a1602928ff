"""Replacing a root, and what a service makes of the files that it finds meanwhile."""

import shutil

import pytest

from fedspn.base.errors import InputError, RefusedError
from fedspn.base.files import write
from fedspn.base.trust import authority, expiry
from fedspn.base.trust.credential import Credential
from fedspn.base.trust.identity import Identity
from services.common.trust import Trust
from services.local import root_replacement as replacement
from services.local.membership import MemberFolder, assemble_roster, document_text
from services.party.config import PartyConfig
from tests.network.servers import Members, web_certificate


class Site:
    """Member `a`, with the roster and the revocations that its party follows."""

    def __init__(self, path):
        self.path, self.members = path, Members(path)
        (path / "revocations").mkdir()
        self.install_roster()

    @property
    def folder(self):
        return MemberFolder.open(self.path / "a")

    def install_roster(self, roster=None):
        cards = [MemberFolder.open(self.path / name).member for name in self.members.folders]
        write(
            self.path / "roster.yaml", document_text(roster := roster or assemble_roster(cards, 1))
        )
        return roster

    def trust(self, **more):
        paths = {key: self.path / key for key in ("state", "revocations")}
        identity, roster = self.path / "a/party", self.path / "roster.yaml"
        return Trust(PartyConfig(roster=roster, identity=identity, **paths, **more), "party")

    def client(self, name):
        self.folder.issue_into(self.path / name, Identity("a", "client", name), 90)
        return Credential.read(self.path / name).der

    def revoke(self, name, file):
        shutil.copy(self.folder.revoke(name, None)[0], self.path / "revocations" / file)


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path)


def refusal(trust, der):
    with pytest.raises(RefusedError) as error:
        trust.verify(der)
    return str(error.value)


def test_both_roots_count_in_the_overlap_and_only_the_new_one_after_it(site, caplog):
    trust, (stays, early, late) = site.trust(), map(site.client, ("stays", "early", "late"))
    site.revoke("early", "former.crl")
    replacement.begin(site.folder)
    overlap = site.install_roster()
    (renewed,) = replacement.switch(site.folder, overlap, 90)
    new = site.client("new")
    site.revoke("late", "a.crl")
    assert [trust.verify(der)[0].name for der in (stays, new)] == ["stays", "new"]
    assert trust.credential.current().certificate == renewed
    assert all("revoked" in refusal(trust, der) for der in (early, late))
    assert [each.name for each in replacement.clients_left_behind(site.folder)] == ["stays"]
    trust.notices.save()

    replacement.finish(site.folder)
    assert (overlap.format, site.install_roster().format) == (3, 1)
    restarted = site.trust()
    for each in (trust, restarted):
        assert each.verify(new) and "not issued by" in refusal(each, stays)
        assert len(each.notices.current()) == 1
    assert "former.crl is ignored" in caplog.text and "damaged" not in caplog.text
    assert sorted(path.name for path in site.folder.path.glob("*root*")) == ["root"]

    site.install_roster(overlap)  # as by a rollback
    assert restarted.verify(stays) and "revoked" in refusal(restarted, early)
    assert len(restarted.notices.current()) == 2


def test_a_former_roots_list_revokes_nobody_once_that_root_is_gone(site):
    trust, former = site.trust(), site.folder.authority
    replacement.begin(site.folder)
    replacement.switch(site.folder, site.install_roster(), 90)
    own = trust.verify(site.client("new"))[1]
    forged = former.revocation_list({own.serial_number: own.not_valid_before_utc})
    write(site.path / "revocations/thief.crl", forged.public_bytes(authority.Encoding.PEM))
    der = Credential.read(site.path / "new").der
    assert "revoked" in refusal(trust, der)
    replacement.finish(site.folder)
    site.install_roster()
    assert trust.verify(der)


def test_a_service_keeps_its_certificate_until_its_roster_accepts_the_new_one(site):
    trust, old_roster = site.trust(), site.install_roster()
    old = trust.credential.current()
    replacement.begin(site.folder)
    overlap = site.install_roster()
    site.install_roster(old_roster)
    replacement.switch(site.folder, overlap, 90)
    assert trust.is_accepted() and trust.credential.current() is old
    assert "keeps its old certificate" in "".join(trust.warnings())
    site.install_roster(overlap)
    assert trust.is_accepted() and trust.credential.current() is not old
    assert trust.warnings() == []


def test_steps_out_of_order_are_refused_and_a_repeated_one_changes_nothing(site):
    roster = site.install_roster()
    with pytest.raises(InputError, match="starts with the step `begin`"):
        replacement.finish(site.folder)
    replacement.begin(site.folder)
    card = site.folder.member.fingerprint
    replacement.begin(site.folder)
    with pytest.raises(InputError, match="lacks the next root"):
        replacement.switch(site.folder, roster, 90)
    with pytest.raises(InputError, match="run the step `switch` first"):
        replacement.finish(site.folder)
    shutil.rmtree(site.folder.path / "root")  # a lost root can be replaced too
    for _ in range(2):
        replacement.switch(site.folder, site.install_roster(), 90)
    assert site.folder.member.fingerprint == card


def test_a_root_and_a_proxys_ca_warn_too(tmp_path, monkeypatch):
    monkeypatch.setattr(authority, "ROOT_DAYS", 80)
    expiring = web_certificate(tmp_path / "web", days=5) / "tls.crt"
    trust = Site(tmp_path).trust(proxy_ca=expiring)
    root, ca = trust.warnings()
    assert root.startswith("the root of a expires on") and "replace-root" in root
    assert ca.startswith("the proxy_ca of site a expires on")
    assert trust.first_expiry() == expiry.file_expiries({"proxy_ca": expiring})["proxy_ca"]
