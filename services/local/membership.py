"""A member's folder: its root, its public card, its services' keys, and what it has issued."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from cryptography.hazmat.primitives.serialization import Encoding

from fedspn.base.errors import InputError
from fedspn.base.files import load, parse, read_bytes, write, yaml_text
from fedspn.base.trust.authority import Authority, common_name, key_in
from fedspn.base.trust.credential import KEY_FILE, read_certificate, read_key
from fedspn.base.trust.identity import SERVICE_ROLES, Identity, Role, ServiceRole, check_name
from fedspn.base.trust.roster import Card, Member, Roster

CARD_FILE = "card.yaml"
REQUEST_FILE = "request.csr"


def document_text(document: Card | Roster) -> str:
    return yaml_text(document.model_dump(mode="json", exclude_defaults=True))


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
    ) -> "MemberFolder":
        if (path / "root").exists():
            raise InputError(f"{path} already holds a member's root, which is never overwritten")
        authority = Authority.create(check_name(name))
        entry = {
            "name": name,
            "roles": [*addresses, *(["operator"] if operators else []), "client"],
            "services": {
                r: {"address": a, "server_name": a.rpartition(":")[0] if passthrough else None}
                for r, a in addresses.items()
            },
            "root": authority.root_pem,
        }
        folder = cls(path, parse(Member, entry, "the member"))
        authority.save(path / "root")
        write(path / CARD_FILE, document_text(Card(format=1, member=folder.member)))
        folder.renew(days)
        return folder

    @classmethod
    def open(cls, path: Path) -> "MemberFolder":
        return cls(path, load(Card, path / CARD_FILE).member)

    @property
    def authority(self) -> Authority:
        return Authority.read(self.path / "root")

    def _remember(self, certificate: x509.Certificate) -> x509.Certificate:
        (self.path / "issued").mkdir(exist_ok=True)
        path = self.path / "issued" / f"{certificate.serial_number:x}.crt"
        write(path, certificate.public_bytes(Encoding.PEM))
        return certificate

    def issue_into(self, folder: Path, identity: Identity, days: float) -> x509.Certificate:
        endpoints = (e for role, e in self.member.services.items() if role == identity.role)
        server_name = next((endpoint.server_name for endpoint in endpoints), None)
        return self._remember(self.authority.issue_into(folder, identity, days, server_name))

    def renew(self, days: float) -> list[x509.Certificate]:
        """A service whose key file was removed gets a new key."""
        name = self.member.name
        return [
            self.issue_into(self.path / r, Identity(name, r), days) for r in self.member.services
        ]

    def sign(self, request: Path, name: str, role: Role, days: float) -> x509.Certificate:
        """Only the request's key is used: the sponsor alone decides the name and the role."""
        if role not in self.member.roles:
            raise InputError(f"the card of {self.member.name} does not let it issue {role} roles")
        if check_name(name) in SERVICE_ROLES:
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
        return self._remember(
            self.authority.issue(Identity(self.member.name, role, name), key, days)
        )

    def revoke(self, name: str | None, certificate: Path | None) -> tuple[Path, int]:
        """The member's whole revocation list, and how many certificates this call covers."""
        issued = [read_certificate(path) for path in (self.path / "issued").glob("*.crt")]
        wanted = f"{self.member.name}/{name}"
        chosen = [c for c in issued if name and str(Identity.claimed_by(c)) == wanted]
        if name and not chosen:
            raise InputError(f"{self.member.name} has issued no certificate to {name!r}")
        if certificate:
            chosen.append(read_certificate(certificate))
            if chosen[-1].issuer != self.member.root_certificate.subject:
                raise InputError(f"{certificate} was not issued by {self.member.name}")
        path, serials = self.path / f"{self.member.name}.crl", {c.serial_number for c in chosen}
        if path.exists():
            serials |= {entry.serial_number for entry in x509.load_pem_x509_crl(read_bytes(path))}
        write(path, self.authority.revocation_list(serials).public_bytes(Encoding.PEM))
        return path, len(chosen)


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
        threshold = (sum("party" in member.services for member in members) - 1) // 2
    return parse(Roster, {"format": 1, "threshold": threshold, "members": members}, "the roster")
