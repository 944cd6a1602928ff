"""A party's part in each kind of job: a class with its `kind`, and a method for each stage."""

from functools import cache

from services.jobs.discovery import classes_declaring
from services.jobs.kind import JobKind
from services.party.work.base import PartyJob


@cache
def work_by_kind() -> dict[type[JobKind], type[PartyJob]]:
    return {work.kind: work for work in classes_declaring("kind", __name__, PartyJob)}
