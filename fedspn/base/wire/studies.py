"""The steps inside a study's request."""

from fedspn.base.trust.signing import decode
from fedspn.v1.job_pb2 import JobRequest

MAX_STEPS = 20


def step_requests(request: JobRequest) -> list[JobRequest]:
    """In order. There are none unless it is a study. Their signatures are not checked here."""
    return [decode(JobRequest, signed.payload) for signed in request.study.steps]
