"""The single refreshes that a refresh of many versions stands for."""

import hashlib
from collections.abc import Iterable
from itertools import groupby

from fedspn.v1 import job_pb2 as pb

MAX_VERSIONS = 100_000


def refresh_id(job_id: str, version: int) -> str:
    return hashlib.sha256(f"fedspn refresh {job_id} {version}".encode()).hexdigest()[:32]


def single_refresh(request: pb.JobRequest, version: int) -> pb.JobRequest:
    """Each service derives this from the signed request, so it needs no signature."""
    return pb.JobRequest(
        job_id=refresh_id(request.job_id, version),
        kind=pb.JOB_KIND_STRICT_RESHARE if request.queriers else pb.JOB_KIND_RESHARE,
        model=request.model,
        version=version,
        created_at=request.created_at,
        deadline=request.deadline,
        queriers=request.queriers,
        purpose=request.purpose,
        compute_seconds=request.compute_seconds,
        refresh_of=request.job_id,
    )


def versions_text(versions: Iterable[int]) -> str:
    """Such as "1 to 4, 7, 8"."""
    parts = []
    for _, pairs in groupby(enumerate(sorted(versions)), lambda pair: pair[1] - pair[0]):
        run = [str(version) for _, version in pairs]
        parts += [f"{run[0]} to {run[-1]}"] if len(run) > 2 else run
    return ", ".join(parts)
