"""A service's own identity, and its judgement of everyone else's."""

from functools import partial
from pathlib import Path

from cryptography import x509

from fedspn.base.errors import InputError, RefusedError
from fedspn.base.trust.credential import RenewingCredential
from fedspn.base.trust.identity import SERVICE_ROLES, Identity, ServiceRole
from fedspn.base.trust.roster import Roster
from fedspn.base.trust.roster_watcher import RosterWatcher
from services.common.config import ServiceConfig
from services.common.logs import log
from services.common.notices import Notices


class Trust:
    def __init__(self, config: ServiceConfig, role: ServiceRole) -> None:
        complain = partial(log.error, "the roster stays as it was: %s")
        self._followed = RosterWatcher(config.roster, self._check_change, complain)
        self.credential = RenewingCredential(config.identity)
        state: Path | None = getattr(config, "state", None)
        self.notices = Notices(config.revocations, state, self.roster)
        try:
            self.me, _ = self.verify(self.credential.current().der)
        except RefusedError as error:
            raise InputError(f"{config.identity}: {error}") from None
        if self.me.role != role:
            raise InputError(
                f"{config.identity} holds a {self.me.role} certificate, not a {role}'s"
            )

    @property
    def roster(self) -> Roster:
        return self._followed.current()

    def _check_change(self, old: Roster, new: Roster) -> None:
        name = self.credential.current().identity.member
        if new.member(name).fingerprint != old.member(name).fingerprint:
            raise InputError("this member's own entry has changed, which takes a restart")
        log.info("the roster is now %s", new.fingerprint)

    def verify(self, der: bytes) -> tuple[Identity, x509.Certificate]:
        """Return the identity in a peer's certificate, and the certificate, or raise RefusedError.

        It runs on every call, as a connection can outlive an expiry or a revocation.
        """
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
