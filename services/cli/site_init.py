"""`fedspn site init`: a member's identity, its services' settings, and the files that run them."""

import os
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from fedspn.base.errors import InputError
from services.cli import options as o
from services.cli.data import check_table
from services.cli.identity import Address, Operators, PartyAddress, Passthrough, RelayAddresses
from services.cli.site_questions import Answers, ask_for_the_rest
from services.cli.terminal import note

if TYPE_CHECKING:
    from fedspn.base.trust.roster import Member
    from services.joining.settings import Choices

_CERTIFICATE_DAYS = 365


def _patterns(text: str, flag: str) -> list[str]:
    if not all(found := [each.strip() for each in text.split(",")]):
        raise InputError(f"{flag} takes names or patterns, with commas between them")
    return found


def _datasets(folder: Path, answers: Answers, reading: dict[str, str]) -> dict[str, Any]:
    from services.joining.settings import path_from

    if (answers.file is None) == (answers.query is None):
        raise InputError("give the table as --file or as --query, or pass --helper")
    if (answers.query is None) != (answers.url_file is None):
        raise InputError("--query and --url-file go together")
    if not (answers.schema and answers.dataset):
        raise InputError("give the agreed --schema, and the data set's agreed name as --dataset")
    entry: dict[str, Any] = {"schema": path_from(folder, answers.schema)}
    if answers.file:
        entry["file"] = path_from(folder, answers.file)
    elif answers.url_file:
        entry["sql"] = {"query": answers.query, "url_file": path_from(folder, answers.url_file)}
    return {answers.dataset: entry | reading}


def _check_settings(choices: "Choices", *, read_data: bool) -> None:
    """Refuses now what a service would refuse at its start, or at its first job."""
    from fedspn.base.files import read_bytes
    from services.joining.settings import checked_config
    from services.party.config import PartyConfig
    from services.party.datasets import Dataset

    for config in (checked_config(choices, role) for role in choices.services):
        config.configured_proxy()
        if config.proxy_ca and b"-----BEGIN" not in read_bytes(config.proxy_ca):
            raise InputError(f"{config.proxy_ca} is not a certificate in PEM form")
        if not isinstance(config, PartyConfig):
            continue
        for entry in config.datasets.values():
            dataset = Dataset.from_config(entry)
            if read_data:
                fix = "correct them, widen the schema, or pass --invalid missing"
                reader = dataset.reader(lenient=True)
                check_table(reader, fix if entry.invalid == "refuse" else None, as_json=False)
                usual = dataset.read(config.policy.min_rows)
                if warning := dataset.row_by_row_warning(reader, usual):
                    note(f"warning: {warning}")


def _user() -> str:
    import pwd

    try:
        return pwd.getpwuid(os.geteuid()).pw_name
    except KeyError:
        return str(os.geteuid())


def _systemd_files(choices: "Choices") -> dict[str, str]:
    from services.joining.settings import config_text, require_own_ports
    from services.joining.systemd import unit_name, unit_text

    require_own_ports(choices)
    files = {f"{role}.yaml": config_text(choices, role) for role in choices.services}
    return files | {unit_name(r): unit_text(choices, r, _user()) for r in choices.services}


def _systemd_commands(choices: "Choices") -> list[str]:
    from services.joining.systemd import unit_name

    units = (str(choices.folder.resolve() / unit_name(role)) for role in choices.services)
    doctor = ["fedspn doctor --config party.yaml"] if "party" in choices.services else []
    return [f"sudo systemctl enable --now {shlex.join(units)}", *doctor]


def _write_missing(folder: Path, files: dict[str, str]) -> None:
    """Settings may hold a proxy's password, so only units are for others to read."""
    from fedspn.base.files import write

    for name, text in files.items():
        if (path := folder / name).exists():
            note(f"kept {path} as it is")
        else:
            write(path, text, private=path.suffix != ".service")
            note(f"wrote {path}")


