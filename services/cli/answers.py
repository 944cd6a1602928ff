"""What the commands that answer a file share: their options, their CSV and their summary."""

import secrets
import shutil
import sys
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fedspn.base.errors import FedSpnError
from fedspn.base.presentation import json, text
from services.cli.terminal import note, print_json
from services.pages.answers import Columns, csv_parts, rows_of
from services.pages.csv import text_output

if TYPE_CHECKING:
    from fedspn import Model
    from fedspn.base.events import Event

Annotate = Annotated[
    bool,
    typer.Option(
        "--annotate", help="Add each row's number and warnings, and what the answers are."
    ),
]
NoTarget = Annotated[
    bool, typer.Option("--no-target", help="Do not predict the model's outcome. It costs less.")
]


def write_columns(blocks: Iterable[Columns], out: Path | None, as_json: bool) -> dict[str, Any]:
    """As CSV, or under `answers` in the returned summary if stdout is kept for JSON.

    If the query stops midway, `out` is left alone, and another file gets what was paid for.
    """
    if as_json and out is None:
        answers = [dict(zip(block, row, strict=True)) for block in blocks for row in rows_of(block)]
        return {"rows": len(answers), "answers": answers}
    written = 0
    with text_output(out) as stream:
        try:
            for rows, lines in csv_parts(blocks):
                stream.write(lines)
                written += rows
        except (FedSpnError, KeyboardInterrupt):
            if written and out and Path(stream.name) != out:
                stream.flush()
                kept = out.with_stem(f"{out.stem}.incomplete-{secrets.token_hex(3)}")
                shutil.copyfile(stream.name, kept)
                note(f"the {written:,} lines that were answered are in {kept}")
            raise
    return {"rows": written}


def asked_event(model: "Model", target: str | None, event: str | None) -> "Event | None":
    from fedspn.base.asked import event_asked
    from spn.schema import Schema

    return event_asked(model.info, Schema.model_validate(model.schema), target, event)


def finish(
    model: "Model",
    summary: dict[str, Any],
    out: Path | None,
    as_json: bool,
    warnings: Sequence[str],
    event: "Event | None" = None,
) -> None:
    """Say what the answers are. `warnings` are those that the SDK gave for them."""
    from fedspn.base.answers import answers_presentation

    info = model.info
    shown = answers_presentation(info, event.label if event else None, warnings)
    for warning in shown.warnings:
        if warning not in (*warnings, *info.warnings):
            note(f"warning: {warning}")
    if as_json:
        head: dict[str, Any] = {"model": info.name, "version": info.version}
        if event:
            head |= {"event": event.value, "event_text": event.text}
        print_json(head | summary | {"about": json.about(shown)})
        return
    if out or sys.stdout.isatty():
        note(text.render(replace(shown, warnings=())))
    if out:
        note(f"wrote {summary['rows']:,} rows to {out}")
