"""Whether a service can use its state. Readiness, the metrics and `doctor` all ask here."""

import asyncio
import tempfile
import threading
import time
from functools import partial
from typing import get_args

from services.common import metrics
from services.common.database import Database
from services.common.logs import log
from services.common.storage_errors import STORAGE_ERRORS, Problem, problem_of, problem_text
from services.common.tasks import Background, in_own_thread

_ROOM = bytes(1 << 17)
"""More than the records of one query take."""
_GOOD_FOR_SECONDS = 1
_CATCH_UP_SECONDS = 1
_LEAST_CHECK_PAUSE_SECONDS, _PAUSE_PER_CHECK_SECOND = 5, 1000
_SMALL_BYTES, _AFTER_START_SECONDS = 16 << 20, 300


def write_problem(database: Database) -> Problem | None:
    """Tries to write beside the database, and in it. It blocks."""
    if database.is_damaged:
        return "damaged"
    try:
        with tempfile.TemporaryFile(dir=database.path.parent) as file:
            file.write(_ROOM)
        database.try_writing()
    except STORAGE_ERRORS as error:
        return problem_of(error) or "full"
    return None


class StorageHealth:
    """A service that keeps no state never calls `watch`, and has no problem."""

    def __init__(self, label: str, background: Background) -> None:
        self._label, self._background = label, background
        self._database: Database | None = None
        self._lock, self._good_until = threading.Lock(), 0.0
        self._reported: Problem | None = None
        self._check_pause: float = _LEAST_CHECK_PAUSE_SECONDS

    async def watch(self, database: Database) -> None:
        """A small database is checked now, and a large one later, so as to delay no start."""
        self._database = database
        if database.path.stat().st_size > _SMALL_BYTES:
            self._check_pause = _AFTER_START_SECONDS
        else:
            await in_own_thread(database.check)
        self._background.keep("check-database", partial(self._keep_checking, database))
        self._background.keep("deferred-writes", partial(self._keep_catching_up, database))
        for problem in get_args(Problem):
            metrics.STORAGE_PROBLEM.labels(problem).set_function(partial(self._has, problem))

    def _has(self, problem: Problem) -> float:
        return float(self.problem() == problem)

    def problem(self) -> Problem | None:
        """Tries a write, unless one has just succeeded. It blocks."""
        if (database := self._database) is None:
            return None
        with self._lock:
            found: Problem | None = "damaged" if database.is_damaged else None
            if found is None and time.monotonic() > self._good_until:
                found = write_problem(database)
                self._good_until = 0 if found else time.monotonic() + _GOOD_FOR_SECONDS
            if found != self._reported:
                if found:
                    log.error("%s", problem_text(self._label, found))
                else:
                    log.info("the state can be written again")
                self._reported = found
            return found

    async def report(self, *, thorough: bool = False) -> str:
        """The problem in words, or nothing. If `thorough`, the whole database is read first."""
        if self._database is None:
            return ""
        if thorough:
            await in_own_thread(self._database.check)
            self._good_until = 0
        problem = await asyncio.to_thread(self.problem)
        return problem_text(self._label, problem) if problem else ""

    async def _keep_checking(self, database: Database) -> None:
        """However large the database, this takes about a thousandth of a core."""

        def check() -> float:
            started = time.thread_time()
            database.check()
            return time.thread_time() - started

        while True:
            await asyncio.sleep(self._check_pause)
            seconds = await in_own_thread(check)
            self._check_pause = max(_LEAST_CHECK_PAUSE_SECONDS, _PAUSE_PER_CHECK_SECOND * seconds)

    async def _keep_catching_up(self, database: Database) -> None:
        while True:
            await asyncio.sleep(_CATCH_UP_SECONDS)
            if database.has_deferred_writes:
                await asyncio.to_thread(database.catch_up)
