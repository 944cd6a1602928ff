"""A member's folder: its root, its public card, its services' keys, and what it has issued."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from cryptography.hazmat.primitives.asymmetric.types import CertificatePublicKeyTypes
from cryptography.hazmat.primitives.serialization import Encoding

from fedspn.base.errors import InputError
from fedspn.base.files import load, parse, read_bytes, write, yaml_text
from fedspn.base.trust.authority import Authority, common_name, key_in
from fedspn.base.trust.credential import CERTIFICATE_FILE, KEY_FILE, read_certificate, read_key
from fedspn.base.trust.identity import Identity, Role, ServiceRole, check_name
from fedspn.base.trust.revocation import Entries, covers, entries_of, identity_serial
from fedspn.base.trust.roster import RELAYED, Card, Member, Roster

CARD_FILE = "card.yaml"
REQUEST_FILE = "request.csr"


def document_text(document: Card | Roster) -> str:
    return yaml_text(document.model_dump(mode="json", exclude_defaults=True))


def _host(address: str) -> str:
    return address.rpartition(":")[0]


def _identities_called(member: Member, name: str) -> set[Identity]:
    services = {Identity(member.name, role) for role in member.services if role == name}
    return services or {
        Identity(member.name, "client", name),
        Identity(member.name, "operator", name),
    }


@dataclass(frozen=True)
class MemberFolder:
    path: Path
    member: Member

    @classmethod
    def create(
        cls,
        path: Path,
        name: str,
        addresses: Mapping[ServiceRole, str],
        *,
        operators: bool,
        days: float,
        passthrough: bool = False,
        data_only: bool = False,
        spare_relays: Sequence[str] = (),
    ) -> "MemberFolder":
        if (path / "root").exists():
            raise InputError(f"{path} already holds a member's root, which is never overwritten")
        authority = Authority.create(check_name(name))
        entry = {
            "name": name,
            "roles": [*addresses, *(["operator"] if operators else []), "client"],
            "services": {
                role: {
                    "address": address,
                    "server_name": _host(address) if passthrough and address != RELAYED else None,
                    "spares": spare_relays if role == "relay" else (),
                }
                for role, address in addresses.items()
            },
            "root": authority.root_pem,
            "data_only": data_only,
        }
        folder = cls(path, parse(Member, entry, "the member"))
        authority.save(path / "root")
        write(
            path / CARD_FILE, document_text(Card(format=folder.member.format, member=folder.member))
        )
        folder.renew(days)
        return folder

    @classmethod
    def open(cls, path: Path) -> "MemberFolder":
        return cls(path, load(Card, path / CARD_FILE).member)

    @property
    def authority(self) -> Authority:
        return Authority.read(self.path / "root")

    @property
    def revocation_file(self) -> Path:
        return self.path / f"{self.member.name}.crl"

    def revoked(self) -> Entries:
        if not (path := self.revocation_file).exists():
            return {}
        try:
            return entries_of(x509.load_pem_x509_crl(read_bytes(path)))
        except ValueError:
            raise InputError(f"{path} is damaged; restore it, as it is only added to") from None

    def issued(self) -> list[x509.Certificate]:
        return [read_certificate(path) for path in (self.path / "issued").glob("*.crt")]

    def _is_revoked(self, key: CertificatePublicKeyTypes) -> bool:
        entries = self.revoked()
        own = (c for c in self.issued() if entries and c.public_key() == key)
        return any(covers(entries, Identity.claimed_by(c), c) for c in own)

    def _issue(
        self,
        identity: Identity,
        key: CertificatePublicKeyTypes,
        days: float,
        also: Sequence[str] = (),
    ) -> x509.Certificate:
        hosts = list(also)
        for endpoint in (e for role, e in self.member.services.items() if role == identity.role):
            hosts += map(_host, endpoint.addresses) if identity.role == "relay" else ()
            hosts += [endpoint.server_name] if endpoint.server_name else ()
        if earliest := self.revoked().get(identity_serial(identity)):
            earliest += timedelta(seconds=1)
            time.sleep(min(1, max(0, earliest.timestamp() - time.time())))
        certificate = self.authority.issue(identity, key, days, sorted(set(hosts)), earliest)
        (self.path / "issued").mkdir(exist_ok=True)
        path = self.path / "issued" / f"{certificate.serial_number:x}.crt"
        write(path, certificate.public_bytes(Encoding.PEM))
        return certificate

    def issue_into(
        self, folder: Path, identity: Identity, days: float, also: Sequence[str] = ()
    ) -> x509.Certificate:
        """A fresh certificate for the folder's key. A missing or revoked key is replaced.

        `also` is host names besides those on the card.
        """
        if self._is_revoked(key_in(folder)):
            (folder / KEY_FILE).unlink()
        certificate = self._issue(identity, key_in(folder), days, also)
        write(folder / CERTIFICATE_FILE, certificate.public_bytes(Encoding.PEM))
        return certificate

    def renew(self, days: float) -> list[x509.Certificate]:
        name = self.member.name
        return [
            self.issue_into(self.path / r, Identity(name, r), days) for r in self.member.services
        ]

    def sign(self, request: Path, name: str, role: Role, days: float) -> x509.Certificate:
        """Only the request's key is used: the sponsor alone decides the name and the role."""
        if role not in self.member.roles:
            raise InputError(f"the card of {self.member.name} does not let it issue {role} roles")
        if check_name(name) in ("party", "coordinator", "gateway", *self.member.services):
            raise InputError(f"{name!r} is the name of a service; choose another")
        pem = read_bytes(request)
        try:
            signing_request = x509.load_pem_x509_csr(pem)
        except ValueError:
            raise InputError(f"{request} is not a signing request in PEM form") from None
        key = signing_request.public_key()
        strong = isinstance(key, ec.EllipticCurvePublicKey | ed25519.Ed25519PublicKey) or (
            isinstance(key, rsa.RSAPublicKey) and key.key_size >= 2048
        )
        if not strong or not signing_request.is_signature_valid:
            raise InputError(f"{request} has a weak key or a wrong signature")
        if self._is_revoked(key):
            raise InputError(
                f"the key of {request} has been revoked; ask for a request from a new folder"
            )
        return self._issue(Identity(self.member.name, role, name), key, days)

    def revoke(
        self, name: str | None, certificate: Path | None, *, unlisted: bool = False
    ) -> tuple[Path, int]:
        """The member's whole revocation list, and how many known certificates this call covers.

        With `unlisted`, the name need not be in `issued/`, which an old copy of the folder lacks.
        """
        wanted = f"{self.member.name}/{name}"
        chosen = [c for c in self.issued() if name and str(Identity.claimed_by(c)) == wanted]
        identities = set(map(Identity.claimed_by, chosen))
        if name and unlisted:
            identities |= _identities_called(self.member, check_name(name))
        elif name and not chosen:
            raise InputError(
                f"{self.member.name} has issued no certificate to {name!r}; if this folder is an "
                "old copy, pass --unlisted"
            )
        if certificate:
            chosen.append(read_certificate(certificate))
            if not self.member.root_named(chosen[-1].issuer):
                raise InputError(f"{certificate} was not issued by {self.member.name}")
        now = datetime.now(UTC).replace(microsecond=0)
        entries = dict.fromkeys((c.serial_number for c in chosen), now) | self.revoked()
        entries |= dict.fromkeys(map(identity_serial, identities), now)
        revoked = self.authority.revocation_list(entries)
        write(self.revocation_file, revoked.public_bytes(Encoding.PEM))
        return self.revocation_file, len(chosen)


def request_certificate(folder: Path) -> Path:
    """Make a client's key unless it has one, and a signing request for it."""
    key_in(folder)
    key = read_key(folder / KEY_FILE)
    builder = x509.CertificateSigningRequestBuilder().subject_name(common_name("fedspn client"))
    request = builder.sign(
        key, None if isinstance(key, ed25519.Ed25519PrivateKey) else hashes.SHA256()
    )
    write(folder / REQUEST_FILE, request.public_bytes(Encoding.PEM))
    if not (folder / "profile.yaml").exists():
        write(folder / "profile.yaml", yaml_text({"roster": "roster.yaml", "identity": "."}))
    return folder / REQUEST_FILE


def assemble_roster(members: list[Member], threshold: int | None) -> Roster:
    if threshold is None:
        threshold = (sum("party" in m.services and not m.data_only for m in members) - 1) // 2
    document = {"format": max(m.format for m in members), "threshold": threshold}
    return parse(Roster, document | {"members": members}, "the roster")
