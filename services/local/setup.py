"""Lays out a federation in one folder, with the same files that real sites would have."""

import re
import secrets
import socket
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from fedspn.base.errors import InputError
from fedspn.base.files import Settings, load, parse, write, yaml_text
from fedspn.base.schemas.binary_default import schema_for
from fedspn.base.schemas.load import schema_document
from fedspn.base.tables.selection import Selection, Selector
from fedspn.base.trust.identity import Identity, ServiceRole
from fedspn.base.trust.roster import RELAYED
from services.local.membership import MemberFolder, assemble_roster, document_text
from services.party.config import DatasetConfig
from services.party.datasets import Dataset
from smpc.limits import MAX_PARTIES, check_threshold
from spn.limits import FEWEST_FITTED_ROWS, MAX_SITES, MIN_ROWS_PER_COMPONENT
from spn.schema import Schema

CONFIG_FOLDER = "_config"
_RESERVED = ("coordinator", "gateway", "profile.yaml", CONFIG_FOLDER)
_CERTIFICATE_DAYS = 3650
_UNLIMITED = 10**12
_PORTS = range(10_000, 32_000)
"""Below the ephemeral range, so that no outgoing connection takes a stopped service's port."""


class LocalService(Settings):
    name: str
    role: ServiceRole
    metrics_url: str


class Recipe(Settings):
    """What a local federation was made from."""

    sites: dict[str, Path]
    schema_file: Path | None = None
    threshold: int
    latency_ms: float = 0
    invalid: Literal["refuse", "missing"] = "refuse"
    holders: int | None = None
    """Of the sites, from the first. By default all."""
    helpers: int = 0
    relay: bool = False

    @property
    def helper_names(self) -> list[str]:
        return [f"helper-{number + 1}" for number in range(self.helpers)]


class Layout(Settings):
    format: Literal[1, 2]
    recipe: Recipe
    services: tuple[LocalService, ...]


@dataclass(frozen=True)
class Folder:
    path: Path

    @property
    def profile(self) -> Path:
        return self.path / "profile.yaml"

    @property
    def layout_file(self) -> Path:
        return self.path / CONFIG_FOLDER / "local.yaml"

    def member(self, service: str) -> Path:
        return self.path / CONFIG_FOLDER / "members" / service

    def config(self, service: str) -> Path:
        return self.member(service) / "config.yaml"

    def layout(self) -> Layout:
        if not self.layout_file.exists():
            raise InputError(f"{self.path} holds no federation; give `fedspn local up` site files")
        return load(Layout, self.layout_file)


def _site_name(file: Path) -> str:
    stem = Path(file.name.removesuffix(".gz")).stem
    return re.sub(r"^\W|[^\w .@()+-]", "_", stem)[:63]


def make_recipe(
    files: Sequence[Path],
    schema: Path | None,
    threshold: int | None,
    latency_ms: float,
    invalid: str,
    holders: int | None = None,
    helpers: int = 0,
    relay: bool = False,
) -> Recipe:
    if (holders or 0) > len(files):
        raise InputError(f"--holders is {holders}, and there are only {len(files)} sites")
    if len(files) + helpers > MAX_SITES:
        raise InputError(f"at most {MAX_SITES} parties are supported")
    holding = helpers + (len(files) if holders is None else holders)
    threshold = (holding - 1) // 2 if threshold is None else threshold
    try:
        check_threshold(holding, threshold)
    except ValueError as error:
        hint = ""
        if holding < 3:
            hint = " (--helpers)"
        elif holding > MAX_PARTIES:
            hint = " (--holders)"
        raise InputError(f"{error}{hint}") from None
    reserved = {*_RESERVED, *(f"helper-{n + 1}" for n in range(helpers))}
    if relay:
        reserved.add("relay")
    sites: dict[str, Path] = {}
    for file in files:
        name = _site_name(file)
        if name.casefold() in reserved:
            raise InputError(f"a site cannot be called {name!r}; rename {file}")
        if name.casefold() in map(str.casefold, sites):
            raise InputError(f"two sites would be called {name!r}; give each file its own name")
        if file.exists() and not file.is_file():
            raise InputError(f"cannot read {file}: a site's table must be a regular file")
        sites[name] = file.absolute()
    fields = {"sites": sites, "threshold": threshold, "latency_ms": latency_ms, "invalid": invalid}
    fields |= {"holders": holders, "helpers": helpers, "relay": relay}
    return parse(Recipe, fields | {"schema_file": schema and schema.absolute()}, "the federation")


def _cohort_rows(recipe: Recipe, file: Path, selector: Selector) -> tuple[int, list[str]]:
    """How many of a file's rows are in the cohort, and the reader's remarks."""
    config = DatasetConfig(schema=Path(), file=file, invalid=recipe.invalid)
    dataset = Dataset(config, selector.schema, frozenset())
    reader = dataset.reader(ranges=selector.ranges_needed)
    try:
        table = dataset.checked_table(reader, min_rows=1)
    except InputError as error:
        if not reader.problems:
            raise
        fix = "Correct it, or pass --invalid missing."
        if recipe.schema_file is None:
            fix = "Only 0 and 1 are read without --schema; `fedspn schema draft` makes one."
        raise InputError(f"{error}\n{reader.constraint_advice or fix}") from None
    return selector.select(table).remaining[-1], reader.remarks()


