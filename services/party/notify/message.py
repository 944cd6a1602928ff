"""What a notification says. It has no patient data, and no free text."""

from dataclasses import dataclass
from datetime import UTC, datetime

from services.jobs.kinds import kind_of
from services.party.config import Notify
from services.party.state.database import JobEntry


@dataclass(frozen=True)
class Message:
    subject: str
    text: str
    facts: dict[str, str]
    """For programs: `site`, `job`, `kind`, `model` and `requester`."""


def about_job(site: str, entry: JobEntry, settings: Notify) -> Message:
    request, kind = entry.request, kind_of(entry.request).name
    deadline = datetime.fromtimestamp(request.deadline, UTC)
    wish = f"{kind} {request.model}" if request.model else kind
    text = (
        f"A fedspn job waits for approval at {site}: {entry.requester} asks to {wish} "
        f"(job {request.job_id[:8]}). Decide before "
        f"{deadline:%F %H:%M} UTC, at {settings.console_url or '`fedspn site jobs`'}"
    )
    about = {"job": request.job_id, "kind": kind, "model": request.model}
    subject = f"fedspn: job {request.job_id[:8]} waits for approval at {site}"
    return Message(subject, text, {"site": site, **about, "requester": entry.requester})


def as_a_test(site: str) -> Message:
    text = f"This is a test of fedspn's notifications at {site}. No job waits."
    facts = {"site": site, "job": "", "kind": "test", "model": "", "requester": ""}
    return Message(f"fedspn: a test of notifications at {site}", text, facts)
