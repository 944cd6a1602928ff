"""Sealing shares to one recipient with HPKE (RFC 9180), so that a gateway can only relay them."""

import hashlib

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import hpke
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey

from fedspn.base.errors import InputError

SALT_BYTES = 32
EXPORTED_AT_ONCE = 2**17
"""Elements."""
_SUITE = hpke.Suite(hpke.KEM.X25519, hpke.KDF.HKDF_SHA256, hpke.AEAD.AES_256_GCM)


def query_context(header: bytes, party: str) -> bytes:
    return b"fedspn query\0" + hashlib.sha256(header).digest() + party.encode()


def answer_context(header: bytes, party: str, salt: bytes) -> bytes:
    """Return the HPKE context that binds a party's answer to one query.

    The gateway knows the key that answers are sealed to, but not `salt`, so it cannot forge one.
    """
    return b"fedspn answer\0" + hashlib.sha256(header).digest() + salt + party.encode()


def export_context(header: bytes) -> bytes:
    return b"fedspn export\0" + hashlib.sha256(header).digest()


def seal(plaintext: bytes, public_key: bytes, context: bytes) -> bytes:
    try:
        return _SUITE.encrypt(plaintext, X25519PublicKey.from_public_bytes(public_key), context)
    except ValueError:
        raise InputError("a sealing key is not a usable X25519 key") from None


class OpeningKey:
    """A recipient's private key.

    It is never stored, so recorded traffic cannot be opened after its process has ended.
    """

    def __init__(self) -> None:
        self._key = X25519PrivateKey.generate()
        self.public = self._key.public_key().public_bytes_raw()

    def open(self, sealed: bytes, context: bytes) -> bytes | None:
        """Return the plaintext, or None unless it was sealed to this key for this context."""
        try:
            return _SUITE.decrypt(sealed, self._key, context)
        except (InvalidTag, ValueError):
            return None
