"""Only one process at a time owns a state folder.

The locks are the kernel's, so they end with the process, however it ends. Commands that work
beside a running service, such as approving a job, do not take them.
"""

import fcntl
import os
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from fedspn.base.errors import FedSpnError

LOCK_FILE = "lock"
"""It names the latest owner. It is no part of the state, so a backup may leave it out."""


class StateInUseError(FedSpnError):
    """Another process owns the state folder."""


def _lock(path: Path, flags: int, held: ExitStack) -> int:
    descriptor = os.open(path, flags, 0o600)
    held.callback(os.close, descriptor)
    fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    return descriptor


def _owner(state: Path) -> str:
    with suppress(OSError, ValueError):
        if named := (state / LOCK_FILE).read_text()[:200].strip():
            return named
    return "another process"


@contextmanager
def owning(state: Path) -> Iterator[None]:
    """Own the folder, and make it if it is missing. Raises StateInUseError if it has an owner."""
    with ExitStack() as held:
        try:
            state.mkdir(mode=0o700, parents=True, exist_ok=True)
            # The folder's lock outlasts a deleted lock file. Only a file's reaches other NFS hosts.
            _lock(state, os.O_RDONLY, held)
            file = _lock(state / LOCK_FILE, os.O_RDWR | os.O_CREAT, held)
        except BlockingIOError:
            raise StateInUseError(
                f"the state folder {state} is in use by {_owner(state)}; stop that first"
            ) from None
        except OSError as error:
            raise FedSpnError(f"cannot lock the state folder {state}: {error.strerror}") from None
        with suppress(OSError):  # the disk may be full
            os.ftruncate(file, 0)
            os.write(file, f"process {os.getpid()} on {socket.gethostname()}\n".encode())
        yield
