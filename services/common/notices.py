"""The revocation lists and withdrawals that a service knows.

A service with a state keeps each in a file of its own. So they outlast an upgrade that drops the
configured lists, and a command beside the service can add one.
"""

import os
import threading
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from pathlib import Path

from fedspn.base.errors import FedSpnError, InputError
from fedspn.base.trust.revocation import Revoked, UnknownRootError, notice_id, to_der
from fedspn.base.trust.roster import Roster, claimed
from fedspn.base.trust.signing import decode, verify
from fedspn.base.wire.manifests import check_id, check_model_name
from fedspn.v1.notice_pb2 import Notice, Withdrawal
from services.common.checksummed import read_checked, write_checked
from services.common.logs import log

FOLDER, FORMAT = "notices", 1
_MOST_WITHDRAWALS, _MOST_WITHDRAWAL_BYTES = 2000, 6000
"""Of one member."""


class Notices:
    """The notices that a service has verified. It is thread-safe."""

    def __init__(self, configured: Path | None, state: Path | None, roster: Roster) -> None:
        self._configured, self._folder = configured, state and state / FOLDER
        self._stamps: dict[str, tuple[int, int]] = {}
        self._lock = threading.RLock()
        self._unsaved: set[bytes] = set()
        self._roster, self._set_aside = roster, set[str]()
        """The last roster seen, and the files of the lists whose roots are not on it."""
        self.revoked = Revoked()
        self.known: dict[bytes, Notice] = {}
        self.withdrawals: dict[tuple[str, str], Withdrawal] = {}
        """By the job's id and the site that signed. Whether it was that job's is not checked."""
        self.withdrawal_ids: dict[tuple[str, bytes], bytes] = {}
        """The id of each withdrawal's notice, by the job's id and the signer's certificate."""
        if configured and not configured.is_dir():
            raise InputError(f"the revocations folder {configured} does not exist")
        self.read_state(roster)
        if problems := self.read_configured(roster):
            raise InputError(problems[0])

    def _changed(self, folder: Path | None, suffix: str) -> Iterable[Path]:
        with suppress(FileNotFoundError):
            for entry in os.scandir(folder) if folder else ():
                if entry.name.endswith(suffix):
                    with suppress(OSError):
                        status = entry.stat()
                        if self._stamps.get(entry.path) != (status.st_ino, status.st_ctime_ns):
                            self._stamps[entry.path] = status.st_ino, status.st_ctime_ns
                            yield Path(entry.path)

    def _follow(self, roster: Roster) -> None:
        """A root may come back, or come after its list, so such files are then read again."""
        if roster is not self._roster:
            self._roster = roster
            while self._set_aside:
                self._stamps.pop(self._set_aside.pop(), None)

    def read_configured(self, roster: Roster) -> list[str]:
        problems = []
        with self._lock:
            self._follow(roster)
            for path in self._changed(self._configured, ".crl"):
                try:
                    self._add(Notice(revocations=to_der(path.read_bytes())), roster)
                except UnknownRootError:
                    self._set_aside.add(str(path))
                    log.warning(
                        "%s is ignored, as the root that signed it is not on the roster", path
                    )
                except (OSError, ValueError):
                    problems.append(f"{path} is not a revocation list signed by a member")
        return problems

    def read_state(self, roster: Roster) -> None:
        with self._lock:
            self._follow(roster)
            for path in self._changed(self._folder, ".notice"):
                try:
                    notice = decode(Notice, read_checked(path, "notice", FORMAT))
                    self._add(notice, roster, stored=True)
                except UnknownRootError:
                    self._set_aside.add(str(path))
                except (OSError, ValueError, FedSpnError):
                    log.warning("%s is damaged", path.name)

    def take(self, notices: Iterable[Notice], roster: Roster) -> None:
        """Add notices from another service.

        Any that cannot be verified are dropped without an error, as the sender's roster may be
        newer.
        """
        with self._lock:
            for notice in sorted(notices, key=lambda notice: notice.HasField("withdrawal")):
                with suppress(ValueError, FedSpnError):
                    self._add(notice, roster)

    def _add(self, notice: Notice, roster: Roster, *, stored: bool = False) -> None:
        if (key := notice_id(notice)) in self.known:
            return
        if notice.HasField("withdrawal"):
            self._add_withdrawal(notice, roster, stored)
        else:
            self.revoked.add(notice.revocations, roster)
        self.known = self.known | {key: notice}
        if self._folder and not stored:
            self._unsaved.add(key)

    def _add_withdrawal(self, notice: Notice, roster: Roster, stored: bool) -> None:
        """Verify a withdrawal and add it. It counts even if its signer's certificate has expired.

        Nothing proves when it was signed, so one by a revoked key counts only if it was stored.
        """
        check = claimed if stored else partial(self.revoked.verify_ignoring_expiry, roster)
        site, withdrawal = verify(check, notice.withdrawal, Withdrawal, ["party"])
        check_model_name(withdrawal.model)
        count = sum(name == site.member for _, name in self.withdrawals)
        if count >= _MOST_WITHDRAWALS or notice.ByteSize() > _MOST_WITHDRAWAL_BYTES:
            raise ValueError
        self.withdrawals = {
            (check_id(withdrawal.job_id), site.member): withdrawal
        } | self.withdrawals
        self.withdrawal_ids[withdrawal.job_id, notice.withdrawal.certificate] = notice_id(notice)

    @property
    def unsaved(self) -> set[bytes]:
        """The ids of those that `save` has yet to write."""
        return self._unsaved.copy()

    def has_file(self, key: bytes) -> bool:
        return self._folder is not None and (self._folder / f"{key.hex()}.notice").exists()

    def save(self) -> None:
        """Write each unsaved notice to its file. This blocks, so keep it off the event loop."""
        while self._folder and (key := next(iter(self._unsaved.copy()), None)):
            self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            path = self._folder / f"{key.hex()}.notice"
            write_checked(path, "notice", FORMAT, self.known[key].SerializeToString())
            self._unsaved.discard(key)

    def current(self) -> dict[bytes, Notice]:
        """Every withdrawal, and each revocation list that no later one has replaced, by id."""
        roster = self._roster
        lists = {der for name in roster.names for der in self.revoked.lists_of(roster, name)}
        return {
            key: notice
            for key, notice in self.known.items()
            if notice.HasField("withdrawal") or notice.revocations in lists
        }
