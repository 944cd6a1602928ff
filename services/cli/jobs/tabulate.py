"""`fedspn tabulate`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from fedspn.base.errors import InputError
from fedspn.base.job_terms import TabulateTerms
from services.cli import options as o
from services.cli.declared import takes_options
from services.cli.showing import show_result
from services.cli.terminal import job_progress, note
from services.cli.train import leaving_the_job_running, report_job
from services.pages.csv import check_destination
from spn.options.tabulate import TabulateOptions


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

    With --outcome and --time, it also gives survival curves.

    \b
    Example: fedspn tabulate --by num --epsilon 0.5 --out table1.html
    Example: fedspn tabulate --by dead --summary age --where "age >= 65"
    Example: fedspn tabulate --outcome dead --time days --by stage --out curves.html
    """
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
    show_result(result, out, as_json, said=result.warnings)
