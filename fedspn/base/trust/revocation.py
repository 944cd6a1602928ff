"""Members' revocation lists: X.509 CRLs, each of which only that member's root can sign.

A root does not see what cert-manager issues in its name. So besides serial numbers, a list may hold
a number that stands for an identity. It covers every certificate for that identity that was valid
from before the entry's date.
"""

import hashlib
from dataclasses import dataclass, field
from datetime import datetime

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from fedspn.base.errors import RefusedError
from fedspn.base.trust.identity import Identity
from fedspn.base.trust.roster import Roster
from fedspn.v1.notice_pb2 import Notice

Entries = dict[int, datetime]
_MOST_BYTES = 200_000


def identity_serial(identity: Identity) -> int:
    return int.from_bytes(b"\1" + hashlib.sha256(identity.uri.encode()).digest()[:18])


def entries_of(revoked: x509.CertificateRevocationList) -> Entries:
    return {entry.serial_number: entry.revocation_date_utc for entry in revoked}


def covers(entries: Entries, identity: Identity, certificate: x509.Certificate) -> bool:
    since = entries.get(identity_serial(identity))
    return certificate.serial_number in entries or bool(
        since and certificate.not_valid_before_utc <= since
    )


def notice_id(notice: Notice) -> bytes:
    return hashlib.sha256(notice.SerializeToString()).digest()[:16]


def to_der(pem: bytes) -> bytes:
    """Convert a revocation list from PEM to DER. Raises ValueError if `pem` is not one."""
    return x509.load_pem_x509_crl(pem).public_bytes(Encoding.DER)


def _within(some: Entries, all_: Entries) -> bool:
    return all(serial in all_ and all_[serial] >= date for serial, date in some.items())


class UnknownRootError(ValueError):
    """A list is from no root on the roster: that was replaced, or its member has left."""


@dataclass
class Revoked:
    """The known revocations. They only grow, so a damaged or older list lets nobody back in.

    A list counts for as long as the root that signed it is on the roster.
    """

    _by_root: dict[x509.Certificate, dict[bytes, Entries]] = field(default_factory=dict)
    """Then by DER. A list that another has overtaken is left out."""

    def add(self, der: bytes, roster: Roster) -> None:
        """Add a revocation list. Raises ValueError unless the root of a member signed it."""
        try:
            revoked = x509.load_der_x509_crl(der)
        except x509.InvalidVersion:
            raise ValueError from None
        member = roster.by_subject.get(revoked.issuer)
        if not member or not (root := member.root_named(revoked.issuer)):
            raise UnknownRootError
        if len(der) > _MOST_BYTES or not revoked.is_signature_valid(root.public_key()):  # type: ignore[arg-type]
            raise ValueError
        known, entries = self._by_root.get(root, {}), entries_of(revoked)
        if not any(_within(entries, other) for other in known.values()):
            kept = {old: other for old, other in known.items() if not _within(other, entries)}
            self._by_root = self._by_root | {root: kept | {der: entries}}

    def lists_of(self, roster: Roster, name: str) -> dict[bytes, Entries]:
        """A member's lists, by DER. Those of either root cover what both have issued."""
        roots = roster.member(name).root_certificates if name in roster.names else ()
        return {der: own for root in roots for der, own in self._by_root.get(root, {}).items()}

    def verify(self, roster: Roster, der: bytes) -> tuple[Identity, x509.Certificate]:
        return self._unless_revoked(roster, *roster.verify(der))

    def verify_ignoring_expiry(
        self, roster: Roster, der: bytes
    ) -> tuple[Identity, x509.Certificate]:
        """Verify a certificate that may have expired.

        Use it for signed records that outlive their signer's certificate, and never for a caller.
        """
        return self._unless_revoked(roster, *roster.verify_ignoring_expiry(der))

    def _unless_revoked(
        self, roster: Roster, identity: Identity, certificate: x509.Certificate
    ) -> tuple[Identity, x509.Certificate]:
        lists = self.lists_of(roster, identity.member).values()
        if any(covers(entries, identity, certificate) for entries in lists):
            raise RefusedError(f"the certificate of {identity} has been revoked")
        return identity, certificate
