"""Sharing a service among its clients: none takes every slot, and a heavy one gives way."""

import asyncio
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

from fedspn.base.errors import OverloadedError
from fedspn.base.trust.identity import Identity

_SMALLEST_LOAD = 0.25
_RESERVE = 1 / 3
"""More slots, for clients that have less than their even part when the usual ones are taken."""
_HEAD_START_SECONDS = 5.0
"""After this a light client has the right of way only half of the time, or it could starve others.
Which half follows the clock, so that all parties agree."""
_EXPECTED_SECONDS = 0.25
_Name = Identity | str


@dataclass
class _Client:
    busy_since: float
    idle_since: float
    """When the client became idle. This is in the future while its next call is still expected."""
    loads: list[float] = field(default_factory=list)
    turnstile: asyncio.Lock = field(default_factory=asyncio.Lock)

    def load(self, now: float) -> float:
        total = sum(self.loads)
        if not total and now < self.idle_since:
            return _SMALLEST_LOAD
        return total

    def has_rested(self, now: float) -> bool:
        earned = min(self.idle_since - self.busy_since, _HEAD_START_SECONDS)
        return not self.loads and now - self.idle_since > earned


class FairScheduler:
    def __init__(self, label: str, slots: int, longest_pause: float) -> None:
        self._label, self._slots, self._longest_pause = label, slots, longest_pause
        self._clients: dict[str, _Client] = {}
        self._ended = asyncio.Event()

    def _client(self, name: _Name, now: float) -> _Client:
        self._clients = {key: c for key, c in self._clients.items() if not c.has_rested(now)}
        return self._clients.setdefault(str(name), _Client(now, now))

    def expect(self, name: _Name) -> None:
        """Note that this client is likely to query soon, so that heavier clients start to
        give way.
        """
        now = time.monotonic()
        self._client(name, now).idle_since = now + _EXPECTED_SECONDS

    @contextmanager
    def admitted(self, name: _Name, load: float) -> Iterator[None]:
        client, load = self._client(name, time.monotonic()), max(load, _SMALLEST_LOAD)
        own, total = sum(client.loads), sum(sum(c.loads) for c in self._clients.values())
        modest = not own or own + load <= self._slots / len(self._clients)
        if total + load > self._slots + modest * max(1, self._slots * _RESERVE):
            raise OverloadedError(f"{self._label} is answering as much as it allows")
        client.loads.append(load)
        try:
            yield
        finally:
            client.loads.remove(load)
            client.idle_since = time.monotonic()
            self._ended.set()
            self._ended = asyncio.Event()

    def _must_wait(self, name: _Name) -> bool:
        own, now = sum(self._clients[str(name)].loads), time.monotonic()
        return any(
            now - other.busy_since < _HEAD_START_SECONDS or time.time() % 2 < 1
            for other in self._clients.values()
            if 0 < 2 * other.load(now) < own
        )

    async def give_way(self, name: _Name) -> None:
        """Pause while lighter clients should go first.

        An admitted query calls it before each step.
        """
        client, until = self._clients[str(name)], time.monotonic() + self._longest_pause
        if len(client.loads) > 1:
            async with client.turnstile:  # the event loop looks for newcomers between its steps
                await asyncio.sleep(0)
        while len(self._clients) > 1 and self._must_wait(name) and time.monotonic() < until:
            with suppress(TimeoutError):
                async with asyncio.timeout(min(1.001 - time.time() % 1, _EXPECTED_SECONDS)):
                    await self._ended.wait()
