"""Changing a member's card. Its name and its root stay, so all that it has issued stays valid."""

from collections.abc import Collection, Mapping, Sequence

from fedspn.base.errors import InputError
from fedspn.base.files import parse, write
from fedspn.base.trust.authority import Authority
from fedspn.base.trust.identity import SERVICE_ROLES, Identity, ServiceRole, default_server_name
from fedspn.base.trust.roster import RELAYED, Card, Endpoint, Member
from services.local.membership import CARD_FILE, MemberFolder, document_text

Addresses = Mapping[ServiceRole, Sequence[str]]
"""Only a relay may have more than one."""


def by_role(
    party: str | None, coordinator: str | None, gateway: str | None, relays: Sequence[str] | None
) -> Addresses:
    """Those that are given."""
    single = ([] if address is None else [address] for address in (party, coordinator, gateway))
    return {r: each for r, each in zip(SERVICE_ROLES, (*single, relays), strict=True) if each}


def _endpoint(addresses: Sequence[str], *, passthrough: bool) -> dict[str, object]:
    address, *spares = addresses
    named = passthrough and address != RELAYED
    host = address.rpartition(":")[0]
    return {"address": address, "server_name": host if named else None, "spares": spares}


def new_member(name: str) -> Member:
    """One that runs nothing, with a root that is not kept. It lets a card be checked first."""
    return Member(name=name, roles=("client",), root=Authority.create(name).root_pem)


def changed_member(
    member: Member,
    addresses: Addresses,
    *,
    remove: Collection[ServiceRole] = (),
    data_only: bool | None = None,
    operators: bool | None = None,
    passthrough: bool | None = None,
) -> Member:
    """What is not given stays as it is. Raises InputError if the result is no valid card."""
    for role in remove:
        if role in addresses or role not in member.services:
            raise InputError(f"cannot remove the {role}: the card has none, or it is also given")
    services: dict[str, object] = {}
    for role in (role for role in SERVICE_ROLES if role not in remove):
        old = member.services.get(role)
        if role in addresses or (old and passthrough is not None):
            named = bool(old and old.server_name) if passthrough is None else passthrough
            wanted = addresses[role] if role in addresses else member.services[role].addresses
            services[role] = _endpoint(wanted, passthrough=named)
        elif old:
            services[role] = old
    if operators is False and "coordinator" in services:
        raise InputError("the coordinator's member always may issue operators")
    if operators is None:
        operators = "operator" in member.roles or "coordinator" in addresses
    if data_only is None:
        data_only = member.data_only and "party" in services
    roles = [*services, *(["operator"] if operators else []), "client"]
    if set(roles) == set(member.roles):  # their order is part of the fingerprint
        roles = list(member.roles)
    changes = {"roles": roles, "services": services, "data_only": data_only}
    return parse(Member, member.model_dump() | changes, "the card")


def _host_names(role: ServiceRole, endpoint: Endpoint) -> set[str]:
    """The names by which callers know the service in TLS."""
    if role == "relay":
        return {address.rpartition(":")[0] for address in endpoint.addresses}
    return {endpoint.server_name or default_server_name(role)}


def save_card(folder: MemberFolder, member: Member, days: float) -> list[ServiceRole]:
    """Writes the card, and returns the services that needed a new certificate for it.

    A running service shows that certificate at once, while its callers still have the old roster.
    So it carries the old host names too, until the next renewal.
    """
    changed, issued = MemberFolder(folder.path, member), list[ServiceRole]()
    for role, endpoint in member.services.items():
        old = folder.member.services.get(role)
        before, after = _host_names(role, old) if old else set(), _host_names(role, endpoint)
        if not after <= before:
            identity = Identity(member.name, role)
            changed.issue_into(folder.path / role, identity, days, sorted(before | after))
            issued.append(role)
    write(folder.path / CARD_FILE, document_text(Card(format=member.format, member=member)))
    return issued
