"""Logs as JSON lines on stderr. No share, mask, key, cell value or site row count belongs here."""

import json
import logging
import sys
import traceback
import warnings
from contextvars import ContextVar
from datetime import UTC, datetime

from fedspn.base.errors import FedSpnWarning

log = logging.getLogger("fedspn")
work_id: ContextVar[str | None] = ContextVar("work_id", default=None)
"""The job or request that is being served. It is the same in every service."""


class _JsonLines(logging.Formatter):
    def __init__(self, service: str) -> None:
        super().__init__()
        self._service = service

    def format(self, record: logging.LogRecord) -> str:
        entry: dict[str, object] = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "service": self._service,
            # A library's message may quote data, so only its first words are kept.
            "message": record.getMessage() if record.name == log.name else str(record.msg)[:30],
        }
        if identifier := work_id.get():
            entry["id"] = identifier
        # aiofastnet logs a failed handshake with an exception's class in place of an exception.
        if record.exc_info and isinstance(error := record.exc_info[1], BaseException):
            # So may an exception's own text. Its type and its place are enough to find the bug.
            frames = traceback.extract_tb(error.__traceback__)
            entry["exception"] = type(error).__name__
            entry["trace"] = [f"{frame.filename}:{frame.lineno}" for frame in frames]
        return json.dumps(entry)


def start_logging(service: str) -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_JsonLines(service))
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    log.setLevel(logging.INFO)
    warnings.showwarning = _warn


def _warn(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
    """Log a warning. Only fedspn's own keep their text, as a library's text may quote data."""
    log.warning("%s", message if issubclass(category, FedSpnWarning) else category.__name__)
