"""The roster: who the members are, what each may issue, where their services are, and t."""

import base64
import hashlib
import json
import re
import textwrap
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Literal, Self

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives.serialization import Encoding
from pydantic import field_validator, model_validator

from fedspn.base.document_kinds import Kind
from fedspn.base.errors import InputError, RefusedError
from fedspn.base.files import Settings, parse_settings, read_document
from fedspn.base.trust.identity import Identity, Name, Role, ServiceRole
from smpc.limits import check_threshold
from spn.limits import MAX_SITES

RELAYED = "relay"
"""The address of a party that accepts no connection."""


def check_address(address: str) -> str:
    match = re.fullmatch(r"(\[[0-9a-fA-F:]+\]|[\w.-]+):([0-9]{1,5})", address)
    if not match or int(match[2]) > 65535:
        raise ValueError(f"{address!r} is not HOST:PORT")
    return address


def host_and_port(address: str) -> tuple[str, int]:
    """Split an address that has been validated into the host and port that a socket takes."""
    host, _, port = address.rpartition(":")
    return host.strip("[]"), int(port)


class Endpoint(Settings):
    address: str
    """Where others reach the service. It may listen elsewhere."""
    server_name: str | None = None
    spares: tuple[str, ...] = ()
    """For a relay: the addresses of the member's other relays."""

    @model_validator(mode="after")
    def _check_addresses(self) -> Self:
        for address in self.spares if self.relayed else self.addresses:
            check_address(address)
        return self

    @property
    def relayed(self) -> bool:
        return self.address == RELAYED

    @property
    def addresses(self) -> tuple[str, ...]:
        return self.address, *self.spares


class Member(Settings):
    name: Name
    roles: tuple[Role, ...]
    services: dict[ServiceRole, Endpoint] = {}  # noqa: RUF012 (pydantic copies defaults)
    root: str
    data_only: bool = False
    """Its party gives data to the holders, and holds no shares."""
    next_root: str | None = None
    """While the root is being replaced. Both are trusted."""

    @field_validator("root", "next_root")
    @classmethod
    def _canonical_root(cls, pem: str | None) -> str | None:
        if pem is None:
            return None
        try:
            return x509.load_pem_x509_certificate(pem.encode()).public_bytes(Encoding.PEM).decode()
        except ValueError:
            raise ValueError("this is not a certificate in PEM form") from None

    @model_validator(mode="after")
    def _services_have_roles(self) -> Self:
        if extra := set(self.services) - set(self.roles):
            raise ValueError(f"{self.name} runs a {min(extra)} but may not issue that role")
        for role, endpoint in self.services.items():
            if (endpoint.relayed and role != "party") or (endpoint.spares and role != "relay"):
                raise ValueError(f"the {role} of {self.name} needs one address, as HOST:PORT")
        if self.data_only and "party" not in self.services:
            raise ValueError(f"{self.name} is to give data, so it must run a party")
        return self

    @property
    def relayed(self) -> bool:
        return "party" in self.services and self.services["party"].relayed

    @property
    def format(self) -> Literal[1, 2, 3]:
        """The oldest format that can describe it."""
        if self.next_root:
            return 3
        return 2 if self.data_only or self.relayed or "relay" in self.roles else 1

    @cached_property
    def root_certificate(self) -> x509.Certificate:
        return self.root_certificates[0]

    @property
    def roots(self) -> str:
        """In PEM: the root, and then the next one, if there is one."""
        return self.root + (self.next_root or "")

    @cached_property
    def root_certificates(self) -> list[x509.Certificate]:
        return x509.load_pem_x509_certificates(self.roots.encode())

    def root_named(self, subject: x509.Name) -> x509.Certificate | None:
        return next((root for root in self.root_certificates if root.subject == subject), None)

    def with_roots(self, root: str, next_root: str | None = None) -> "Member":
        return Member.model_validate(self.model_dump() | {"root": root, "next_root": next_root})

    @cached_property
    def before_replacement(self) -> "Member":
        return self.with_roots(self.root) if self.next_root else self

    @cached_property
    def after_replacement(self) -> "Member":
        return self.with_roots(self.next_root) if self.next_root else self

    @cached_property
    def fingerprint(self) -> str:
        return _fingerprint(self.model_dump(mode="json", exclude_defaults=True))


class Card(Settings):
    """What a member sends to whoever assembles the roster. It is all public."""

    file_kind = Kind.CARD
    format: Literal[1, 2, 3]
    member: Member


