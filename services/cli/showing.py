"""How a command hands over any result: as text, as JSON, or in a file."""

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


def show_result(result: Result, out: Path | None = None, as_json: bool = False) -> None:
    """Do what `--out` and `--json` ask. The terminal shows the warnings in every case."""
    presentation = result.presentation()
    if out:
        write_result(result, out)
    if as_json:
        print(json.render(result))
    if out or as_json:
        for warning in presentation.all_warnings:
            note(f"warning: {warning}")
    else:
        print(text.render(presentation))
