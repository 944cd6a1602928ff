"""What one caller may take of a gateway, so that its abuse does not slow the others."""

import asyncio
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import lru_cache

from aiolimiter import AsyncLimiter

from fedspn.base.errors import FedSpnError, OverloadedError
from fedspn.base.trust.identity import Identity
from services.common.fair_scheduler import FairScheduler

_BURST = 20
_LOOKUPS_A_SECOND, _MISTAKES_A_SECOND = 20, 4
_MOST_LOOKUPS, _LONGEST_PAUSE_SECONDS = 64, 1
_REFUSAL_SECONDS = 0.2
"""A caller who tries again at once would otherwise keep the gateway busy refusing."""


class RateLimiter:
    def __init__(self, most: int) -> None:
        self._most, self._active, self._looking = most, Counter[Identity](), Counter[Identity]()
        self.scheduler = FairScheduler("the gateway", most, _LONGEST_PAUSE_SECONDS)
        self._limiter = lru_cache(4096)(lambda caller, rate: AsyncLimiter(_BURST, _BURST / rate))

    @staticmethod
    async def _overloaded() -> OverloadedError:
        await asyncio.sleep(_REFUSAL_SECONDS)
        return OverloadedError("the gateway is relaying as much as it allows")

    @asynccontextmanager
    async def slot(self, caller: Identity) -> AsyncIterator[None]:
        """Hold one of the gateway's slots, or raise OverloadedError.

        No caller can hold more than half of them. A caller whose calls often fail is slowed down.
        """
        if self._active.total() >= self._most or self._active[caller] >= max(1, self._most // 2):
            raise await self._overloaded()
        self._active[caller] += 1
        try:
            with self.scheduler.admitted(caller, 0):
                await self.scheduler.give_way(caller)
                yield
        except FedSpnError:
            await self._limiter(caller, _MISTAKES_A_SECOND).acquire()
            raise
        finally:
            self._active -= Counter([caller])

    async def lookup(self, caller: Identity) -> None:
        """Limit the rate of a caller's model look-ups, or raise OverloadedError.

        Each look-up costs every holder a signature, and no query budget counts it.
        """
        if self._looking[caller] >= _MOST_LOOKUPS:
            raise await self._overloaded()
        self._looking[caller] += 1
        try:
            await self._limiter(caller, _LOOKUPS_A_SECOND).acquire()
            self.scheduler.expect(caller)
        finally:
            self._looking -= Counter([caller])
