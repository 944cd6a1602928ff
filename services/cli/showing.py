"""How a command hands over any result: as text, as JSON, or in a file."""

import sys
from collections.abc import Collection, Mapping
from pathlib import Path

from fedspn.base.presentation import csv, html, json, text
from fedspn.base.presentation.result import Result
from services.cli.terminal import note
from services.pages.csv import text_output


def write_result(result: Result, out: Path) -> None:
    """As HTML or JSON if the file's name says so, and otherwise as CSV."""
    suffix = out.suffix.lower()
    if suffix == ".json":
        content = json.render(result)
    elif suffix in (".html", ".htm"):
        content = html.render(result.presentation())
    else:
        content = csv.render(result.presentation())
    with text_output(out) as stream:
        stream.write(content)
    note(f"wrote {out}")


def show_result(
    result: Result,
    out: Path | None = None,
    as_json: bool = False,
    *,
    said: Collection[str] = (),
    keys: Mapping[str, object] | None = None,
) -> None:
    """Do what `--out` and `--json` ask.

    `said` has the warnings that the SDK has already given, and `keys` more for the printed JSON.
    """
    presentation = result.presentation()
    if out:
        write_result(result, out)
    if as_json:
        print(json.render(result, **(keys or {})))
    elif not out:
        print(text.render(presentation))
    if out or as_json or not sys.stdout.isatty():  # or else nobody would see them
        for warning in presentation.all_warnings:
            if warning not in said:
                note(f"warning: {warning}")
