"""The program that calls pyreadstat for `readstat.py`. It imports nothing of fedspn's.

It reads pickled requests until its input ends, and answers each with a status and a value.
"""

import os
import pickle
import sys
import warnings
from contextlib import suppress
from functools import partial
from typing import Any


def _limit(seconds: int, memory: int) -> None:
    """For the next request. Windows has no such limits, and a system may have set lower ones."""
    with suppress(ImportError):
        import resource

        used = int(sum(os.times()[:2]))
        limits = {
            resource.RLIMIT_CPU: used + seconds,
            resource.RLIMIT_DATA: memory,
            resource.RLIMIT_CORE: 0,  # a dump would hold patients' rows
        }
        for kind, limit in limits.items():
            with suppress(ValueError, OSError):
                resource.setrlimit(kind, (limit, resource.getrlimit(kind)[1]))


def _answer(
    function: str, source: object, options: dict[str, Any], limits: tuple[int, int]
) -> tuple[str, object]:
    try:
        import pyreadstat
    except ImportError:
        return "absent", None
    _limit(*limits)
    try:
        columns, facts = getattr(pyreadstat, function)(source, **options)
    except MemoryError:
        return "failed", "it asks for more memory than a file of its size can need"
    except Exception as error:  # it has several kinds of its own
        return "failed", str(error)
    return "read", (columns, vars(facts))


def main() -> None:
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # ReadStat prints some of its complaints
    warnings.simplefilter("ignore")
    receive = partial(pickle.load, sys.stdin.buffer)
    with suppress(EOFError):
        sys.path[:] = receive()
        while True:
            pickle.dump(_answer(*receive()), answers)
            answers.flush()


if __name__ == "__main__":
    main()
