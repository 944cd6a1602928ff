"""One page of a list of jobs, filtered as its address says."""

from dataclasses import dataclass
from urllib.parse import urlencode

from flask import request

from fedspn import Job
from fedspn.base.wire.job_filter import KINDS, STATES
from services.console.research.context import research_context

PAGE_SIZE = 25


@dataclass(frozen=True)
class JobPage:
    jobs: list[Job]
    filters: dict[str, tuple[str, ...]]
    """The choices of each filter."""
    is_narrowed: bool
    newest: str | None
    """The address of the first page, unless this is it."""
    older: str | None
    """The address of the next page, if there is one."""


def job_page(kind: str | None = None) -> JobPage:
    """With a `kind`, the page lists only such jobs, and has no filter for it."""
    filters = {"state": STATES} if kind else {"state": STATES, "kind": KINDS}
    chosen = {name: request.args[name] for name in filters if request.args.get(name)}
    before = request.args.get("before") or None
    found = research_context().client.list_jobs(
        state=chosen.get("state"), kind=chosen.get("kind", kind), before=before, limit=PAGE_SIZE + 1
    )
    jobs, newest, older = found[:PAGE_SIZE], None, None
    if before:
        newest = f"{request.path}?{urlencode(chosen)}"
    if len(found) > PAGE_SIZE:
        older = f"{request.path}?{urlencode(chosen | {'before': jobs[-1].id})}"
    return JobPage(jobs, filters, bool(chosen or before), newest, older)