def check_sites(
    recipe: Recipe, *, fitting: bool = False, where: Sequence[str] = ()
) -> tuple[Schema, list[str]]:
    """The schema, and remarks on the files. Here one person owns them all, and may see errors.

    `fitting` says that each site is to fit components of its own, to the rows that meet `where`.
    """
    schema, remarks = schema_for(list(recipe.sites.values()), recipe.schema_file), []
    selector, counts = Selector(schema, Selection(tuple(where))), []
    fewest = MIN_ROWS_PER_COMPONENT if where else FEWEST_FITTED_ROWS
    counted = "rows in the cohort" if where else "rows"
    for file in recipe.sites.values():
        rows, own_remarks = _cohort_rows(recipe, file, selector)
        counts.append(rows)
        remarks += own_remarks
        if rows < fewest and (fitting or not where):
            remarks.append(
                f"{file} has {rows} {counted}, too few to fit components of its own; only "
                "--method joint and --epsilon give its rows their weight in the mixture"
            )
    if not any(counts):
        raise InputError(f"no row meets the conditions: {selector.cohort.words}")
    if fitting and max(counts) < fewest:
        raise InputError(
            f"no site has {fewest} {counted}, which it needs to fit components of its own; "
            "use --method joint"
        )
    return schema, remarks


def _reserve(port: int) -> bool:
    """Whether the port was free. It is then left in TIME_WAIT, which lasts a minute on Linux.

    A server may bind it meanwhile, as servers set SO_REUSEADDR. Another call of this one may not,
    so two federations that are starting do not choose the same port.
    """
    with socket.socket() as probe:
        try:
            probe.bind(("127.0.0.1", port))
        except OSError:
            return False
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        probe.listen()
        with socket.create_connection(probe.getsockname()):
            probe.accept()[0].close()
    return True


def free_ports(count: int) -> list[int]:
    ports: set[int] = set()
    while len(ports) < count:
        if _reserve(port := secrets.choice(_PORTS)):
            ports.add(port)
    return list(ports)


def _party_settings(recipe: Recipe, name: str) -> dict[str, Any]:
    dataset = {"schema": "../../schema.yaml", "file": str(recipe.sites.get(name))}
    limits = [f"{w}_{u}" for w in ("client", "sponsor") for u in ("rows", "requests_per_minute")]
    return {
        "datasets": {"default": dataset | {"invalid": recipe.invalid}}
        if name in recipe.sites
        else {},
        "policy": {
            "approval": "automatic",
            "min_rows": 1,
            "min_sites": 1,
            "cohorts": ["*"],
            "exact": "automatic",
            "by_site": "automatic",
            "budgets": dict.fromkeys(limits, _UNLIMITED),
            "privacy": {"max_delta": 1},
        },
    }


def lay_out(folder: Folder, recipe: Recipe, schema: Schema) -> None:
    roles: dict[str, ServiceRole] = dict.fromkeys([*recipe.sites, *recipe.helper_names], "party")
    roles |= {"coordinator": "coordinator", "gateway": "gateway"}
    roles |= {"relay": "relay"} if recipe.relay else {}
    data_only = list(recipe.sites)[recipe.holders :] if recipe.holders is not None else []
    for taken in (*roles, *_RESERVED):
        if (folder.path / taken).exists():
            raise InputError(f"{folder.path / taken} already exists; choose another folder")
    shared = folder.path / CONFIG_FOLDER
    (shared / "revocations").mkdir(parents=True)
    ports, members, services = free_ports(2 * len(roles)), [], []
    for name, role in roles.items():
        address, metrics = (f"127.0.0.1:{ports.pop()}" for _ in range(2))
        member = MemberFolder.create(
            folder.member(name),
            name,
            {role: RELAYED if recipe.relay and role == "party" else address},
            operators=role == "coordinator",
            days=_CERTIFICATE_DAYS,
            data_only=name in data_only,
        )
        config: dict[str, Any] = {
            "roster": "../../roster.yaml",
            "identity": role,
            "revocations": "../../revocations",
            "listen": address,
            "metrics_listen": metrics,
            "simulated_latency_ms": recipe.latency_ms,
        }
        if role in ("party", "coordinator"):
            config["state"] = f"../../../{name}"
        if role == "party":
            config |= _party_settings(recipe, name)
        if role == "coordinator":
            member.issue_into(
                shared / "operator", Identity(name, "operator", "local"), _CERTIFICATE_DAYS
            )
        write(folder.config(name), yaml_text(config))
        members.append(member.member)
        services.append(LocalService(name=name, role=role, metrics_url=f"http://{metrics}/metrics"))
    write(shared / "roster.yaml", document_text(assemble_roster(members, recipe.threshold)))
    write(shared / "schema.yaml", yaml_text(schema_document(schema), compact=True))
    profile = {"roster": f"{CONFIG_FOLDER}/roster.yaml", "identity": f"{CONFIG_FOLDER}/operator"}
    write(folder.profile, yaml_text(profile))
    newer = recipe.holders is not None or recipe.helpers or recipe.relay
    layout = Layout(format=2 if newer else 1, recipe=recipe, services=tuple(services))
    write(folder.layout_file, yaml_text(layout.model_dump(mode="json", exclude_defaults=True)))
