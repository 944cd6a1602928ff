"""Signed messages, which stay attributable after a gateway or a coordinator has relayed them."""

from collections.abc import Callable, Collection
from typing import TypeVar

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, padding, rsa
from cryptography.hazmat.primitives.hashes import SHA256
from google.protobuf.message import DecodeError, Message

from fedspn.base.errors import InputError, RefusedError
from fedspn.base.trust.credential import Credential
from fedspn.base.trust.identity import Identity, Role
from fedspn.v1.common_pb2 import Signed

M = TypeVar("M", bound=Message)
Verifier = Callable[[bytes], tuple[Identity, x509.Certificate]]


def _covered(kind: type[Message], payload: bytes) -> bytes:
    """Return the bytes that are signed. They name the type, so one kind cannot pass for another."""
    return b"fedspn signature\0" + str(kind.DESCRIPTOR.full_name).encode() + b"\0" + payload


def sign(credential: Credential, message: Message) -> Signed:
    payload = message.SerializeToString(deterministic=True)
    data, key = _covered(type(message), payload), credential.key
    if isinstance(key, ec.EllipticCurvePrivateKey):
        signature = key.sign(data, ec.ECDSA(SHA256()))
    elif isinstance(key, rsa.RSAPrivateKey):
        signature = key.sign(data, padding.PKCS1v15(), SHA256())
    else:
        signature = key.sign(data)
    return Signed(payload=payload, certificate=credential.der, signature=signature)


def decode(kind: type[M], payload: bytes) -> M:
    try:
        return kind.FromString(payload)
    except DecodeError:
        raise InputError(f"a {kind.__name__} cannot be decoded") from None


def verify(
    verifier: Verifier, signed: Signed, kind: type[M], roles: Collection[Role]
) -> tuple[Identity, M]:
    """Check a signature, and return the author and the decoded message.

    Raises RefusedError if the signature is wrong, or the author has none of `roles`.
    """
    author, certificate = verifier(signed.certificate)
    if author.role not in roles:
        raise RefusedError(f"{author} is a {author.role}, and may not sign a {kind.__name__}")
    data, key = _covered(kind, signed.payload), certificate.public_key()
    try:
        if isinstance(key, ec.EllipticCurvePublicKey):
            key.verify(signed.signature, data, ec.ECDSA(SHA256()))
        elif isinstance(key, rsa.RSAPublicKey):
            key.verify(signed.signature, data, padding.PKCS1v15(), SHA256())
        elif isinstance(key, ed25519.Ed25519PublicKey):
            key.verify(signed.signature, data)
        else:
            raise InvalidSignature
    except InvalidSignature:
        raise RefusedError(f"the signature of {author} on a {kind.__name__} is wrong") from None
    return author, decode(kind, signed.payload)


def verify_request(
    verifier: Verifier, signed: Signed, kind: type[M], roles: Collection[Role]
) -> tuple[Identity, M]:
    """Like `verify`, but also raises RefusedError if the message has unknown fields.

    Use it for a request that will be acted on, as an ignored field might be a safeguard.
    """
    author, request = verify(verifier, signed, kind, roles)
    size = request.ByteSize()
    request.DiscardUnknownFields()
    if request.ByteSize() != size:
        raise RefusedError("the request has options that this release does not know; upgrade it")
    return author, request
