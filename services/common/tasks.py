"""Tasks that outlive the call that started them, but not the service."""

import asyncio
import contextvars
import threading
import time
from collections.abc import Awaitable, Callable, Coroutine
from concurrent.futures import Future
from typing import Any, TypeVar

from fedspn.base.errors import FedSpnError
from services.common import metrics
from services.common.logs import log
from services.common.storage_errors import problem_of

T = TypeVar("T")
_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.25, 10.0


async def in_own_thread(work: Callable[[], T]) -> T:
    """As `asyncio.to_thread`, for work that may take very long or never end.

    It takes no thread from the pool that queries share, and does not keep the process alive.
    """
    result = Future[T]()

    def run() -> None:
        try:
            result.set_result(work())
        except BaseException as error:
            result.set_exception(error)

    result.set_running_or_notify_cancel()
    threading.Thread(target=contextvars.copy_context().run, args=[run], daemon=True).start()
    return await asyncio.wrap_future(result)


class Background:
    def __init__(self) -> None:
        self._tasks: set[asyncio.Task[Any]] = set()

    def start(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        """For work that is done once."""
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._finished)
        return task

    def keep(self, name: str, loop: Callable[[], Awaitable[None]]) -> None:
        """For a loop that the service needs. If it fails, that is counted and it starts again."""
        failures = metrics.TASK_FAILURES.labels(name)

        async def restarting() -> None:
            pause = _FIRST_PAUSE_SECONDS
            while True:
                started = time.monotonic()
                try:
                    return await loop()
                except Exception as error:
                    failures.inc()
                    log.error("the task %s failed, and is started again", name, exc_info=error)
                if time.monotonic() - started > _LONGEST_PAUSE_SECONDS:
                    pause = _FIRST_PAUSE_SECONDS
                await asyncio.sleep(pause)
                pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)

        self.start(restarting())

    def _finished(self, task: asyncio.Task[Any]) -> None:
        self._tasks.discard(task)
        error = None if task.cancelled() else task.exception()
        if error and not isinstance(error, FedSpnError) and not problem_of(error):
            metrics.TASK_FAILURES.labels("other").inc()
            log.error("a background task failed", exc_info=error)

    async def stop(self) -> None:
        while tasks := list(self._tasks):
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)
