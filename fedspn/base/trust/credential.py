"""A certificate and its key, in a folder laid out like a Kubernetes TLS Secret."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa

from fedspn.base.errors import FedSpnError, InputError
from fedspn.base.files import read_bytes
from fedspn.base.trust.identity import Identity

CERTIFICATE_FILE = "tls.crt"
KEY_FILE = "tls.key"
SigningKey = ec.EllipticCurvePrivateKey | rsa.RSAPrivateKey | ed25519.Ed25519PrivateKey


def read_key(path: Path) -> SigningKey:
    pem = read_bytes(path)
    if os.name == "posix" and path.stat().st_mode & 0o007:
        raise InputError(f"other users can read the key {path}; run: chmod 600 {path}")
    try:
        key = serialization.load_pem_private_key(pem, None)
    except (ValueError, TypeError):
        raise InputError(f"{path} is not an unencrypted private key in PEM form") from None
    if not isinstance(key, SigningKey):
        raise InputError(f"{path} must be an ECDSA, RSA or Ed25519 key")
    return key


def read_certificate(path: Path) -> x509.Certificate:
    pem = read_bytes(path)
    try:
        return x509.load_pem_x509_certificate(pem)
    except ValueError:
        raise InputError(f"{path} is not a certificate in PEM form") from None


def key_pem(key: SigningKey) -> bytes:
    return key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )


@dataclass(frozen=True, repr=False, eq=False)
class Credential:
    certificate: x509.Certificate
    key: SigningKey

    @classmethod
    def read(cls, folder: Path) -> "Credential":
        credential = cls(read_certificate(folder / CERTIFICATE_FILE), read_key(folder / KEY_FILE))
        if credential.certificate.public_key() != credential.key.public_key():
            raise InputError(f"the certificate in {folder} does not belong to the key beside it")
        return credential

    @property
    def identity(self) -> Identity:
        return Identity.claimed_by(self.certificate)

    @property
    def der(self) -> bytes:
        return self.certificate.public_bytes(serialization.Encoding.DER)

    @property
    def pem(self) -> bytes:
        return self.certificate.public_bytes(serialization.Encoding.PEM)


class RenewingCredential:
    """Follows the folder, so that a renewed certificate takes effect without a restart.

    `check` raises FedSpnError for one that must not be used. The one in use then stays, and the
    new one is checked again at each call, as a roster or a clock may catch up with it.
    """

    def __init__(self, folder: Path, check: Callable[[Credential], object] | None = None) -> None:
        self._folder, self._check = folder, check
        self._paths = folder / CERTIFICATE_FILE, folder / KEY_FILE
        self._current = self._on_disk = Credential.read(folder)
        self._stamp: tuple[int, ...] = ()
        self.rejection: str | None = None
        """Why the certificate on disk is not the one in use, if `check` refused it."""

    @property
    def in_use(self) -> Credential:
        """What `current` last returned, with no look at the folder."""
        return self._current

    def current(self) -> Credential:
        try:
            files = [path.stat() for path in self._paths]
            stamp = tuple(n for file in files for n in (file.st_ino, file.st_ctime_ns))
            if stamp != self._stamp:
                renewed = Credential.read(self._folder)
                self._on_disk = self._current if renewed.der == self._current.der else renewed
                self._stamp = stamp
        except (OSError, FedSpnError):
            pass  # halfway through a renewal, the old pair still works
        try:
            if (latest := self._on_disk) is not self._current and self._check:
                self._check(latest)
            self._current, self.rejection = latest, None
        except FedSpnError as error:
            self.rejection = str(error)
        return self._current
