"""A member's own certificate authority. There is no central one, as it could pose as anyone."""

import ipaddress
import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.types import CertificatePublicKeyTypes
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from fedspn.base.errors import InputError
from fedspn.base.files import write
from fedspn.base.trust.credential import (
    CERTIFICATE_FILE,
    KEY_FILE,
    key_pem,
    read_certificate,
    read_key,
)
from fedspn.base.trust.identity import SERVICE_ROLES, Identity, default_server_name
from fedspn.base.trust.revocation import Entries

ROOT_DAYS = 20 * 365
_CLOCK_SKEW = timedelta(minutes=10)


def new_key() -> ec.EllipticCurvePrivateKey:
    return ec.generate_private_key(ec.SECP256R1())


def common_name(text: str) -> x509.Name:
    fitting = text.encode()[:64].decode(errors="ignore")
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, fitting)])


def key_in(folder: Path) -> CertificatePublicKeyTypes:
    """The public half of the folder's key, which is made if there is none."""
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not (folder / KEY_FILE).exists():
        write(folder / KEY_FILE, key_pem(new_key()), private=True)
    return read_key(folder / KEY_FILE).public_key()


def _builder(
    subject: x509.Name,
    key: CertificatePublicKeyTypes,
    days: float,
    *,
    root: bool,
    earliest: datetime | None = None,
) -> x509.CertificateBuilder:
    now = datetime.now(UTC)
    expiry = now + timedelta(days=days)
    start = min(now, expiry) - _CLOCK_SKEW
    usage = x509.KeyUsage(
        digital_signature=True,
        key_cert_sign=root,
        crl_sign=root,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )
    return (
        x509.CertificateBuilder()
        .subject_name(subject)
        .public_key(key)
        .serial_number(x509.random_serial_number())
        .not_valid_before(max(start, earliest or start))
        .not_valid_after(expiry)
        .add_extension(x509.BasicConstraints(root, 0 if root else None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key), critical=False)
    )


def _host_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host.strip("[]")))
    except ValueError:
        return x509.DNSName(host)


@dataclass(frozen=True, repr=False)
class Authority:
    root: x509.Certificate
    key: ec.EllipticCurvePrivateKey

    @classmethod
    def create(cls, member: str) -> "Authority":
        key, subject = new_key(), common_name(f"fedspn root {secrets.token_hex(4)} {member}")
        builder = _builder(subject, key.public_key(), ROOT_DAYS, root=True).issuer_name(subject)
        return cls(builder.sign(key, hashes.SHA256()), key)

    @classmethod
    def read(cls, folder: Path) -> "Authority":
        key = read_key(folder / KEY_FILE)
        if not isinstance(key, ec.EllipticCurvePrivateKey):
            raise InputError(f"{folder / KEY_FILE} is not a root key made by fedspn")
        return cls(read_certificate(folder / CERTIFICATE_FILE), key)

    def save(self, folder: Path) -> None:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        write(folder / KEY_FILE, key_pem(self.key), private=True)
        write(folder / CERTIFICATE_FILE, self.root_pem)

    @property
    def root_pem(self) -> str:
        return self.root.public_bytes(Encoding.PEM).decode()

    def issue(
        self,
        identity: Identity,
        key: CertificatePublicKeyTypes,
        days: float,
        hosts: Sequence[str] = (),
        earliest: datetime | None = None,
    ) -> x509.Certificate:
        names: list[x509.GeneralName] = [x509.UniformResourceIdentifier(identity.uri)]
        usages = [ExtendedKeyUsageOID.CLIENT_AUTH]
        if identity.role in SERVICE_ROLES:
            names += map(_host_name, hosts or [default_server_name(identity.role)])
            usages.append(ExtendedKeyUsageOID.SERVER_AUTH)
        issuer = x509.AuthorityKeyIdentifier.from_issuer_public_key(self.key.public_key())
        return (
            _builder(common_name(str(identity)), key, days, root=False, earliest=earliest)
            .issuer_name(self.root.subject)
            .add_extension(x509.SubjectAlternativeName(names), critical=False)
            .add_extension(x509.ExtendedKeyUsage(usages), critical=False)
            .add_extension(issuer, critical=False)
            .sign(self.key, hashes.SHA256())
        )

    def revocation_list(self, entries: Entries) -> x509.CertificateRevocationList:
        now = datetime.now(UTC)
        builder = (
            x509.CertificateRevocationListBuilder()
            .issuer_name(self.root.subject)
            .last_update(now)
            .next_update(self.root.not_valid_after_utc)
        )
        for serial, date in sorted(entries.items()):
            entry = x509.RevokedCertificateBuilder().serial_number(serial).revocation_date(date)
            builder = builder.add_revoked_certificate(entry.build())
        return builder.sign(self.key, hashes.SHA256())
