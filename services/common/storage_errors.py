"""Telling a full disk and a damaged database from other failures."""

import errno
import sqlite3
from typing import Literal

Problem = Literal["full", "damaged"]
STORAGE_ERRORS = (OSError, sqlite3.Error)
_CANNOT_WRITE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS)


class DamagedDatabaseError(sqlite3.DatabaseError):
    """A write is refused, as the database is known to be damaged."""

    sqlite_errorname = "SQLITE_CORRUPT"


def problem_of(error: BaseException) -> Problem | None:
    name: str = getattr(error, "sqlite_errorname", "")
    if name.startswith(("SQLITE_CORRUPT", "SQLITE_NOTADB")):
        return "damaged"
    if name.startswith(("SQLITE_FULL", "SQLITE_IOERR")):
        return "full"
    return "full" if isinstance(error, OSError) and error.errno in _CANNOT_WRITE else None


def problem_text(who: str, problem: Problem) -> str:
    """It names no path, so it may leave the site."""
    if problem == "full":
        return f"{who} cannot write to its disk, which may be full"
    return f"{who} has a damaged database, and must restore it from a backup"
