"""Identities, as certificates state them: a URI `urn:fedspn:MEMBER:ROLE` or `...:ROLE:NAME`."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Annotated, Literal, get_args
from urllib.parse import quote, unquote

from cryptography import x509
from pydantic import StringConstraints

from fedspn.base.errors import InputError, RefusedError

Role = Literal["party", "coordinator", "gateway", "relay", "operator", "client"]
ServiceRole = Literal["party", "coordinator", "gateway", "relay"]
ROLES: tuple[Role, ...] = get_args(Role)
SERVICE_ROLES: tuple[ServiceRole, ...] = get_args(ServiceRole)
QUERYING_ROLES: tuple[Role, ...] = ("client", "operator", "party")

NAME_PATTERN = r"^\w[\w .@()+-]{0,62}$"
# The length is apart, as Pydantic takes 20 ms to compile a counted repeat of Unicode letters.
Name = Annotated[str, StringConstraints(pattern=NAME_PATTERN.replace("{0,62}", "*"), max_length=63)]
_PREFIX = "urn:fedspn:"


@dataclass(frozen=True)
class Identity:
    member: str
    role: Role
    name: str = ""
    """Tells apart a member's clients and operators. Services have none."""

    def __str__(self) -> str:
        return f"{self.member}/{self.name or self.role}"

    @property
    def uri(self) -> str:
        parts = filter(None, (self.member, self.role, self.name))
        return _PREFIX + ":".join(quote(part, safe="") for part in parts)

    @classmethod
    def claimed_by(cls, certificate: x509.Certificate) -> "Identity":
        """Return the identity that a certificate states, unverified. `Roster.verify` checks it.

        Raises RefusedError unless it states exactly one, in the right form.
        """
        try:
            names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName)
            uris = names.value.get_values_for_type(x509.UniformResourceIdentifier)
            (uri,) = (uri for uri in uris if uri.startswith(_PREFIX))
            member, role, *rest = map(unquote, uri.removeprefix(_PREFIX).split(":"))
        except (x509.ExtensionNotFound, x509.DuplicateExtension, ValueError):
            raise RefusedError("the certificate does not hold one fedspn identity") from None
        name_count = 0 if role in SERVICE_ROLES else 1
        if role not in ROLES or len(rest) != name_count or "" in rest:
            raise RefusedError("the certificate's fedspn identity is malformed")
        return cls(member, role, *rest)


def listed(identity: Identity | str, patterns: Iterable[str]) -> bool:
    """Whether `identity` matches any of `patterns`, each MEMBER/NAME with * as a wildcard."""
    return any(fnmatchcase(str(identity), pattern) for pattern in patterns)


def check_name(name: str) -> str:
    if not re.fullmatch(NAME_PATTERN, name):
        raise InputError(
            f"{name!r} cannot be a name: use up to 63 letters, digits, '.', '_' and '-'"
        )
    return name


def default_server_name(role: str) -> str:
    """The name that TLS checks. It need not resolve, as each link trusts one member's root only."""
    return f"{role}.fedspn.internal"
