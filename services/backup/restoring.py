"""Puts a backup back into a stopped service's state folder, which may be empty or damaged.

Nothing changes until the whole backup has been checked. The database is swapped last, in one
step, so a restore that is interrupted can be run again.
"""

import os
import shutil
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import IO

from fedspn.base.errors import FedSpnError, InputError
from fedspn.base.files import sync_folder
from services.backup.archive import Contents, unpack
from services.backup.databases import bring_up_to_date
from services.backup.service_state import ServiceState, connect
from services.common.state_lock import StateInUseError, owning
from services.coordinator import registry
from services.party.state import database as party_database
from services.party.state.share_store import ShareStore

_STAGING = ".restore"
_NEWEST_FORMAT = {"party": party_database.FORMAT, "coordinator": registry.FORMAT}
_WAIT_SECONDS = 2


@dataclass(frozen=True)
class Restored:
    contents: Contents
    jobs_ended: int
    replaced: Path | None
    """The folder that now holds the database that was there before."""
    warnings: list[str]


@contextmanager
def _old_database(path: Path) -> Iterator[sqlite3.Connection | None]:
    """Closing it folds in the write-ahead log that a crash has left."""
    if not path.is_file():
        yield None
        return
    with closing(connect(path, _WAIT_SECONDS)) as old:
        try:
            # The site's console, and services of releases 0.1 and 0.2, do not lock the folder.
            old.execute("PRAGMA locking_mode = EXCLUSIVE")
            old.executescript("BEGIN EXCLUSIVE; COMMIT")
        except sqlite3.DatabaseError as error:  # a damaged one is read as far as it can be
            if error.sqlite_errorname.startswith("SQLITE_BUSY"):
                raise StateInUseError(
                    f"{path} is in use; stop the service and its console first"
                ) from None
        yield old


def _drop_outdated_shares(backup: ServiceState, state: ServiceState, deleted: set[str]) -> None:
    """Shares that were erased, by a deletion or a refresh, do not come back."""
    generations: dict[str, int] = {}
    for holding in ShareStore(state.folder, state.member).inventory().holdings:
        if holding.published:
            key = f"{holding.manifest.name}@{holding.manifest.version}"
            generations[key] = max(generations.get(key, 0), holding.manifest.sharing.generation)
    for holding in ShareStore(backup.folder, state.member).inventory().holdings:
        key, sharing = (
            f"{holding.manifest.name}@{holding.manifest.version}",
            holding.manifest.sharing,
        )
        if key in deleted or sharing.generation < generations.get(key, 0):
            for path in backup.folder.glob(f"shares/*.{sharing.id}.*"):
                path.unlink()


def _move_files(backup: ServiceState, state: ServiceState) -> None:
    """Later files stay. A sharing that is both staged and published ends as one published file."""
    for name, source in backup.files().items():
        target = state.folder / name
        target.parent.mkdir(mode=0o700, exist_ok=True)
        if target.suffix in (".staged", ".shares"):
            staged, published = target.with_suffix(".staged"), target.with_suffix(".shares")
            if published.exists():
                target = published
            elif staged.exists() and target == published:
                staged.rename(published)
        source.replace(target)
        sync_folder(target.parent)


def _swap_database(new: Path, path: Path) -> Path | None:
    """The old one's write-ahead log must go with it, or SQLite would replay it into the new one."""
    logs = [path.with_name(path.name + ending) for ending in ("-wal", "-shm", "-journal")]
    replaced = None
    if old := [file for file in (path, *logs) if file.exists()]:
        prefix = f"replaced-{datetime.now(UTC):%Y%m%dT%H%M%SZ}-"
        replaced = Path(tempfile.mkdtemp(prefix=prefix, dir=path.parent))
        for file in old:
            try:
                os.link(file, replaced / file.name)
            except OSError:  # a file system without hard links
                shutil.copy(file, replaced)
        sync_folder(replaced)
    for file in logs:
        file.unlink(missing_ok=True)
    sync_folder(path.parent)
    new.replace(path)
    sync_folder(path.parent)
    return replaced


def _restore(source: IO[bytes], state: ServiceState, staging: Path, who: str) -> Restored:
    contents = unpack(source, staging)
    if (contents.member, contents.role) != (state.member, state.role):
        raise InputError(
            f"this is a backup of the {contents.role} of {contents.member}, and the config is that "
            f"of the {state.role} of {state.member}"
        )
    backup = ServiceState(state.member, state.role, staging)
    with closing(connect(backup.database)) as new, _old_database(state.database) as old:
        if new.execute("PRAGMA user_version").fetchone()[0] > _NEWEST_FORMAT[state.role]:
            raise InputError("the backup's database is from a newer fedspn; upgrade")
        ended, warnings = bring_up_to_date(new, old, contents, who)
        if state.role == "party":
            deleted = new.execute("SELECT name || '@' || version FROM deleted")
            _drop_outdated_shares(backup, state, {row[0] for row in deleted})
        new.execute("PRAGMA wal_checkpoint(TRUNCATE)")  # fails aloud, where closing would not
    _move_files(backup, state)
    return Restored(contents, ended, _swap_database(backup.database, state.database), warnings)


def _give_to(folder: Path, owner: os.stat_result) -> None:
    """What root restores must still belong to the service's user."""
    if os.geteuid() == 0 and owner.st_uid != 0:
        for path in (folder, *folder.rglob("*")):
            with suppress(FileNotFoundError):
                os.chown(path, owner.st_uid, owner.st_gid, follow_symlinks=False)


def restore_backup(source: IO[bytes], state: ServiceState, who: str) -> Restored:
    """Raises StateInUseError if the service runs, and InputError if the backup is not its own."""
    folder = state.folder.resolve()
    owner = next(path for path in (folder, *folder.parents) if path.exists()).stat()
    with owning(folder):
        shutil.rmtree(staging := folder / _STAGING, ignore_errors=True)
        try:
            staging.mkdir(mode=0o700)
            if source.seekable():
                return _restore(source, state, staging, who)
            with tempfile.TemporaryFile(dir=staging) as copy:
                shutil.copyfileobj(source, copy)
                return _restore(copy, state, staging, who)
        except sqlite3.Error as error:
            raise FedSpnError(f"nothing was restored, as a database failed: {error}") from None
        finally:
            shutil.rmtree(staging, ignore_errors=True)
            _give_to(folder, owner)
