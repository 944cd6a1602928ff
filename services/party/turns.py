"""Sharing a party among its clients: none takes every slot, and a heavy one gives way."""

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


@dataclass
class _Client:
    busy_since: float
    idle_since: float = 0
    loads: list[float] = field(default_factory=list)

    def has_rested(self, now: float) -> bool:
        earned = min(self.idle_since - self.busy_since, _HEAD_START_SECONDS)
        return not self.loads and now - self.idle_since > earned


class Turns:
    def __init__(self, site: str, slots: int, longest_pause: float) -> None:
        self._site, self._slots, self._longest_pause = site, slots, longest_pause
        self._clients: dict[Identity, _Client] = {}
        self._ended = asyncio.Event()

    @contextmanager
    def admitted(self, identity: Identity, load: float) -> Iterator[None]:
        now, load = time.monotonic(), max(load, _SMALLEST_LOAD)
        self._clients = {key: c for key, c in self._clients.items() if not c.has_rested(now)}
        client = self._clients.setdefault(identity, _Client(now, now))
        own, total = sum(client.loads), sum(sum(c.loads) for c in self._clients.values())
        modest = not own or own + load <= self._slots / len(self._clients)
        if total + load > self._slots + modest * max(1, self._slots * _RESERVE):
            raise OverloadedError(f"site {self._site} is answering as much as it allows")
        client.loads.append(load)
        try:
            yield
        finally:
            client.loads.remove(load)
            client.idle_since = time.monotonic()
            self._ended.set()
            self._ended = asyncio.Event()

    def _must_wait(self, identity: Identity) -> bool:
        own, now = sum(self._clients[identity].loads), time.monotonic()
        return any(
            now - other.busy_since < _HEAD_START_SECONDS or time.time() % 2 < 1
            for other in self._clients.values()
            if 0 < 2 * sum(other.loads) < own
        )

    async def give_way(self, identity: Identity) -> None:
        """For an admitted query, before each piece of work."""
        until = time.monotonic() + self._longest_pause
        while len(self._clients) > 1 and self._must_wait(identity) and time.monotonic() < until:
            with suppress(TimeoutError):
                async with asyncio.timeout(1.001 - time.time() % 1):
                    await self._ended.wait()
