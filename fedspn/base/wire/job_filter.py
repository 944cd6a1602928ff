"""Which jobs a listing has."""

from typing import Any

from fedspn.base.errors import InputError
from fedspn.base.job_record import kind_name, state_name
from fedspn.v1 import job_pb2
from fedspn.v1.coordinator_pb2 import ListJobsRequest

MOST_LISTED = 200
_STATE_NAMES = {number: state_name(number) for number in job_pb2.State.values() if number}
_KIND_NAMES = {number: kind_name(number) for number in job_pb2.JobKind.values() if number}
STATES = tuple(_STATE_NAMES.values())
KINDS = tuple(dict.fromkeys(_KIND_NAMES.values()))


def _numbers(name: str | None, names: dict[Any, str], what: str) -> list[Any]:
    if name is not None and name not in names.values():
        known = ", ".join(dict.fromkeys(names.values()))
        raise InputError(f"{name[:40]!r} is no {what} of job; give one of {known}")
    return [number for number in names if names[number] == name]


def listing_request(
    state: str | None, kind: str | None, before: str | None, limit: int
) -> ListJobsRequest:
    if not 1 <= limit <= MOST_LISTED:
        raise InputError(f"a listing has from 1 to {MOST_LISTED} jobs")
    return ListJobsRequest(
        states=_numbers(state, _STATE_NAMES, "state"),
        kinds=_numbers(kind, _KIND_NAMES, "kind"),
        before=before or "",
        limit=limit,
    )


def is_listed(job: job_pb2.Job, request: ListJobsRequest) -> bool:
    """Whether the job has one of the request's states and kinds."""
    has_state = not request.states or job.state in request.states
    return has_state and (not request.kinds or job.request.kind in request.kinds)


def filter_here(jobs: list[job_pb2.Job], request: ListJobsRequest) -> list[job_pb2.Job]:
    """For a coordinator of release 0.1 or 0.2, which sends its latest jobs whatever was asked."""
    if request.before:
        is_start = [job.request.job_id.startswith(request.before) for job in jobs]
        jobs = jobs[is_start.index(True) + 1 :] if any(is_start) else []
    return [job for job in jobs if is_listed(job, request)][: request.limit]
