"""Giving a warning so that a page or a result can show it too.

Python's `catch_warnings` is shared by all threads, so a console cannot use it: one patient's
warning could appear beside another's risk.
"""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from fedspn.base.errors import FedSpnWarning

_logs: ContextVar[tuple[list[str], ...]] = ContextVar("warning_logs", default=())
_is_quiet = ContextVar("warnings_are_quiet", default=False)


def _callers_level() -> int:
    """The `stacklevel`, as seen from `warn`, of the first caller outside this package."""
    frame, level = inspect.currentframe(), 0
    while frame and frame.f_globals.get("__name__", "").startswith(("fedspn.", "contextlib")):
        frame, level = frame.f_back, level + 1
    return level


def warn(text: str) -> None:
    """Give a FedSpnWarning, and add it to each list that this thread is collecting."""
    for log in _logs.get():
        if text not in log:
            log.append(text)
    if not _is_quiet.get():
        warnings.warn(text, FedSpnWarning, stacklevel=_callers_level())


@contextmanager
def collecting(*, quiet: bool = False) -> Iterator[list[str]]:
    """The warnings given meanwhile. With `quiet` they are only listed, as some quote cells."""
    log: list[str] = []
    logs, quietness = _logs.set((*_logs.get(), log)), _is_quiet.set(quiet or _is_quiet.get())
    try:
        yield log
    finally:
        _logs.reset(logs)
        _is_quiet.reset(quietness)
