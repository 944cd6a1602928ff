"""`fedspn identity replace-root`."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from fedspn.base.errors import InputError
from services.cli.terminal import note


def replace_root(
    directory: Annotated[Path, Argument(metavar="DIR", help="The member's folder, with its root.")],
    step: Annotated[
        Literal["begin", "switch", "finish"], Argument(help="The three steps, in this order.")
    ],
    roster: Annotated[
        Path | None,
        Option(metavar="FILE", help="For `switch`: the roster that everyone has installed."),
    ] = None,
    days: Annotated[int, Option(min=1, max=3650, help="How long certificates last.")] = 365,
) -> None:
    """Replace the member's root, with no pause in service.

    `begin` adds a next root to the card. Once everyone has a roster with that card, `switch`
    issues from the next root. Once the member's clients have new certificates, `finish` takes
    the former root off the card, for another roster.

    \b
    Example: fedspn identity replace-root north begin
    """
    from fedspn.base.trust.identity import Identity
    from fedspn.base.trust.roster import load_roster
    from services.local import root_replacement as replacement
    from services.local.membership import CARD_FILE, MemberFolder

    folder, card = MemberFolder.open(directory), directory / CARD_FILE
    if step == "switch":
        if roster is None:
            raise InputError("`switch` needs --roster FILE, to check that the next root is on it")
        for certificate in replacement.switch(folder, load_roster(roster), days):
            who = Identity.claimed_by(certificate)
            print(f"{who} ({who.role}), valid until {certificate.not_valid_after_utc:%F}")
        if clients := replacement.clients_left_behind(folder):
            note(f"Sign again the requests of {', '.join(each.name for each in clients)}.")
        if folder.revocation_file.exists():
            note(f"Put {folder.revocation_file}, signed anew, in a `revocations` folder.")
        note("Give the services their certificates. Then run the step `finish`.")
        return
    if step == "begin":
        replacement.begin(folder)
        note(f"Send {card} for a new roster. Once everyone has that, run the step `switch`.")
    else:
        clients = replacement.clients_left_behind(folder)
        replacement.finish(folder)
        if clients:
            names = ", ".join(each.name for each in clients)
            note(f"The next roster shuts out {names}, unless you sign their requests again.")
        note(f"Send {card} for a new roster, which the hub installs first.")
    print(f"card fingerprint {MemberFolder.open(directory).member.fingerprint}")
