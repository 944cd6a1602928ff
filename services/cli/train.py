"""`fedspn train` and `fedspn jobs`."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fedspn.base.errors import InputError
from services.cli import options as o
from services.cli.terminal import (
    event_note,
    job_progress,
    job_subject,
    note,
    print_json,
    print_table,
    traffic_text,
    warn_of_noise,
)

if TYPE_CHECKING:
    from fedspn import Job

jobs = o.group("Follow and stop training and refresh jobs.", "fedspn jobs list")
JobId = Annotated[str, typer.Argument(metavar="ID", help="A job's id, or the start of it.")]


def read_forest(path: Path | None) -> list[dict[str, Any]] | None:
    """A list of shapes, bare or under the key `structures`."""
    from fedspn.base.files import parse, read_yaml
    from spn.model.rat_spn import RatShape

    if path is None:
        return None
    document = read_yaml(path)
    shapes = document.get("structures") if isinstance(document, dict) else document
    if not isinstance(shapes, list) or not shapes:
        example = "- {depth: 2, repetitions: 4, sums: 3, inputs: 3}"
        raise InputError(f"{path} must be a list of shapes, such as: {example}")
    return [parse(RatShape, s, f"{path}, shape {i}").model_dump() for i, s in enumerate(shapes, 1)]


@contextmanager
def leaving_the_job_running() -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        note("The job goes on. `fedspn jobs list` shows it, and `fedspn jobs cancel` stops it.")
        raise


def report_job(job: "Job", as_json: bool, seconds: float | None = None) -> None:
    if as_json:
        print_json(asdict(job) | ({} if seconds is None else {"seconds": seconds}))
    elif job.state == "succeeded":
        took = "" if seconds is None else f"{seconds:.1f} s, "
        print(f"{job_subject(job)} is ready ({took}{traffic_text(job.traffic)})")
    else:
        print(f"job {job.id} is {job.state}")


def train(
    name: Annotated[str, typer.Argument(help="The model. An existing one gets a new version.")],
    dataset: o.Dataset = None,
    outcome: o.Outcome = None,
    event: o.Event = None,
    epsilon: o.Epsilon = None,
    delta: o.Delta = None,
    method: o.Method = "stack",
    components: o.Components = None,
    forest: o.Forest = None,
    weighting: o.Weighting = "rank",
    iterations: o.Iterations = None,
    tolerance: o.Tolerance = None,
    seed: o.Seed = 0,
    holdout: o.Holdout = None,
    sites: o.Sites = None,
    queriers: o.Queriers = None,
    purpose: o.Purpose = None,
    deadline: o.Deadline = None,
    compute_limit: o.ComputeLimit = None,
    wait: o.Wait = True,
    profile: o.Profile = None,
    as_json: o.Json = False,
) -> None:
    """Train a model across the sites.

    \b
    Example: fedspn train heart --outcome num --holdout 0.1 --profile fed/profile.yaml
    """
    with o.connect(profile) as client, leaving_the_job_running(), job_progress() as progress:
        started = time.perf_counter()
        job = client.train(
            name,
            dataset=dataset,
            method=method,
            components=components,
            forest=read_forest(forest),
            weighting=weighting,
            iterations=iterations,
            tolerance=tolerance,
            seed=seed,
            holdout=holdout,
            outcome=outcome,
            event=event,
            epsilon=epsilon,
            delta=delta,
            queriers=queriers or None,
            wait=wait,
            progress=progress,
            **o.job_terms(purpose, deadline, compute_limit, sites),
        )
        seconds = time.perf_counter() - started
        if wait and (epsilon or outcome):
            warn_of_noise(info := client.model_info(f"{job.model}@{job.version}"))
            if info.outcome:
                note(event_note(info))
    report_job(job, as_json, seconds)


def _detail(job: "Job") -> str:
    waiting = [
        f"{stage.name} waits for {site}" + (f" ({reason})" if reason else "")
        for stage in job.stages
        for site, reason in stage.waiting_for.items()
    ]
    return job.error or "; ".join(waiting[:8]) + f"; {len(waiting) - 8} more" * (len(waiting) > 8)


@jobs.command("list")
def list_jobs(profile: o.Profile = None, as_json: o.Json = False) -> None:
    """List the latest jobs, and the sites that each is waiting for.

    \b
    Example: fedspn jobs list
    """
    with o.connect(profile) as client:
        found = client.list_jobs()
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