class Roster(Settings):
    file_kind = Kind.ROSTER
    format: Literal[1, 2, 3]
    threshold: int
    members: tuple[Member, ...]

    @field_validator("members")
    @classmethod
    def _by_name(cls, members: tuple[Member, ...]) -> tuple[Member, ...]:
        return tuple(sorted(members, key=lambda member: member.name))

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len({member.name.casefold() for member in self.members}) < len(self.members):
            raise ValueError("two members have the same name")
        roots = [root for member in self.members for root in member.root_certificates]
        if len({root.subject for root in roots}) < len(roots):
            raise ValueError("two members' roots have the same subject")
        if len(self.parties) > MAX_SITES:
            raise ValueError(f"at most {MAX_SITES} parties are supported")
        check_threshold(len(self.holders), self.threshold)
        if not self.relays and (alone := [m.name for m in self.members if m.relayed]):
            raise ValueError(f"{alone[0]} is reached through a relay, and no member runs one")
        if len(self.running("coordinator")) != 1 or not self.running("gateway"):
            raise ValueError("exactly one coordinator and at least one gateway are needed")
        return self

    @cached_property
    def fingerprint(self) -> str:
        return _fingerprint(self.model_dump(mode="json", exclude_defaults=True))

    def fingerprint_of(self, names: Iterable[str], *, replaced: bool = False) -> str:
        """Return a fingerprint of the threshold and of the named members' entries.

        It stays the same when other members join or leave, and when a member adds a next root.
        With `replaced`, it is what it will be once the next roots are the only ones.
        """
        entries = (self._members.get(name) for name in sorted(set(names)))
        settled = (
            m and (m.after_replacement if replaced else m.before_replacement) for m in entries
        )
        return _fingerprint([self.threshold, *(m and m.fingerprint for m in settled)])

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(self._members)

    @cached_property
    def parties(self) -> tuple[str, ...]:
        return self.running("party")

    @cached_property
    def holders(self) -> tuple[str, ...]:
        return tuple(name for name in self.parties if not self._members[name].data_only)

    @cached_property
    def coordinator(self) -> str:
        return self.running("coordinator")[0]

    @cached_property
    def relays(self) -> dict[str, Member]:
        """Each relay's address, and the member that runs it."""
        owners = (member for member in self.members if "relay" in member.services)
        return {address: m for m in owners for address in m.services["relay"].addresses}

    @cached_property
    def by_subject(self) -> dict[x509.Name, Member]:
        return {root.subject: m for m in self.members for root in m.root_certificates}

    @cached_property
    def _members(self) -> dict[str, Member]:
        return {member.name: member for member in self.members}

    def running(self, role: ServiceRole) -> tuple[str, ...]:
        return tuple(member.name for member in self.members if role in member.services)

    def member(self, name: str) -> Member:
        if name not in self._members:
            raise InputError(f"the roster has no member called {name!r}")
        return self._members[name]

    def verify(self, der: bytes) -> tuple[Identity, x509.Certificate]:
        """Check a certificate against the root of the very member that it claims."""
        identity, certificate = self.verify_ignoring_expiry(der)
        root, now = self._members[identity.member].root_named(certificate.issuer), datetime.now(UTC)
        assert root
        for whose, end, fix in (
            (f"root of {identity.member}", root.not_valid_after_utc, "replace"),
            (f"certificate of {identity}", certificate.not_valid_after_utc, "renew"),
        ):
            if now > end:
                raise RefusedError(
                    f"the {whose} has expired, on {_minute(end)} (the clock that checked it says "
                    f"{_minute(now)}); {fix} it"
                )
        return identity, certificate

    def verify_ignoring_expiry(self, der: bytes) -> tuple[Identity, x509.Certificate]:
        """As `verify`, but the certificate or its root may have expired.

        It is for signed records that outlive their signer's certificate, never for a caller.
        """
        certificate, identity = _parse(der)
        member = self._members.get(identity.member)
        if member is None or not _issued_by(der, member.roots):
            raise RefusedError(
                f"the certificate was not issued by the root of {identity.member[:63]!r} "
                "on this roster"
            )
        if identity.role not in member.roles:
            raise RefusedError(f"the roster does not let {member.name} issue {identity.role} roles")
        if (now := datetime.now(UTC)) < (start := certificate.not_valid_before_utc):
            raise RefusedError(
                f"the certificate of {identity} is not valid yet, until {_minute(start)} (the "
                f"clock that checked it says {_minute(now)}); check the clocks"
            )
        return identity, certificate


def load_roster(path: Path) -> Roster:
    return _roster(read_document(path), str(path))


@lru_cache(maxsize=4)
def _roster(data: bytes, source: str) -> Roster:
    return parse_settings(Roster, data, source)


@lru_cache(maxsize=2048)
def _parse(der: bytes) -> tuple[x509.Certificate, Identity]:
    try:
        certificate = x509.load_der_x509_certificate(der)
    except (ValueError, x509.InvalidVersion):
        raise RefusedError("the certificate cannot be read") from None
    return certificate, Identity.claimed_by(certificate)


def claimed(der: bytes) -> tuple[Identity, x509.Certificate]:
    """What a certificate says of itself, unchecked."""
    return _parse(der)[::-1]


@lru_cache(maxsize=2048)
def _issued_by(der: bytes, roots: str) -> bool:
    for root in x509.load_pem_x509_certificates(roots.encode()):
        with suppress(ValueError, TypeError, InvalidSignature, UnsupportedAlgorithm):
            _parse(der)[0].verify_directly_issued_by(root)
            return True
    return False


def _minute(moment: datetime) -> str:
    return f"{moment:%F %H:%M} UTC"


def _fingerprint(document: object) -> str:
    """160 bits, so that whoever assembles the roster cannot find two with one fingerprint."""
    canonical = json.dumps(document, sort_keys=True)
    letters = base64.b32encode(hashlib.sha256(canonical.encode()).digest()[:20]).decode()
    return "-".join(textwrap.wrap(letters, 4))
