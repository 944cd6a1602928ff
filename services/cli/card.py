"""`fedspn identity edit`."""

from typing import Annotated

from typer import Option

from fedspn.base.errors import InputError
from services.cli.identity import (
    Address,
    Days,
    MemberDir,
    PartyAddress,
    RelayAddresses,
    identity_app,
)
from services.cli.terminal import note


@identity_app.command()
def edit(
    directory: MemberDir,
    party: PartyAddress = None,
    coordinator: Address = None,
    gateway: Address = None,
    relay: RelayAddresses = None,
    remove: Annotated[
        list[str] | None, Option(metavar="SERVICE", help="Take this service off the card.")
    ] = None,
    data_only: Annotated[
        bool | None, Option("--data-only/--holder", help="Whether its party holds no shares.")
    ] = None,
    operators: Annotated[bool | None, Option(help="Whether it may issue operators.")] = None,
    passthrough: Annotated[
        bool | None, Option(help="Whether its services use their host names in TLS.")
    ] = None,
    days: Days = 365,
) -> None:
    """Change a member's card: add, move or remove a service. What is not given stays.

    \b
    Example: fedspn identity edit member --relay relay.hub.example:443
    """
    from fedspn.base.trust.identity import SERVICE_ROLES
    from services.joining.cards import by_role, changed_member, save_card
    from services.joining.settings import port_of
    from services.local.membership import CARD_FILE, MemberFolder

    if unknown := set(remove or ()).difference(SERVICE_ROLES):
        raise InputError(f"{min(unknown)!r} is not one of {', '.join(SERVICE_ROLES)}")
    before = (folder := MemberFolder.open(directory)).member
    member = changed_member(
        before,
        by_role(party, coordinator, gateway, relay),
        remove=[role for role in SERVICE_ROLES if role in (remove or ())],
        data_only=data_only,
        operators=operators,
        passthrough=passthrough,
    )
    if member.fingerprint == before.fingerprint:
        print(f"card fingerprint {member.fingerprint}")
        note("The card is unchanged.")
        return
    for role in save_card(folder, member, days):
        note(f"The {role} has a new certificate, in {directory / role}.")
    print(f"card fingerprint {member.fingerprint}")
    for role, endpoint in member.services.items():
        if role not in before.services:
            note(f"`fedspn site init` writes the settings of the new {role}.")
        elif (port := port_of(endpoint)) and port != port_of(before.services[role]):
            note(f"Others will call the {role} on port {port}. Without Helm, check its `listen`.")
    held, holds = ("party" in m.services and not m.data_only for m in (before, member))
    if held != holds:
        note("The holders change, so each model then needs `fedspn models refresh NAME --all`.")
    note(
        f"Send {directory / CARD_FILE} to whoever assembles the roster. "
        "Restart your services once you have installed the new one."
    )
