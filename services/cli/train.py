"""`fedspn jobs`, and how any command reports a job."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from services.cli import options as o
from services.cli.showing import show_result
from services.cli.terminal import (
    InterruptedWhileFollowing,
    job_progress,
    job_subject,
    note,
    print_json,
    print_table,
    traffic_text,
)

if TYPE_CHECKING:
    from fedspn import Job

jobs = o.group("List, follow and stop jobs.", "fedspn jobs list")
JobId = Annotated[str, typer.Argument(metavar="ID", help="A job's id, or the start of it.")]


@contextmanager
def leaving_the_job_running() -> Iterator[None]:
    try:
        yield
    except InterruptedWhileFollowing:
        note("The job goes on. `fedspn jobs list` shows it, and `fedspn jobs cancel` stops it.")
        raise
    except KeyboardInterrupt:
        note("No job had been confirmed. If the request got through, `fedspn jobs list` shows it.")
        raise


def report_job(job: "Job", as_json: bool, seconds: float | None = None) -> None:
    if as_json:
        print_json(asdict(job) | ({} if seconds is None else {"seconds": seconds}))
    elif job.state == "succeeded":
        took = "" if seconds is None else f"{seconds:.1f} s, "
        results = {"regress": "the regression", "validate": f"the validation of {job_subject(job)}"}
        subject = results.get(job.kind) or job_subject(job)
        print(f"{subject} is ready ({took}{traffic_text(job.traffic)})")
    else:
        print(f"job {job.id} is {job.state}")


def _detail(job: "Job") -> str:
    waiting = [
        f"{stage.name} waits for {site}" + (f" ({reason})" if reason else "")
        for stage in job.stages
        for site, reason in stage.waiting_for.items()
    ]
    if len(waiting) > 8:
        waiting[8:] = [f"{len(waiting) - 8} more"]
    return job.error or "; ".join(waiting)


@jobs.command("list")
def list_jobs(
    state: Annotated[
        Literal["pending", "running", "succeeded", "failed", "cancelled"] | None,
        typer.Option(help="Only jobs in this state."),
    ] = None,
    kind: Annotated[
        str | None,
        typer.Option("--kind", metavar="KIND", help="Such as train, tabulate or reshare."),
    ] = None,
    before: Annotated[
        str | None, typer.Option(metavar="ID", help="Only jobs older than this one.")
    ] = None,
    limit: Annotated[
        int, typer.Option(metavar="N", min=1, max=200, help="The most to list.")
    ] = 200,
    profile: o.Profile = None,
    as_json: o.Json = False,
) -> None:
    """List the latest jobs, and the sites that each is waiting for.

    \b
    Example: fedspn jobs list --state running
    """
    with o.connect(profile) as client:
        found = client.list_jobs(state=state, kind=kind, before=before, limit=limit)
        last = found[-1].id if len(found) == limit else None
        if last and client.list_jobs(state=state, kind=kind, before=last, limit=1):
            note(f"There are older jobs. Add `--before {last[:8]}` to list them.")
    if as_json:
        print_json({"jobs": found})
        return
    rows = [
        (
            j.id[:8],
            j.kind,
            job_subject(j),
            j.state,
            f"{j.created:%F %H:%M}",
            j.requester,
            _detail(j),
        )
        for j in found
    ]
    print_table(["ID", "KIND", "MODEL", "STATE", "CREATED (UTC)", "BY", "DETAIL"], rows)


@jobs.command()
def show(job_id: JobId, profile: o.Profile = None, as_json: o.Json = False) -> None:
    """Show what a job was asked to do, and how far it is. This does not wait.

    \b
    Example: fedspn jobs show 3fa1c2d9
    """
    with o.connect(profile) as client:
        show_result(client.job_info(job_id), as_json=as_json)


@jobs.command()
def watch(job_id: JobId, profile: o.Profile = None, as_json: o.Json = False) -> None:
    """Follow a job until it is over. Exits with 1 unless it succeeds.

    \b
    Example: fedspn jobs watch 3fa1c2d9
    """
    with o.connect(profile) as client, job_progress() as progress:
        job = client.watch_job(job_id, progress=progress)
    report_job(job, as_json)


@jobs.command()
def cancel(job_id: JobId, profile: o.Profile = None, as_json: o.Json = False) -> None:
    """Stop a job, and free what it holds at every site.

    \b
    Example: fedspn jobs cancel 3fa1c2d9
    """
    with o.connect(profile) as client:
        report_job(client.cancel_job(job_id), as_json)
