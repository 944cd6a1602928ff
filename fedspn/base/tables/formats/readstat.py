"""Calls to pyreadstat, made in a process of its own.

ReadStat is written in C. A damaged file can crash it, or make it ask for endless memory, and that
must not end a party. One idle process is kept, as starting it takes longer than most files do.
"""

import atexit
import io
import os
import pickle
import subprocess
import sys
from collections import deque
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace
from typing import Any

_PROGRAM = Path(__file__).with_name("readstat_worker.py")
_LEAST_SECONDS, _BYTES_PER_SECOND = 10, 100_000
_LEAST_MEMORY, _MEMORY_PER_BYTE = 1500 << 20, 100
"""What one call may use: the least, and more for a larger file. No sound file comes near."""
_LARGEST_FILE_FOR_REUSE = 5_000_000
"""After a larger one the process is ended, which gives its memory back."""


class ReadStatError(Exception):
    """The file could not be read. The text says why."""


class ReadStatCrashError(Exception):
    """The process ended, or used up its time, without an answer."""


class _Worker:
    def __init__(self) -> None:
        self.process = subprocess.Popen(
            [sys.executable, "-P", str(_PROGRAM)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},  # each thread reserves memory
            start_new_session=True,  # Ctrl-C is its owner's to handle
        )
        self._unsent = pickle.dumps([str(Path(place).resolve()) for place in sys.path])

    def ask(self, *request: object) -> tuple[str, Any]:
        assert self.process.stdin
        assert self.process.stdout
        try:
            self.process.stdin.write(self._unsent)
            pickle.dump(request, self.process.stdin)
            self.process.stdin.flush()
            self._unsent = b""
            status, value = pickle.load(self.process.stdout)  # noqa: S301 (our own process)
        except (OSError, EOFError, pickle.UnpicklingError):
            raise ReadStatCrashError from None
        return status, value

    def stop(self) -> None:
        with suppress(OSError), self.process:
            self.process.kill()


_idle = deque[_Worker]()


def _worker() -> _Worker:
    """An idle one, or a new one. In a forked process, the parent's count as ended."""
    with suppress(IndexError):
        while (worker := _idle.pop()).process.poll() is not None:
            worker.stop()
        return worker
    try:
        return _Worker()
    except OSError as error:
        raise ReadStatError(f"no process could be started to read it: {error.strerror}") from None


@atexit.register
def _stop_idle() -> None:
    while _idle:
        _idle.pop().stop()


def call_readstat(function: str, source: Path | io.BytesIO, **options: Any) -> tuple[Any, Any]:
    """As pyreadstat's function of that name, which gives the columns and the facts about them.

    Raises ReadStatError, ReadStatCrashError, or ImportError if pyreadstat is not installed.
    """
    size = source.stat().st_size if isinstance(source, Path) else source.getbuffer().nbytes
    given = str(source.resolve()) if isinstance(source, Path) else source
    limits = _LEAST_SECONDS + size // _BYTES_PER_SECOND, _LEAST_MEMORY + size * _MEMORY_PER_BYTE
    worker, status = _worker(), ""
    try:
        status, value = worker.ask(function, given, options | {"output_format": "dict"}, limits)
    finally:
        # A failure may have damaged its memory.
        if status == "read" and size <= _LARGEST_FILE_FOR_REUSE and not _idle:
            _idle.append(worker)
        else:
            worker.stop()
    if status == "absent":
        raise ImportError("pyreadstat")
    if status == "failed":
        raise ReadStatError(value)
    return value[0], SimpleNamespace(**value[1])
