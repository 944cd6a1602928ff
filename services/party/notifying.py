"""Telling the approver that a job waits. The message has no patient data, and no free text."""

import asyncio
import json
import smtplib
import ssl
import urllib.request
from contextlib import suppress
from datetime import UTC, datetime
from email.message import EmailMessage
from email.utils import formatdate, make_msgid

from fedspn.base.files import read_bytes
from fedspn.base.trust.roster import host_and_port
from services.common.logs import log
from services.jobs.kinds import kind_of
from services.party.config import Notify
from services.party.context import PartyContext
from services.party.state.database import JobEntry

_WEBHOOK, _EMAIL = 1, 2
_CALL_SECONDS, _RETRY_SECONDS = 20, 60


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    def redirect_request(self, *_: object, **__: object) -> None:
        return None


def _facts(site: str, entry: JobEntry, settings: Notify) -> dict[str, str]:
    request, kind = entry.request, kind_of(entry.request).name
    deadline = datetime.fromtimestamp(request.deadline, UTC)
    wish = f"{kind} {request.model}" if request.model else kind
    text = (
        f"A fedspn job waits for approval at {site}: {entry.requester} asks to {wish} "
        f"(job {request.job_id[:8]}). Decide before "
        f"{deadline:%F %H:%M} UTC, at {settings.console_url or '`fedspn site jobs`'}"
    )
    about = {"job": request.job_id, "kind": kind, "model": request.model}
    return {"text": text, "site": site, **about, "requester": entry.requester}


def _post(settings: Notify, facts: dict[str, str]) -> None:
    file = settings.webhook_file
    url = read_bytes(file).decode().strip() if file else str(settings.webhook)
    if not url.startswith(("http://", "https://")):
        raise ValueError
    request = urllib.request.Request(
        url, json.dumps(facts).encode(), {"Content-Type": "application/json"}
    )
    urllib.request.build_opener(_NoRedirects).open(request, timeout=_CALL_SECONDS).close()


def _mail(settings: Notify, facts: dict[str, str]) -> None:
    mail = settings.email
    assert mail
    message = EmailMessage()
    message["Subject"] = f"fedspn: job {facts['job'][:8]} waits for approval at {facts['site']}"
    message["From"], message["To"] = mail.sender, ", ".join(mail.to)
    message["Date"], message["Message-ID"] = formatdate(), make_msgid(domain="fedspn.invalid")
    message.set_content(facts["text"])
    with smtplib.SMTP(*host_and_port(mail.server), "localhost", _CALL_SECONDS) as server:
        if mail.starttls:
            server.starttls(context=ssl.create_default_context())
        if mail.username and mail.password_file:
            server.login(mail.username, read_bytes(mail.password_file).decode().strip())
        server.send_message(message)


class Notifier:
    """Once for each job and way, through restarts, and again later if it could not be sent."""

    def __init__(self, party: PartyContext) -> None:
        self._party, self._wake, settings = party, asyncio.Event(), party.config.notify
        self._ways = {_WEBHOOK: _post} if settings.webhook or settings.webhook_file else {}
        self._ways |= {_EMAIL: _mail} if settings.email else {}
        if self._ways:
            party.runtime.background.keep("notify", self._run)

    def soon(self) -> None:
        self._wake.set()

    def _send(self) -> bool:
        party, settings, sent = self._party, self._party.config.notify, True
        for way, send in self._ways.items():
            for entry in party.state.jobs(
                "state = 'pending' AND NOT coalesce(notified, 0) & ?", way
            ):
                try:
                    send(settings, _facts(party.name, entry, settings))
                    party.state.mark_notified(entry.request.job_id, way)
                except Exception as error:  # its text may hold the URL's secret
                    what = "webhook" if way == _WEBHOOK else "e-mail"
                    log.warning(
                        "the %s failed (%s), and is tried again", what, type(error).__name__
                    )
                    sent = False
        return sent

    async def _run(self) -> None:
        pause = 1
        while True:
            self._wake.clear()
            if await asyncio.to_thread(self._send):
                pause = 1
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._wake.wait(), _RETRY_SECONDS)
            else:
                await asyncio.sleep(pause := min(2 * pause, _RETRY_SECONDS))
