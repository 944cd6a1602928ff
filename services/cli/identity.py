"""`fedspn identity` and `fedspn federation`. They work offline, and no private key ever moves."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Argument, Option

from fedspn.base.errors import InputError
from services.cli import options as o
from services.cli.replace_root import replace_root
from services.cli.terminal import note, print_json, print_table
from services.pages.csv import check_destination

if TYPE_CHECKING:
    from cryptography.x509 import Certificate

identity_app = o.group(
    "Make a member's root, and issue, renew and revoke its certificates.",
    "fedspn identity init north --name north --party fedspn.north.example:7400",
)
federation_app = o.group("Assemble and inspect the roster.", "fedspn federation show roster.yaml")
identity_app.command("replace-root")(replace_root)

MemberDir = Annotated[Path, Argument(metavar="DIR", help="The member's folder, with its root.")]
Address = Annotated[str | None, Option(metavar="HOST:PORT", help="Where others reach it.")]
PartyAddress = Annotated[
    str | None,
    Option(metavar="HOST:PORT", help="Where others reach it, or `relay` to accept no connection."),
]
RelayAddresses = Annotated[
    list[str] | None,
    Option(metavar="HOST:PORT", help="Where members reach its relay. Repeat it for spare ones."),
]
Operators = Annotated[
    bool, Option("--operators", help="May issue operators, as a coordinator's member always may.")
]
Passthrough = Annotated[
    bool, Option("--passthrough", help="Use the host names in TLS, for proxies that route on them.")
]
Days = Annotated[int, Option(min=1, max=3650, help="How long certificates last.")]


def _describe(certificate: "Certificate") -> str:
    from fedspn.base.trust.identity import Identity

    identity = Identity.claimed_by(certificate)
    return f"{identity} ({identity.role}), valid until {certificate.not_valid_after_utc:%F}"


@identity_app.command()
def init(
    directory: MemberDir,
    name: Annotated[str, Option("--name", metavar="NAME", help="The member's name on the roster.")],
    party: PartyAddress = None,
    coordinator: Address = None,
    gateway: Address = None,
    relay: RelayAddresses = None,
    data_only: Annotated[
        bool, Option("--data-only", help="Its party gives data, and holds no shares.")
    ] = False,
    operators: Operators = False,
    passthrough: Passthrough = False,
    days: Days = 365,
) -> None:
    """Make a member's root, its services' keys, and the public card to send.

    \b
    Example: fedspn identity init north --name north --party fedspn.north.example:7400
    """
    from fedspn.base.trust.identity import SERVICE_ROLES
    from services.local.membership import CARD_FILE, MemberFolder

    given = zip(
        SERVICE_ROLES, (party, coordinator, gateway, relay[0] if relay else None), strict=True
    )
    folder = MemberFolder.create(
        directory,
        name,
        {role: address for role, address in given if address},
        operators=operators or coordinator is not None,
        days=days,
        passthrough=passthrough,
        data_only=data_only,
        spare_relays=(relay or ())[1:],
    )
    print(f"card fingerprint {folder.member.fingerprint}")
    note(f"Send only {directory / CARD_FILE}. Keep {directory / 'root'} off the servers.")


@identity_app.command()
def request(
    directory: Annotated[
        Path, Argument(metavar="DIR", help="Your own folder. The key stays in it.")
    ],
) -> None:
    """As a client: make a key, a signing request for your sponsor, and a profile.

    \b
    Example: fedspn identity request alice
    """
    from services.local.membership import request_certificate

    print(request_certificate(directory))
    note(f"Send that file to your sponsor. Put the tls.crt and roster.yaml you get in {directory}.")


@identity_app.command()
def sign(
    directory: MemberDir,
    request: Annotated[Path, Argument(help="The client's request.csr.")],
    name: Annotated[
        str, Option("--name", metavar="NAME", help="Who it is, for budgets and audits.")
    ],
    out: Annotated[Path, Option(metavar="FILE", help="Where to write the certificate.")],
    role: Annotated[
        Literal["client", "operator"], Option(help="An operator may also train and delete.")
    ] = "client",
    days: Days = 365,
) -> None:
    """As a sponsor: issue or renew a client's certificate.

    \b
    Example: fedspn identity sign north request.csr --name alice --out tls.crt
    """
    from cryptography.hazmat.primitives.serialization import Encoding

    from fedspn.base.files import write
    from services.local.membership import MemberFolder

    check_destination(out, [request, *directory.glob("*/tls.*")])
    certificate = MemberFolder.open(directory).sign(request, name, role, days)
    write(out, certificate.public_bytes(Encoding.PEM))
    print(_describe(certificate))


@identity_app.command()
def renew(directory: MemberDir, days: Days = 365) -> None:
    """Renew the member's service certificates. Running services pick them up by themselves.

    \b
    Example: fedspn identity renew north
    """
    from services.local.membership import MemberFolder

    for certificate in MemberFolder.open(directory).renew(days):
        print(_describe(certificate))


@identity_app.command()
def revoke(
    directory: MemberDir,
    name: Annotated[
        str | None, Argument(help="A client's name or a service's role: all its certificates.")
    ] = None,
    certificate: Annotated[Path | None, Option(metavar="FILE", help="Or just this one.")] = None,
    profile: Annotated[
        Path | None,
        Option(metavar="FILE", help="Also hand the list to the federation, as this client."),
    ] = None,
    unlisted: Annotated[
        bool, Option("--unlisted", help="Revoke the name even if this folder has no record of it.")
    ] = False,
) -> None:
    """Add to the member's signed revocation list.

    \b
    Example: fedspn identity revoke north alice
    """
    from services.local.membership import MemberFolder

    if not (name or certificate):
        raise InputError("give a name, or --certificate FILE")
    path, count = MemberFolder.open(directory).revoke(name, certificate, unlisted=unlisted)
    revoked = f"Revoked every certificate of {name}" if name and unlisted else f"Revoked {count}"
    print(path)
    if profile:
        with o.connect(profile) as client:
            client.publish_revocations(path)
        note(f"{revoked}. The federation has the list, and spreads it by itself.")
    else:
        note(f"{revoked}. Put this file in one service's `revocations` folder, and it spreads.")


@identity_app.command("show")
def show_certificate(
    path: Annotated[Path, Argument(help="A certificate, or a folder with a tls.crt.")],
) -> None:
    """Show whose a certificate is, and when it expires.

    \b
    Example: fedspn identity show north/party
    """
    from fedspn.base.trust.credential import CERTIFICATE_FILE, read_certificate

    print(_describe(read_certificate(path / CERTIFICATE_FILE if path.is_dir() else path)))


@federation_app.command()
def assemble(
    cards: Annotated[list[Path], Argument(help="Every member's card.yaml.")],
    out: Annotated[Path, Option(metavar="FILE", help="Where to write the roster.")],
    threshold: o.Threshold = None,
) -> None:
    """Join the members' cards into a roster. Anyone may do this.

    \b
    Example: fedspn federation assemble cards/*.yaml --out roster.yaml
    """
    from fedspn.base.files import load, write
    from fedspn.base.trust.roster import Card
    from services.local.membership import assemble_roster, document_text

    check_destination(out, cards)
    write(out, document_text(assemble_roster([load(Card, c).member for c in cards], threshold)))
    show_roster(out)


@federation_app.command("show")
def show_roster(
    roster: Annotated[Path, Argument(help="The roster.")],
    card: Annotated[
        Path | None, Option(metavar="FILE", help="Fail unless this card is in it, unchanged.")
    ] = None,
    as_json: o.Json = False,
) -> None:
    """Show a roster, and the one fingerprint that all members must compare.

    \b
    Example: fedspn federation show roster.yaml --card north/card.yaml
    """
    from fedspn.base.files import load
    from fedspn.base.trust.roster import Card, Roster

    parsed = load(Roster, roster)
    if card and load(Card, card).member.fingerprint not in (m.fingerprint for m in parsed.members):
        raise InputError(f"{roster} does not hold {card} as it was made; do not accept it")
    if as_json:
        print_json({"fingerprint": parsed.fingerprint} | parsed.model_dump(mode="json"))
        return
    rows = []
    for member in parsed.members:
        runs = ", ".join(
            f"{role} at {' and '.join(entry.addresses)}" for role, entry in member.services.items()
        )
        if member.next_root:
            runs += " (replacing its root)"
        if member.data_only:
            runs += " (data only)"
        rows.append((member.name, ", ".join(member.roles), runs))
    print_table(["MEMBER", "MAY ISSUE", "RUNS"], rows)
    parties, threshold = len(parsed.holders), parsed.threshold
    spare = parties - 2 * threshold - 1
    print(f"threshold {threshold} of {parties} holders; queries go on with {spare} of them down")
    print(f"fingerprint {parsed.fingerprint}")
