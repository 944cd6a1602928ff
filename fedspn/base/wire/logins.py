"""Passwords that a proxy or a mail server has refused. Trying them often would lock the account."""

import math
import time
from collections.abc import Callable, Hashable
from dataclasses import dataclass

from fedspn.base.errors import UnavailableError

_PAUSES_SECONDS = (60, 900, 3600)
"""After the first, the second and each later refusal. A refusal may be a passing fault."""


@dataclass(frozen=True)
class _Refusal:
    reason: str
    count: int
    until: float


class Logins:
    """A login is the server, the user and the password, so a new password is tried at once."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock, self._refusals = clock, dict[Hashable, _Refusal]()

    def _pause(self, refusal: _Refusal) -> UnavailableError:
        minutes = math.ceil((refusal.until - self._clock()) / 60)
        return UnavailableError(
            f"{refusal.reason} (to spare the account, this password is not tried for {minutes} min)"
        )

    def check(self, login: Hashable) -> None:
        """Raise UnavailableError if it is too soon to try `login` again."""
        if (refusal := self._refusals.get(login)) and self._clock() < refusal.until:
            raise self._pause(refusal)

    def refused(self, login: Hashable, reason: str) -> UnavailableError:
        """Record a refusal, and return the error to raise. Those within one pause count as one."""
        refusal = self._refusals.get(login)
        if refusal is None or self._clock() >= refusal.until:
            count = min(refusal.count + 1 if refusal else 1, len(_PAUSES_SECONDS))
            refusal = _Refusal(reason, count, self._clock() + _PAUSES_SECONDS[count - 1])
            self._refusals[login] = refusal
        return self._pause(refusal)

    def accepted(self, login: Hashable) -> None:
        self._refusals.pop(login, None)


LOGINS = Logins()
"""Of this process, whose links and notifications all use one account."""
