"""`fedspn tabulate`."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fedspn.base.errors import InputError
from fedspn.base.job_terms import TabulateTerms
from services.cli import options as o
from services.cli.declared import takes_options
from services.cli.terminal import job_progress, note, print_json, print_table
from services.cli.train import leaving_the_job_running, report_job
from services.pages.csv import check_destination, csv_rows, text_output
from spn.options.tabulate import TabulateOptions

if TYPE_CHECKING:
    from fedspn import Tabulation


def _write(result: "Tabulation", out: Path) -> None:
    from services.pages.tabulation import csv_lines, tabulation_page

    if (suffix := out.suffix.lower()) in (".html", ".htm", ".json"):
        text = (
            json.dumps(asdict(result), indent=2) if suffix == ".json" else tabulation_page(result)
        )
        with text_output(out) as stream:
            stream.write(text)
        return
    with csv_rows(out) as write:
        write(csv_lines(result))


@takes_options(TabulateTerms, TabulateOptions)
def tabulate(
    options: dict[str, Any],
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write .csv, .html or .json.")
    ] = None,
    job: Annotated[
        str | None, typer.Option(metavar="ID", help="Show an earlier job's table, at no cost.")
    ] = None,
    wait: o.Wait = True,
    profile: o.Profile = None,
    as_json: o.Json = False,
) -> None:
    """Count all sites' patients by every column's values: a pooled Table 1.

    \b
    Example: fedspn tabulate --by num --epsilon 0.5 --out table1.html
    """
    from fedspn.base.tabulation import footnote, lines

    check_destination(out)
    if job and options.keys() - {"deadline", "compute_limit"}:
        raise InputError("--job shows a table as it was made, so it takes no options for a new one")
    with o.connect(profile) as client, leaving_the_job_running(), job_progress() as progress:
        if not job:
            started = client.start_tabulation(**options)
            if not wait:
                report_job(started, as_json)
                note(f"`fedspn tabulate --job {started.id[:8]}` shows the table.")
                return
            job = started.id
        result = client.tabulation(job, progress=progress)
    if out:
        _write(result, out)
        note(f"wrote {out}")
    if as_json:
        print_json(result)
    elif not out:
        print_table(*lines(result))
        print(f"\n{footnote(result)}")
