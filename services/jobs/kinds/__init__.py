"""One module for each kind of job. A party's own part in each is in `services.party.work`."""

from functools import cache

from fedspn.base.errors import InputError
from fedspn.v1 import job_pb2 as pb
from services.jobs.discovery import classes_declaring
from services.jobs.kind import JobKind


@cache
def all_kinds() -> dict[pb.JobKind.ValueType, type[JobKind]]:
    kinds = classes_declaring("wire_kinds", __name__, JobKind)
    return {number: kind for kind in kinds for number in kind.wire_kinds}


def kind_of(request: pb.JobRequest) -> JobKind:
    if request.kind not in all_kinds():
        raise InputError("the job is of an unknown kind; upgrade fedspn")
    return all_kinds()[request.kind](request)
