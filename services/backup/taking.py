"""Takes a backup: the state of one moment, whether or not the service is running."""

import hashlib
import sqlite3
import tempfile
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from fedspn.base.errors import FedSpnError, InputError, UnavailableError
from services.backup.archive import Contents, pack
from services.backup.service_state import ServiceState, connect, is_intact

_ATTEMPTS = 10
_DIGEST_BYTES = 32


@dataclass(frozen=True)
class Taken:
    contents: Contents
    damaged: list[str]
    """Files that fail their checksums. They are left out, so that they replace no good copy."""


def _copy_database(source: Path, copy: Path) -> None:
    """SQLite's online backup sees one transaction, with what is still in the write-ahead log."""
    copy.unlink(missing_ok=True)
    copy.touch(mode=0o600)
    try:
        with closing(connect(source)) as live, closing(connect(copy)) as target:
            live.backup(target)
            if not is_intact(target):
                raise FedSpnError(f"{source} is damaged, so no backup was made; restore it")
    except sqlite3.Error as error:
        raise FedSpnError(f"{source} cannot be copied to {copy.parent}: {error}") from None


def _passes_checksum(path: Path) -> bool:
    data = path.read_bytes()
    return hashlib.sha256(data[:-_DIGEST_BYTES]).digest() == data[-_DIGEST_BYTES:]


def require_state(state: ServiceState) -> None:
    if not state.database.is_file():
        raise InputError(f"{state.folder} holds no state; run this where the {state.role} has run")


def take_backup(state: ServiceState, out: IO[bytes], scratch: Path) -> Taken:
    """Writes the archive to `out`, which must be seekable. `scratch` needs room for the database.

    Files are only ever added, renamed and erased. So if the same ones are there before and after
    the database is copied, they and the copy are the state of one moment.
    """
    with tempfile.TemporaryDirectory(prefix=".backup-", dir=scratch) as folder:
        copy = Path(folder, state.database.name)
        for _ in range(_ATTEMPTS):
            files = state.files()
            _copy_database(state.database, copy)
            if state.files() != files:
                continue
            out.seek(0)
            out.truncate()
            with suppress(FileNotFoundError):  # the service has erased or published one since
                intact = {name: path for name, path in files.items() if _passes_checksum(path)}
                contents = pack(out, state.member, state.role, {copy.name: copy} | intact)
                return Taken(contents, sorted(files.keys() - intact.keys()))
    raise UnavailableError("the shares kept changing, as in a long refresh; try again after it")
