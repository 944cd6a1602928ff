"""Sending a notification for each job that waits."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from services.common.interceptors import expected
from services.common.logs import log
from services.party.config import Notify, PartyConfig
from services.party.context import PartyContext
from services.party.notify import mail, webhook
from services.party.notify.failures import PartlySentError
from services.party.notify.message import Message, about_job

_RETRY_SECONDS = 60


@dataclass(frozen=True)
class Way:
    name: str
    bit: int
    """In a job's `notified`."""
    send: Callable[[PartyConfig, Message], str]


def ways_of(settings: Notify) -> list[Way]:
    ways = [Way("webhook", 1, webhook.post)] if settings.webhook or settings.webhook_file else []
    return [*ways, Way("e-mail", 2, mail.send)] if settings.email else ways


class Notifier:
    """Once for each job and way, through restarts, and again later if it could not be sent."""

    def __init__(self, party: PartyContext) -> None:
        self._party, self._wake = party, asyncio.Event()
        self._ways = ways_of(party.config.notify)
        if self._ways:
            party.runtime.background.keep("notify", self._run)

    def soon(self) -> None:
        self._wake.set()

    def _send(self) -> bool:
        party, settings, sent = self._party, self._party.config.notify, True
        for way in self._ways:
            for entry in party.state.jobs(
                "state = 'pending' AND NOT coalesce(notified, 0) & ?", way.bit
            ):
                try:
                    try:
                        way.send(party.config, about_job(party.name, entry, settings))
                    except PartlySentError as error:
                        log.warning("%s", error)
                    party.state.mark_notified(entry.request.job_id, way.bit)
                except Exception as error:
                    cause = expected(error, party.runtime.trust)
                    log.warning("the %s failed, and is tried again: %s", way.name, cause)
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
