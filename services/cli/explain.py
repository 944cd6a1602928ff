"""`fedspn explain`."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Annotated

import typer

from fedspn.base.errors import InputError
from services.cli import options as o
from services.cli.query import Columns, event_keys, finish, write_columns
from services.cli.terminal import row_progress
from services.pages.csv import check_destination

if TYPE_CHECKING:
    from fedspn import Model
    from fedspn.base.tables.read.streaming import CheckedFile

_OWN_COLUMNS = {"row", "column", "value", "outcome", "risk", "risk_without", "effect"}


def _explained(
    model: "Model", file: "CheckedFile", target: str, event: str | None, keep: Sequence[str]
) -> Iterator[Columns]:
    from services.cli.asking import as_rows

    before = 0
    with row_progress() as progress:
        for block in file.blocks(list(map(file.reader.place_of, keep))):
            rows = as_rows(block.codes, file.reader.schema)
            lines = model.explain(rows, target, event=event, progress=progress)
            kept = {n: [t[i] for i in lines.index] for n, t in zip(keep, block.texts, strict=True)}
            yield kept | {"row": lines.index + before + 1} | {c: lines[c] for c in lines.columns}
            before += len(rows)


def explain(
    name: o.ModelName,
    file: o.Table,
    target: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="Default: the model's outcome.")
    ] = None,
    event: o.AskedEvent = None,
    keep: o.Keep = None,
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
    from services.cli.asking import checked_file

    check_destination(out, [file])
    if clash := _OWN_COLUMNS & set(keep or ()):
        raise InputError(f"cannot keep {min(clash)!r}: an answer has that name")
    with o.open_model(name, profile, timeout, verify=verify) as model:
        if (target := target or model.info.outcome) is None:
            raise InputError(f"{name} was trained without --outcome; name a column with --target")
        named = event_keys(model, target, event)
        with checked_file(model, file, sheet, encoding) as checked:
            blocks = _explained(model, checked, target, event, keep or ())
            summary = write_columns(blocks, out, as_json)
        finish(model, named | summary, out, as_json)
