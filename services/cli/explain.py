"""`fedspn explain`."""

from typing import Annotated

import typer

from fedspn.base.errors import InputError
from fedspn.base.warning_log import collecting
from services.cli import options as o
from services.cli.answers import Annotate, asked_event, finish, write_columns
from services.cli.terminal import row_progress
from services.pages.csv import check_destination


def explain(
    name: o.ModelName,
    file: o.Table,
    target: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="Default: the model's outcome.")
    ] = None,
    event: o.AskedEvent = None,
    at: o.RiskAt = None,
    keep: o.Keep = None,
    annotate: Annotate = False,
    out: o.Out = None,
    sheet: o.Sheet = None,
    encoding: o.Encoding = None,
    verify: o.Verify = False,
    timeout: o.Timeout = None,
    profile: o.Profile = None,
    as_json: o.Json = False,
) -> None:
    """Show what each known cell does to each row's risk: the risk, less that without the cell.

    \b
    Example: fedspn explain heart patients.csv --target num --keep id
    """
    check_destination(out, [file])
    with o.open_model(name, profile, timeout, verify=verify) as model:
        if (target := target or model.info.outcome) is None:
            raise InputError(f"{name} was trained without --outcome; name a column with --target")
        asked = asked_event(model, target, event)
        with collecting() as warnings, row_progress() as progress:
            blocks = model.explain_file(
                file,
                target=target,
                event=event,
                at=at or None,
                keep=keep or (),
                sheet=sheet,
                encoding=encoding,
                annotate=annotate,
                progress=progress,
            )
            summary = write_columns(blocks, out, as_json)
        finish(model, summary, out, as_json, warnings, asked)
