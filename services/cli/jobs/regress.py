"""`fedspn regress`."""

import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

from fedspn.base.errors import FedSpnWarning, InputError
from fedspn.base.job_terms import DataTerms
from services.cli import options as o
from services.cli.declared import takes_options
from services.cli.showing import show_result
from services.cli.terminal import job_progress, note
from services.cli.train import leaving_the_job_running, report_job
from services.pages.csv import check_destination
from spn.options.regress import RegressOptions


@takes_options(DataTerms, RegressOptions)
def regress(
    options: dict[str, Any],
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write .csv, .html or .json.")
    ] = None,
    job: Annotated[
        str | None, typer.Option(metavar="ID", help="Show an earlier job's result.")
    ] = None,
    wait: o.Wait = True,
    profile: o.Profile = None,
    as_json: o.Json = False,
) -> None:
    """Estimate each column's effect on an outcome, adjusted for the others, over all sites.

    \b
    Example: fedspn regress --outcome dead --columns age,sex --linear age --strata site
    Hazard ratios: fedspn regress --outcome dead --time days --columns age,sex
    """
    check_destination(out)
    if job and options.keys() - {"deadline", "compute_limit"}:
        raise InputError(
            "--job shows a result as it was made, so it takes no options for a new one"
        )
    if not job and "outcome" not in options:
        raise InputError("a regression needs an outcome; pass --outcome COLUMN")
    with o.connect(profile) as client, leaving_the_job_running(), job_progress() as progress:
        if not job:
            started = client.start_regression(**options)
            if not wait:
                report_job(started, as_json)
                note(f"`fedspn regress --job {started.id[:8]}` shows the result.")
                return
            job = started.id
        with warnings.catch_warnings(action="ignore", category=FedSpnWarning):
            result = client.regression(job, progress=progress)  # it shows its own warnings
    show_result(result, out, as_json)
