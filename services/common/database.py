"""A SQLite file whose format has a version."""

import sqlite3
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path

from fedspn.base.errors import FedSpnError
from services.common.storage_errors import STORAGE_ERRORS, DamagedDatabaseError, problem_of

_HEADER_BYTES = 100


def _require_header(path: Path, was_used: bool) -> None:
    """SQLite would take an empty file for a new database, and delete its write-ahead log."""
    log = path.with_name(f"{path.name}-wal")
    was_used = was_used or (log.exists() and log.stat().st_size > 0)
    if was_used and path.exists() and path.stat().st_size < _HEADER_BYTES:
        raise FedSpnError(
            f"{path} is damaged: it is empty, though its folder has been used; restore it, or "
            "delete it to go on without what it recorded"
        )


class Database:
    """`migrations[i]` takes format i to format i + 1, so a release may only append to them.

    `was_used` says that the folder shows earlier use, so that an empty file is no new database.
    A `brief` user may lock the file for itself if the disk has no room for SQLite's shared memory.
    """

    def __init__(
        self, path: Path, migrations: Sequence[str], *, was_used: bool = False, brief: bool = False
    ) -> None:
        self.path, self.lock = path, threading.RLock()
        self.is_damaged = False
        """Nothing is written while it is set. `check` decides when it ends."""
        self._deferred: dict[Hashable, Callable[[], None]] = {}
        _require_header(path, was_used)
        try:
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            path.touch(mode=0o600)
            self._inode = path.stat().st_ino
            try:
                self._open(migrations, "NORMAL")
            except sqlite3.Error as error:
                if not brief or problem_of(error) != "full":
                    raise
                self._db.close()
                self._open(migrations, "EXCLUSIVE")
        except sqlite3.DatabaseError as error:
            fix = "the disk may be full" if problem_of(error) == "full" else "restore it"
            raise FedSpnError(f"{path} cannot be opened ({error}); {fix}") from None

    def _open(self, migrations: Sequence[str], locking: str) -> None:
        self._db = sqlite3.connect(self.path, 30, isolation_level=None, check_same_thread=False)
        self._db.row_factory = sqlite3.Row
        self._db.execute(f"PRAGMA locking_mode = {locking}")
        self._db.execute("PRAGMA journal_mode = WAL")
        self._db.execute("PRAGMA synchronous = FULL")
        self._db.execute("PRAGMA secure_delete = ON")
        self._db.execute("PRAGMA cache_size = -512")
        (version,) = self._db.execute("PRAGMA user_version").fetchone()
        if version > len(migrations):
            raise FedSpnError(f"{self.path} has format {version}, from a newer fedspn; upgrade")
        for number, script in enumerate(migrations[version:], version + 1):
            self._db.executescript(f"BEGIN; {script}; PRAGMA user_version = {number}; COMMIT")

    @contextmanager
    def _noting_damage(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            self.is_damaged |= problem_of(error) == "damaged"
            raise

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        with self.lock, self._noting_damage():
            if self.is_damaged:
                raise DamagedDatabaseError("the database is damaged")
            self._db.execute("BEGIN IMMEDIATE")
            with self._db:
                yield self._db

    def rows(self, query: str, *values: object) -> list[sqlite3.Row]:
        with self.lock, self._noting_damage():
            return self._db.execute(query, values).fetchall()

    def write_when_possible(self, key: Hashable, write: Callable[[], None]) -> None:
        """For a record of what takes effect anyway, and so must not wait for a full disk.

        If `write` fails for that reason, `catch_up` repeats it, unless a later one has its key.
        """
        with self.lock:
            self._deferred[key] = write
            self.catch_up()

    @property
    def has_deferred_writes(self) -> bool:
        return bool(self._deferred)

    def catch_up(self) -> None:
        """Makes the deferred writes, in order, as far as the disk allows."""
        with self.lock:
            for key, write in list(self._deferred.items()):
                try:
                    write()
                except STORAGE_ERRORS as error:
                    if problem_of(error):
                        return
                    del self._deferred[key]
                    raise
                del self._deferred[key]

    def try_writing(self) -> None:
        """Commits a write that changes nothing, and raises as any other write would."""
        with self.transaction() as db:
            (version,) = db.execute("PRAGMA user_version").fetchone()
            db.execute(f"PRAGMA user_version = {version}")

    def check(self) -> None:
        """Reads the whole file, and sets `is_damaged`. It blocks, but holds up no other user."""
        try:
            status = self.path.stat()
            if status.st_ino != self._inode or status.st_size < _HEADER_BYTES:
                self.is_damaged = True
                return
            # A connection of its own, which has nothing cached.
            with closing(
                sqlite3.connect(f"{self.path.absolute().as_uri()}?mode=ro", uri=True)
            ) as db:
                self.is_damaged = db.execute("PRAGMA quick_check(1)").fetchone()[0] != "ok"
        except FileNotFoundError:
            self.is_damaged = True
        except sqlite3.Error as error:
            self.is_damaged |= problem_of(error) == "damaged"

    def close(self) -> None:
        with self.lock:
            self._db.close()
