"""Reading a site's tables so that a source which hangs holds up only those who need it.

A read cannot be interrupted, so each has a thread of its own, which is left behind if it hangs.
"""

import asyncio
import threading
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

from fedspn.base.errors import JobError, UnavailableError
from services.common.tasks import in_own_thread

T = TypeVar("T")
_MOST_READS = 200
"""Of one data set at once, those that hang included."""
_IDLE_FRACTION = 0.002


class StalledError(UnavailableError):
    """A data source sends nothing. Its read goes on."""


class _Read:
    def __init__(self) -> None:
        self._clock: int | None = None

    def begin(self) -> None:
        """In the reading thread."""
        if hasattr(time, "pthread_getcpuclockid"):
            self._clock = time.pthread_getcpuclockid(threading.get_ident())

    def busy_seconds(self) -> float:
        """By this, a large table is told from one that hangs. It is the wall clock if unknown."""
        with suppress(OSError):
            if self._clock is not None:
                return time.clock_gettime(self._clock)
        return time.monotonic()


class DataSources:
    def __init__(self, site: str, patience_seconds: float) -> None:
        self._site, self._patience = site, patience_seconds
        self._reads: defaultdict[str, list[_Read]] = defaultdict(list)
        """By data set: those that have not ended, the oldest first."""

    async def read(self, dataset: str, work: Callable[[], T]) -> T:
        reads, own = self._reads[dataset], _Read()
        if len(reads) >= _MOST_READS:
            raise JobError(
                f"{len(reads)} reads of the data source of site {self._site} hang; mend the "
                "source, and restart that party if they do not end"
            )

        def run() -> T:
            own.begin()
            try:
                return work()
            finally:
                reads.remove(own)

        reads.append(own)
        return await in_own_thread(run)

    async def unless_stalled(self, dataset: str, task: asyncio.Future[T]) -> T:
        """Waits for a task that reads, and never cancels it.

        Raises StalledError if the data set's latest read does nothing for `patience_seconds`.
        """
        await asyncio.wait([task], timeout=self._patience / 10)
        while not task.done():
            watched = self._reads[dataset][-1:]
            before = [read.busy_seconds() for read in watched]
            await asyncio.wait([task], timeout=self._patience)
            for read, seconds in zip(watched, before, strict=True):
                is_idle = read.busy_seconds() - seconds < _IDLE_FRACTION * self._patience
                if is_idle and read in self._reads[dataset] and not task.done():
                    raise StalledError(
                        f"the data source of site {self._site} has sent nothing for "
                        f"{self._patience:g} s; check its database or file server",
                        party=self._site,
                    )
        return task.result()
