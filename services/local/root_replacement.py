"""Replacing a member's root in three steps, with both roots on the roster in between.

Each step can be run again, so one that was cut short is finished by repeating it.
"""

import shutil
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from fedspn.base.errors import InputError
from fedspn.base.files import write
from fedspn.base.trust.authority import Authority
from fedspn.base.trust.credential import CERTIFICATE_FILE, read_certificate
from fedspn.base.trust.identity import SERVICE_ROLES, Identity
from fedspn.base.trust.revocation import covers
from fedspn.base.trust.roster import Card, Member, Roster
from services.local.membership import CARD_FILE, MemberFolder, document_text

_ROOT, _NEXT, _FORMER = "root", "next-root", "former-root"


def _write_card(folder: MemberFolder, member: Member) -> None:
    write(folder.path / CARD_FILE, document_text(Card(format=member.format, member=member)))


def _next_root(folder: MemberFolder) -> x509.Certificate:
    if not folder.member.next_root:
        raise InputError("no replacement is under way; it starts with the step `begin`")
    return folder.member.root_certificates[1]


def _holds(path: Path, root: x509.Certificate) -> bool:
    return (path / CERTIFICATE_FILE).exists() and read_certificate(path / CERTIFICATE_FILE) == root


def begin(folder: MemberFolder) -> None:
    """Make the next root, and put it on the card beside the present one."""
    if not folder.member.next_root:
        authority = Authority.create(folder.member.name)
        authority.save(folder.path / _NEXT)
        _write_card(folder, folder.member.with_roots(folder.member.root, authority.root_pem))


def switch(folder: MemberFolder, roster: Roster, days: float) -> list[x509.Certificate]:
    """Issue from the next root. Returns the services' new certificates."""
    path, new = folder.path, _next_root(folder)
    if new not in roster.member(folder.member.name).root_certificates:
        raise InputError("that roster lacks the next root; have it assembled with the new card")
    if not _holds(path / _ROOT, new):
        if Authority.read(path / _NEXT).root != new:
            raise InputError(f"{path / _NEXT} does not hold the root that is on the card")
        if (path / _ROOT).exists():  # it may have been lost, which is a reason to replace it
            (path / _ROOT).rename(path / _FORMER)
        (path / _NEXT).rename(path / _ROOT)
    if entries := folder.revoked():
        revoked = folder.authority.revocation_list(entries)
        write(folder.revocation_file, revoked.public_bytes(Encoding.PEM))
    return folder.renew(days)


def clients_left_behind(folder: MemberFolder) -> list[Identity]:
    """The clients and operators whose only good certificates are from the root that is to go."""
    new, revoked = _next_root(folder), folder.revoked()
    moved, waiting = set[Identity](), set[Identity]()
    for certificate in folder.issued():
        who = Identity.claimed_by(certificate)
        if who.role not in SERVICE_ROLES and not covers(revoked, who, certificate):
            if certificate.issuer == new.subject:
                moved.add(who)
            elif (
                certificate.issuer == folder.member.root_certificate.subject
                and certificate.not_valid_after_utc > new.not_valid_before_utc
            ):
                waiting.add(who)
    return sorted(waiting - moved, key=str)


def finish(folder: MemberFolder) -> None:
    """Take the former root off the card, and erase its key."""
    member, new = folder.member, _next_root(folder)
    certificates = (folder.path / role / CERTIFICATE_FILE for role in member.services)
    if not _holds(folder.path / _ROOT, new) or any(
        path.exists() and read_certificate(path).issuer != new.subject for path in certificates
    ):
        raise InputError("the services still use the present root; run the step `switch` first")
    if (folder.path / _FORMER).exists():
        shutil.rmtree(folder.path / _FORMER)
    _write_card(folder, member.after_replacement)
