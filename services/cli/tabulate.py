"""`fedspn tabulate`."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fedspn.base.errors import InputError
from services.cli import options as o
from services.cli.terminal import job_progress, note, print_json, print_table
from services.cli.train import leaving_the_job_running, report_job
from services.pages.csv import check_destination, csv_rows, text_output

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


def tabulate(
    by: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="Count within each of its values.")
    ] = None,
    epsilon: o.Epsilon = None,
    delta: o.Delta = None,
    dataset: o.Dataset = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write .csv, .html or .json.")
    ] = None,
    job: Annotated[
        str | None, typer.Option(metavar="ID", help="Show an earlier job's table, at no cost.")
    ] = None,
    sites: o.Sites = None,
    purpose: o.Purpose = None,
    deadline: o.Deadline = None,
    compute_limit: o.ComputeLimit = None,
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
    if job and (by or epsilon or delta or dataset or sites or purpose):
        raise InputError("--job shows a table as it was made, so it takes no options for a new one")
    with o.connect(profile) as client, leaving_the_job_running(), job_progress() as progress:
        if not job:
            terms = o.job_terms(purpose, deadline, compute_limit, sites)
            started = client.start_tabulation(
                by, dataset=dataset, epsilon=epsilon, delta=delta, **terms
            )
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
