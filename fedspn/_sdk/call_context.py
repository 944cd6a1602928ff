"""The deadline, the retries and the cancellation of one SDK operation."""

import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Protocol, TypeVar

import tenacity

from fedspn.base.errors import DeadlineError, FedSpnError, OverloadedError, UnavailableError

T = TypeVar("T")
_OVERLOAD_PATIENCE_SECONDS = 120
_QUICK_FAILURES = 8
_SLOW_FAILURES, _SLOW_SECONDS = 4, 30


class Cancellable(Protocol):
    def cancel(self) -> object: ...


enclosing: ContextVar["CallContext | None"] = ContextVar("fedspn_scope", default=None)


class CallContext:
    """One operation's scope.

    Leaving it, even by Ctrl-C, cancels its open calls and inner scopes.
    """

    def __init__(self, timeout: float | None = None) -> None:
        self._parent = enclosing.get()
        self._deadline: float = math.inf if timeout is None else time.monotonic() + timeout
        if self._parent:
            self._deadline = min(self._deadline, self._parent._deadline)
        self._cancelled = threading.Event()
        self._open: set[Cancellable] = set()
        self._last_failure = ""

    @contextmanager
    def entered(self) -> Iterator["CallContext"]:
        token = enclosing.set(self)
        try:
            if self._parent:
                with self._parent.watching(self):
                    yield self
            else:
                yield self
        finally:
            enclosing.reset(token)
            self.cancel()

    @contextmanager
    def watching(self, call: Cancellable) -> Iterator[None]:
        self._open.add(call)
        try:
            if self._cancelled.is_set():
                call.cancel()
            yield
        finally:
            self._open.discard(call)
            call.cancel()

    def cancel(self) -> None:
        self._cancelled.set()
        for call in self._open.copy():
            call.cancel()

    def remaining(self, most: float = math.inf) -> float:
        """Seconds left. Raises if there are none."""
        if self._cancelled.is_set():
            raise FedSpnError("the call was cancelled")
        if (left := self._deadline - time.monotonic()) <= 0:
            raise DeadlineError(f"the timeout passed before the answer came{self._last_failure}")
        return min(left, most)

    def retrying(self, attempt: Callable[[], T], persist: Callable[[], bool] = bool) -> T:
        """Call `attempt`, and retry on UnavailableError, with growing pauses.

        It retries long enough for a restart or a burst of load, and for as long as `persist()` is
        true.
        """
        failures = 0

        def give_up(state: tenacity.RetryCallState) -> bool:
            nonlocal failures
            error = state.outcome and state.outcome.exception()
            self._last_failure = f"; the last failure was: {error}"
            elapsed = state.seconds_since_start or 0
            if persist():
                return False
            if isinstance(error, OverloadedError):
                return elapsed > _OVERLOAD_PATIENCE_SECONDS
            failures += 1
            return failures >= (_SLOW_FAILURES if elapsed > _SLOW_SECONDS else _QUICK_FAILURES)

        def sleep(seconds: float) -> None:
            self._cancelled.wait(self.remaining(seconds))

        return tenacity.Retrying(
            retry=tenacity.retry_if_exception_type(UnavailableError),
            wait=tenacity.wait_exponential(0.05, max=1.5) + tenacity.wait_random(0, 0.1),
            stop=give_up,
            sleep=sleep,
            reraise=True,
        )(attempt)
