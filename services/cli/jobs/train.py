"""`fedspn train`."""

import time
from pathlib import Path
from typing import Annotated, Any

import typer

from fedspn.base.errors import InputError
from fedspn.base.job_terms import TrainTerms
from services.cli import options as o
from services.cli.declared import takes_options
from services.cli.terminal import event_note, job_progress, note, warn_of_noise
from services.cli.train import leaving_the_job_running, report_job
from spn.options.train import TrainOptions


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


@takes_options(TrainOptions, TrainTerms)
def train(
    name: Annotated[str, typer.Argument(help="The model. An existing one gets a new version.")],
    options: dict[str, Any],
    wait: o.Wait = True,
    profile: o.Profile = None,
    as_json: o.Json = False,
) -> None:
    """Train a model across the sites.

    \b
    Example: fedspn train heart --outcome num --holdout 0.1 --profile fed/profile.yaml
    """
    options["forest"] = read_forest(options.get("forest"))
    with o.connect(profile) as client, leaving_the_job_running(), job_progress() as progress:
        started = time.perf_counter()
        job = client.train(name, wait=wait, progress=progress, **options)
        seconds = time.perf_counter() - started
        if wait and ("epsilon" in options or "outcome" in options):
            info = client.model_info(f"{job.model}@{job.version}")
            warn_of_noise(info)
            if info.outcome:
                note(event_note(info))
    report_job(job, as_json, seconds)
