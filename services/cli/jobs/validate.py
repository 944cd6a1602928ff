"""`fedspn validate`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from fedspn.base.errors import InputError
from fedspn.base.job_terms import ValidateTerms
from services.cli import options as o
from services.cli.declared import takes_options
from services.cli.showing import show_result
from services.cli.terminal import job_progress, note
from services.cli.train import leaving_the_job_running, report_job
from services.pages.csv import check_destination
from spn.options.validate import ValidateOptions


@takes_options(ValidateTerms, ValidateOptions)
def validate(
    name: Annotated[str | None, typer.Argument(help="The model, as NAME or NAME@VERSION.")] = None,
    *,
    options: dict[str, Any],
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write .csv, .html or .json.")
    ] = None,
    job: Annotated[
        str | None, typer.Option(metavar="ID", help="Show an earlier job's result, at no cost.")
    ] = None,
    wait: o.Wait = True,
    profile: o.Profile = None,
    as_json: o.Json = False,
) -> None:
    """Score a stored model on the sites' rows: AUC, Brier score, calibration and net benefit.

    \b
    Example: fedspn validate stroke --sites north,river,summit --by sex --out validation.html
    Example: fedspn validate relapse --at 1825
    """
    check_destination(out)
    if job and (name or options.keys() - {"deadline", "compute_limit"}):
        raise InputError("--job shows a result as it was made, so it takes no model and no options")
    if not job and not name:
        raise InputError("name the model to validate; `fedspn models list` shows them")
    with o.connect(profile) as client, leaving_the_job_running(), job_progress() as progress:
        if name:
            started = client.start_validation(name, **options)
            if not wait:
                report_job(started, as_json)
                note(f"`fedspn validate --job {started.id[:8]}` shows the result.")
                return
            job = started.id
        assert job is not None
        result = client.validation(job, progress=progress)
    show_result(result, out, as_json)
