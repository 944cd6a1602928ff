"""`fedspn study`."""

import time
import warnings
from pathlib import Path
from typing import Annotated

import typer

from fedspn.base.errors import FedSpnWarning, InputError, JobError
from services.cli import options as o
from services.cli.showing import show_result
from services.cli.terminal import job_progress, note
from services.cli.train import report_job
from services.pages.csv import check_destination

app = o.group(
    "Run several jobs under one approval, for one report.",
    "fedspn study run study.yaml --out report.html",
)


@app.command()
def run(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The study, in YAML.")],
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the report as .html, or .json.")
    ] = None,
    restart: Annotated[
        bool, typer.Option("--restart", help="Run it anew on today's tables, with a new approval.")
    ] = False,
    wait: o.Wait = True,
    profile: o.Profile = None,
    as_json: o.Json = False,
) -> None:
    """Run a study, or go on with one that was run before. Exits with 1 if a step has no result.

    \b
    Example: fedspn study run study.yaml --out report.html
    """
    from fedspn.base.presentation.facts import date_text
    from fedspn.base.study.file import read_study

    check_destination(out, [file])
    if out and out.suffix.lower() not in (".html", ".htm", ".json"):
        raise InputError(f"{out} must end in .html or .json; the report's tables download as CSV")
    read_study(file)  # so that a mistake shows even without a federation
    with o.connect(profile) as client:
        began = int(time.time())
        job = client.start_study(file, restart=restart)
        if job.done or job.created.timestamp() < began:
            note(f"going on with the run of {date_text(job.created)}; --restart runs it anew")
        if not wait:
            report_job(job, as_json)
            note("The study goes on. Run this again without --no-wait for its report.")
            return
        try:
            with job_progress() as progress, warnings.catch_warnings():
                warnings.simplefilter("ignore", FedSpnWarning)  # they are all shown at the end
                study = client.study(job.id, progress=progress)
        except KeyboardInterrupt:
            note("The study goes on. Run this again for its report.")
            raise
    if out and out.suffix.lower() != ".json":
        study.write_report(out)
        note(f"wrote {out}")
        if as_json:
            show_result(study, as_json=True)
        else:
            for warning in study.presentation().all_warnings:
                note(f"warning: {warning}")
    else:
        show_result(study, out, as_json)
    if study.failed:
        steps = " and ".join(f"step {step.number} ({step.kind})" for step in study.failed)
        raise JobError(f"{steps} gave no result; --restart runs the whole study anew")
