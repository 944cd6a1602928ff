"""A roster that follows its file, so that a new member restarts nobody."""

from collections.abc import Callable
from pathlib import Path

from fedspn.base.errors import FedSpnError
from fedspn.base.trust.roster import Roster, load_roster


class RosterWatcher:
    """Reloads the roster's file. If it is unreadable or fails `check`, the last good one stays."""

    def __init__(
        self,
        path: Path,
        check: Callable[[Roster, Roster], None] = lambda old, new: None,
        complain: Callable[[FedSpnError], None] = lambda error: None,
    ) -> None:
        self._path, self._check, self._complain = path, check, complain
        self._stamp, self._roster = self._file_stamp(), load_roster(path)

    def _file_stamp(self) -> tuple[int, int, int] | None:
        try:
            status = self._path.stat()
        except OSError:
            return None
        return status.st_ino, status.st_ctime_ns, status.st_size

    @property
    def last(self) -> Roster:
        """What `current` last returned, with no look at the file."""
        return self._roster

    def current(self) -> Roster:
        if (stamp := self._file_stamp()) != self._stamp:
            try:
                if (new := load_roster(self._path)).fingerprint != self._roster.fingerprint:
                    self._check(self._roster, new)
                    self._roster = new
            except FedSpnError as error:
                self._complain(error)
            self._stamp = stamp
        return self._roster
