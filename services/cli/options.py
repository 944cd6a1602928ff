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

Method = Annotated[
    Literal["stack", "average", "joint"],
    Option(help="Pool the sites' own models, or (joint) fit one on all rows."),
]
Outcome = Annotated[
    str | None, Option(metavar="COLUMN", help="Train the model to predict this column.")
]
Event = Annotated[
    str | None,
    Option(metavar="VALUE", help="The outcome's value whose risk is meant. Default: the second."),
]
AskedEvent = Annotated[
    str | None,
    Option(
        metavar="VALUE", help="The value whose risk is meant. Default: the model's, or the second."
    ),
]
Components = Annotated[
    int | None, Option(metavar="K", help="Mixture components in the whole model. Default: 300.")
]
Forest = Annotated[
    Path | None, Option(metavar="FILE", help="RAT-SPN shapes, in place of --components.")
]
Weighting = Annotated[
    Literal["rank", "uniform", "inverse", "inverse-square"],
    Option(help="How a site weights its structures by their validation scores."),
]
Iterations = Annotated[
    int | None, Option(metavar="N", help="The most EM steps. Default: 30, or 300 with --tolerance.")
]
Tolerance = Annotated[
    float | None,
    Option(
        metavar="NATS", help="Stop EM once the score stays this close to its best for 10 steps."
    ),
]
Seed = Annotated[int, Option(metavar="N", help="For structures and EM, never for masks or keys.")]
Holdout = Annotated[
    float | None,
    Option(metavar="FRACTION", help="Keep rows back, and open pooled scores on them."),
]
Epsilon = Annotated[
    float | None, Option(metavar="E", help="Add noise for differential privacy. Smaller is safer.")
]
Delta = Annotated[float | None, Option(metavar="D", help="With --epsilon. Default: 1e-6.")]
Dataset = Annotated[str | None, Option(metavar="NAME", help="Needed if the sites offer several.")]
Deadline = Annotated[
    float | None,
    Option(metavar="SECONDS", help="When the job fails, approvals included. Default: 14 days."),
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
Sites = Annotated[
    str | None, Option(metavar="A,B,C", help="Whose data to use. Default: all that offer any.")
]
Purpose = Annotated[
    str | None, Option(metavar="TEXT", help="Shown to approvers, and kept in the audit log.")
]
Queriers = Annotated[
    list[str] | None,
    Option(metavar="PATTERN", help="Who may query the model, as MEMBER/NAME with *. Repeatable."),
]
ComputeLimit = Annotated[
    float | None,
    Option(metavar="SECONDS", help="Time allowed once all sites have approved. Default: 3600."),
]
Wait = Annotated[bool, Option(help="Follow the job until it is over.")]


def job_terms(
    purpose: str | None,
    deadline: float | None,
    compute_limit: float | None,
    sites: str | None = None,
) -> dict[str, Any]:
    """As the SDK takes them."""
    names = None if sites is None else [name.strip() for name in sites.split(",") if name.strip()]
    terms = {
        "purpose": purpose,
        "deadline": deadline,
        "compute_limit": compute_limit,
        "sites": names,
    }
    return {key: value for key, value in terms.items() if value is not None}


def require_posix() -> None:
    if sys.platform == "win32":
        raise InputError("the services do not run on Windows; use WSL, or the container image")