def _make_folders(choices: "Choices", files: dict[str, str]) -> None:
    """Under systemd, a service can write only in a state folder that exists already."""
    from services.joining.settings import REVOCATIONS_FOLDER, STATE_FOLDERS

    for role in choices.services:
        if f"{role}.yaml" in files and not (choices.folder / f"{role}.yaml").exists():
            (choices.folder / REVOCATIONS_FOLDER).mkdir(exist_ok=True)
            if role in STATE_FOLDERS:
                (choices.folder / STATE_FOLDERS[role]).mkdir(mode=0o700, exist_ok=True)


def _tell_next_steps(folder: Path, member: "Member", commands: list[str]) -> None:
    print(f"card fingerprint {member.fingerprint}")
    note(
        f"\nSend only {folder / 'member/card.yaml'}, to whoever assembles the roster.\n"
        f"Keep {folder / 'member/root'} off the servers, but for issuing certificates.\n"
        f"Save the roster that comes back as {folder / 'roster.yaml'}, and in that folder run:"
    )
    show = "fedspn federation show roster.yaml --card member/card.yaml"
    note("\n".join(f"  {command}" for command in (show, *commands)))


def init(
    folder: Annotated[Path, Argument(metavar="[DIR]", help="Where to write.")] = Path(),
    name: Annotated[
        str | None,
        Option("--name", metavar="NAME", help="The member's name. Without it, you are asked."),
    ] = None,
    party: PartyAddress = None,
    data_only: Annotated[
        bool,
        Option("--data-only", help="Give data and hold no shares. It implies --party relay."),
    ] = False,
    helper: Annotated[bool, Option("--helper", help="Hold shares and give no data.")] = False,
    coordinator: Address = None,
    gateway: Address = None,
    relay: RelayAddresses = None,
    operators: Operators = False,
    passthrough: Passthrough = False,
    dataset: Annotated[
        str | None, Option(metavar="NAME", help="The data set's name, the same at every site.")
    ] = None,
    schema: Annotated[
        Path | None, Option("--schema", metavar="FILE", help="The agreed schema.")
    ] = None,
    file: Annotated[Path | None, Option("--file", metavar="FILE", help="The site's table.")] = None,
    query: Annotated[str | None, Option(metavar="SQL", help="In place of --file.")] = None,
    url_file: Annotated[
        Path | None, Option(metavar="FILE", help="Holds the SQLAlchemy URL for --query.")
    ] = None,
    sheet: o.Sheet = None,
    encoding: o.Encoding = None,
    invalid: o.Invalid = "refuse",
    trainers: Annotated[
        str, Option(metavar="A,B", help="Patterns for who may start jobs, such as hub/*.")
    ] = "*",
    holders: Annotated[
        str, Option(metavar="A,B", help="The members that may hold shares of this site's data.")
    ] = "*",
    min_sites: Annotated[int, Option(metavar="N", min=1, help="The fewest sites in a job.")] = 3,
    require_privacy: Annotated[bool, Option(help="Refuse jobs without --epsilon.")] = True,
    max_epsilon: Annotated[float, Option(metavar="E", help="Of one job.")] = 1,
    total_epsilon: Annotated[float, Option(metavar="E", help="Of all jobs, for good.")] = 4,
    proxy: Annotated[str | None, Option(metavar="URL", help="http://HOST:PORT.")] = None,
    proxy_password_file: Annotated[
        Path | None, Option(metavar="FILE", help="For a proxy of http://USER@HOST:PORT.")
    ] = None,
    proxy_ca: Annotated[
        Path | None, Option(metavar="FILE", help="The CA of a proxy that inspects TLS.")
    ] = None,
    image: Annotated[
        str | None,
        Option(metavar="REPOSITORY", help="Write Helm values for this image, and no systemd unit."),
    ] = None,
    claim: Annotated[
        str | None, Option(metavar="NAME", help="With --image: the volume claim that has --file.")
    ] = None,
) -> None:
    """Set up a member: its identity, settings with a safe policy, and systemd units or Helm values.

    It overwrites nothing. For a member that exists, it writes the files that its card's services
    still lack.

    \b
    Example: fedspn site init --name lakeside --data-only --dataset heart \\
      --schema schema.yaml --file patients.csv
    """
    from fedspn.base.trust.identity import check_name
    from fedspn.base.trust.roster import RELAYED
    from services.joining import helm
    from services.joining.cards import by_role, changed_member, new_member
    from services.joining.settings import MEMBER_FOLDER, Choices, path_from
    from services.local.membership import CARD_FILE, MemberFolder

    home = folder / MEMBER_FOLDER
    existing = MemberFolder.open(home).member if (home / CARD_FILE).exists() else None
    is_hub = bool(coordinator or gateway or relay)
    answers = Answers(name, party, data_only, helper, dataset, schema, file, query, url_file, proxy)
    if name is None and existing is None:
        answers = ask_for_the_rest(answers, is_hub=is_hub)
    party = answers.party or (RELAYED if answers.data_only and not existing else None)
    member = changed_member(
        existing or new_member(check_name(answers.name or "")),
        by_role(party, coordinator, gateway, relay),
        data_only=answers.data_only or None,
        operators=operators or None,
        passthrough=passthrough or None,
    )
    if existing and (member.fingerprint != existing.fingerprint or name not in (None, member.name)):
        raise InputError(f"{home / CARD_FILE} says otherwise; see `fedspn identity edit --help`")
    if not member.services:
        raise InputError("give --party HOST:PORT, --party relay, --data-only, or a hub's services")

    datasets: dict[str, Any] = {}
    has_source = answers.file or answers.query or answers.schema or answers.dataset
    is_set_up = (folder / ("party-values.yaml" if image else "party.yaml")).exists()
    if answers.helper and (has_source or member.data_only):
        raise InputError("a helper has no data; leave out --helper, or the data's options")
    if has_source and "party" not in member.services:
        raise InputError("only a party gives data; add --party or --data-only")
    if "party" in member.services and not answers.helper and (has_source or not is_set_up):
        reading = {"sheet": sheet, "encoding": encoding, "invalid": invalid}
        datasets = _datasets(folder, answers, {k: v for k, v in reading.items() if v})
    caps = {"max_epsilon": max_epsilon, "total_epsilon": total_epsilon}
    policy = {
        "approval": "manual",
        "trainers": _patterns(trainers, "--trainers"),
        "holders": _patterns(holders, "--holders"),
        "min_sites": min_sites,
        "privacy": {"required": require_privacy, **caps},
    }
    routing = {"proxy": answers.proxy} if answers.proxy else {}
    for key, path in (("proxy_password_file", proxy_password_file), ("proxy_ca", proxy_ca)):
        if path:
            routing[key] = path_from(folder, path)
    choices = Choices(folder, member.name, member.services, datasets, policy, routing)

    if image:  # the table may be where only the cluster can read it
        _check_settings(choices, read_data=bool(answers.file and answers.file.exists()))
        files = helm.helm_files(choices, helm.Cluster(image, claim))
        commands = helm.helm_commands(choices)
    elif claim:
        raise InputError("--claim is for Kubernetes, and needs --image")
    else:
        o.require_posix()
        files, commands = _systemd_files(choices), _systemd_commands(choices)
        _check_settings(choices, read_data=True)

    if not existing:
        member = MemberFolder.create(
            home,
            member.name,
            {role: endpoint.address for role, endpoint in member.services.items()},
            operators="operator" in member.roles,
            days=_CERTIFICATE_DAYS,
            passthrough=passthrough,
            data_only=member.data_only,
            spare_relays=(relay or ())[1:],
        ).member
    _make_folders(choices, files)
    _write_missing(folder, files)
    if not image and os.geteuid() == 0:
        note("warning: the units run as root, like this command; an account of their own is safer")
    _tell_next_steps(folder, member, commands)
