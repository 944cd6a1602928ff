"""What `fedspn models refresh` and `repair` share: running the jobs, and reporting them."""

import time
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from fedspn.base.errors import FedSpnError, NotFoundError
from services.cli.terminal import job_progress, note, print_json
from services.cli.train import leaving_the_job_running, report_job

if TYPE_CHECKING:
    from fedspn import Client, Job, ModelInfo

_OLDER_SERVICE = (
    "must be upgraded before this job",
    "of an unknown kind",
    "does not know; upgrade it",
)


def _one_by_one(
    client: "Client", models: Sequence["ModelInfo"], as_json: bool, terms: dict[str, Any]
) -> list["Job"]:
    jobs = []
    for model in models:
        started, reference = time.perf_counter(), f"{model.name}@{model.version}"
        with leaving_the_job_running(), job_progress() as progress:
            jobs.append(client.refresh_model(reference, progress=progress, **terms))
        if not as_json:
            report_job(jobs[-1], as_json, time.perf_counter() - started)
    return jobs


def _together(
    client: "Client", models: Sequence["ModelInfo"], restart: bool, terms: dict[str, Any]
) -> list["Job"] | None:
    """The versions' jobs, or without waiting the job that starts them.

    None if a service is of a release that refreshes only one version in a job.
    """
    from fedspn.base.wire.refreshes import refresh_id

    name, versions = models[0].name, [model.version for model in models]
    try:
        with leaving_the_job_running(), job_progress() as progress:
            whole = client.refresh_versions(
                name, versions, restart=restart, progress=progress, **terms
            )
    except FedSpnError as error:
        if not any(sign in str(error) for sign in _OLDER_SERVICE):
            raise
        note("a service runs an older release, so each version needs an approval of its own")
        return None
    if not terms["wait"]:
        return [whole]
    jobs = []
    for version in versions:
        with suppress(NotFoundError):  # an earlier run did it, or it has been deleted
            jobs.append(client.job_info(refresh_id(whole.id, version)))
    return jobs


def reshare(
    client: "Client", models: Sequence["ModelInfo"], as_json: bool, *, restart: bool, **terms: Any
) -> None:
    """`models` are versions of one name. `terms` are the keywords of `Client.refresh_model`."""
    jobs = _together(client, models, restart, terms) if len(models) > 1 else None
    if jobs is None:
        jobs = _one_by_one(client, models, as_json, terms)
    elif not as_json:
        for job in jobs:
            report_job(job, as_json)
    if as_json:
        print_json({"jobs": jobs})
