"""A service's own identity, and its judgement of everyone else's."""

import time
from pathlib import Path

from cryptography import x509

from fedspn.base.errors import FedSpnError, InputError, RefusedError
from fedspn.base.trust.credential import RenewingCredential
from fedspn.base.trust.identity import SERVICE_ROLES, Identity, ServiceRole
from fedspn.base.trust.roster import Roster, load_roster
from services.common.config import ServiceConfig
from services.common.logs import log
from services.common.notices import Notices

_ROSTER_SECONDS = 0.02


class Trust:
    def __init__(self, config: ServiceConfig, role: ServiceRole) -> None:
        self._path, self._looked = config.roster, time.monotonic()
        self._stamp, self._roster = self._file_stamp(), load_roster(config.roster)
        self.credential = RenewingCredential(config.identity)
        state: Path | None = getattr(config, "state", None)
        self.notices = Notices(config.revocations, state, self._roster)
        try:
            self.me, _ = self.verify(self.credential.current().der)
        except RefusedError as error:
            raise InputError(f"{config.identity}: {error}") from None
        if self.me.role != role:
            raise InputError(
                f"{config.identity} holds a {self.me.role} certificate, not a {role}'s"
            )

    def _file_stamp(self) -> tuple[int, int] | None:
        try:
            status = self._path.stat()
        except OSError:
            return None
        return status.st_ino, status.st_ctime_ns

    @property
    def roster(self) -> Roster:
        """It follows the file, so that a new member restarts nobody."""
        if (now := time.monotonic()) - self._looked > _ROSTER_SECONDS and hasattr(self, "me"):
            self._looked = now
            if (stamp := self._file_stamp()) != self._stamp:
                self._stamp = stamp
                self._reload()
        return self._roster

    def _reload(self) -> None:
        name = self.me.member
        try:
            roster = load_roster(self._path)
            if roster.member(name).fingerprint != self._roster.member(name).fingerprint:
                raise InputError("this member's own entry has changed, which takes a restart")
        except FedSpnError as error:
            log.error("the roster stays as it was: %s", error)
            return
        if roster.fingerprint != self._roster.fingerprint:
            log.info("the roster is now %s", roster.fingerprint)
        self._roster = roster

    def verify(self, der: bytes) -> tuple[Identity, x509.Certificate]:
        """Run on every call, as connections outlive expiry and revocation."""
        roster = self.roster
        for problem in self.notices.read_configured(roster):
            log.error(problem)
        identity, certificate = self.notices.revoked.verify(roster, der)
        member = roster.member(identity.member)
        if identity.role in SERVICE_ROLES and identity.role not in member.services:
            raise RefusedError(f"{member.name} runs no {identity.role} on the roster")
        return identity, certificate

    def expiry(self) -> float:
        """When the service's certificate or its root runs out, in Unix seconds."""
        root = self.roster.member(self.me.member).root_certificate
        ends = (c.not_valid_after_utc for c in (self.credential.current().certificate, root))
        return min(ends).timestamp()

    @property
    def label(self) -> str:
        return f"site {self.me.member}" if self.me.role == "party" else f"the {self.me.role}"

    @property
    def data_only(self) -> bool:
        return self.me.role == "party" and self.roster.member(self.me.member).data_only
