"""Options that several commands take."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer
from typer import Argument, Option

from fedspn.base.errors import InputError
from fedspn.base.job_terms import TrainTerms
from services.cli.declared import flag_for
from services.common import collector
from spn.options.declaration import options_of

if TYPE_CHECKING:
    from fedspn import Client, Model


def group(purpose: str, example: str) -> typer.Typer:
    return typer.Typer(
        help=f"{purpose}\n\n\b\nExample: {example}",
        no_args_is_help=True,
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
    )


def connect(profile: Path | None, timeout: float | None = None) -> "Client":
    from fedspn import Client

    collector.finish_loading()
    return Client.from_profile(profile, timeout=timeout)


def is_model_file(name: str) -> bool:
    """A model's name has no slash. It may end in .json, and is then a file only if there is one."""
    return (
        "/" in name or os.sep in name or (name.lower().endswith(".json") and Path(name).is_file())
    )


@contextmanager
def open_model(
    name: str, profile: Path | None, timeout: float | None = None, *, verify: bool = False
) -> Iterator["Model"]:
    import fedspn

    alone = not profile and not os.environ.get("FEDSPN_PROFILE") and name.lower().endswith(".json")
    if is_model_file(name) or alone:
        yield fedspn.load(name)
    else:
        with connect(profile, timeout) as client:
            yield client.model(name, verify=verify)


Json = Annotated[bool, Option("--json", help="Print one JSON document.")]
Profile = Annotated[
    Path | None, Option(metavar="FILE", help="Who you are. Default: $FEDSPN_PROFILE.")
]
ModelName = Annotated[
    str,
    Argument(metavar="NAME", help="NAME for the latest, NAME@VERSION, or an exported FILE.json."),
]
Config = Annotated[Path, Option(metavar="FILE", help="The service's settings, in YAML.")]

Table = Annotated[
    Path, Argument(metavar="FILE", help="Text, a workbook, Parquet, or from SPSS, Stata or SAS.")
]
Sheet = Annotated[str | None, Option(metavar="NAME", help="The sheet, if several could be meant.")]
Encoding = Annotated[str | None, Option(metavar="NAME", help="Such as cp1250. Default: detect it.")]
SchemaFile = Annotated[
    Path | None, Option("--schema", metavar="FILE", help="Needed unless all cells are 0 or 1.")
]
Invalid = Annotated[
    Literal["refuse", "missing"], Option(help="What to do with a cell outside the schema.")
]

Threshold = Annotated[
    int | None, Option(metavar="T", help="The most holders that may collude. Default: (H-1)//2.")
]
Latency = Annotated[
    float,
    Option(metavar="MS", min=0, max=5000, help="One-way delay on every message between services."),
]

AskedEvent = Annotated[
    str | None,
    Option(
        metavar="VALUE", help="The value whose risk is meant. Default: the model's, or the second."
    ),
]

RiskAt = Annotated[
    list[float] | None,
    Option(
        "--at",
        metavar="TIME",
        help="For a survival model: the risk by then, as risk@TIME. Repeatable. "
        "Default: the end of each interval.",
    ),
]
ScoredAt = Annotated[
    list[float] | None,
    Option(
        "--at",
        metavar="TIME",
        help="For a survival model: score the risk by then. Repeatable. Default: its middle edge.",
    ),
]

Target = Annotated[str | None, Option(metavar="COLUMN", help="Also predict this column.")]
Keep = Annotated[
    list[str] | None,
    Option(metavar="COLUMN", help="Copy this input column to the answers. It is sent nowhere."),
]
Out = Annotated[Path | None, Option(metavar="FILE", help="Write here, and not to stdout.")]
Verify = Annotated[bool, Option("--verify", help="Compute every row twice.")]
Timeout = Annotated[float | None, Option(metavar="SECONDS", help="Give up after this long.")]


Holders = Annotated[
    int | None, Option(metavar="H", min=0, help="Only the first H files' sites hold shares.")
]
Helpers = Annotated[int, Option(metavar="N", min=0, help="Add N holders that have no data.")]
Relay = Annotated[
    bool, Option("--relay", help="Parties open no port, and are reached through a relay.")
]

_TERMS = options_of(TrainTerms)
Purpose = Annotated[str | None, flag_for(_TERMS["purpose"])]
Queriers = Annotated[list[str] | None, flag_for(_TERMS["queriers"])]
Deadline = Annotated[float | None, flag_for(_TERMS["deadline"])]
ComputeLimit = Annotated[float | None, flag_for(_TERMS["compute_limit"])]
Wait = Annotated[bool, Option(help="Follow the job until it is over.")]


def job_terms(
    purpose: str | None, deadline: float | None, compute_limit: float | None
) -> dict[str, Any]:
    """The terms that were given, as the SDK's keywords."""
    terms = {"purpose": purpose, "deadline": deadline, "compute_limit": compute_limit}
    return {key: value for key, value in terms.items() if value is not None}


def require_posix() -> None:
    if sys.platform == "win32":
        raise InputError("the services do not run on Windows; use WSL, or the container image")
