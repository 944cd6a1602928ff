"""A service's own identity, and its judgement of everyone else's."""

from functools import partial
from pathlib import Path

from cryptography import x509

from fedspn.base.errors import InputError, RefusedError, UnavailableError
from fedspn.base.trust import expiry
from fedspn.base.trust.credential import Credential, RenewingCredential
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
        self.credential = RenewingCredential(config.identity, self._check_renewal)
        self._files = config.certificate_files
        state: Path | None = getattr(config, "state", None)
        self.notices = Notices(config.revocations, state, self.roster)
        try:
            self.me, _ = self.verify(self.credential.in_use.der)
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
        """Of its own member's entry, a running service follows only the roots."""
        credential = self.credential.current()
        before, after = (roster.member(credential.identity.member) for roster in (old, new))
        if after.with_roots(before.root, before.next_root).fingerprint != before.fingerprint:
            raise InputError("this member's own entry has changed, which takes a restart")
        if not after.root_named(credential.certificate.issuer):
            raise InputError(
                "the new one lacks the root of this service's certificate; install one from the "
                "new root, and restart"
            )
        log.info("the roster is now %s", new.fingerprint)

    def _check_renewal(self, renewed: Credential) -> None:
        """By the last roster, as the check of a new roster asks for the certificate."""
        identity, _ = self.notices.revoked.verify(self._followed.last, renewed.der)
        if identity != (own := self.credential.in_use.identity):
            raise RefusedError(f"it is for {identity}, and not for {own}")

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

    def require_current(self) -> None:
        """Raise UnavailableError if, by its clock, this service's certificate is out of date.

        Open connections would hide that until they are next cut.
        """
        try:
            self.roster.verify(self.credential.current().der)
        except RefusedError as error:
            raise UnavailableError(f"{self.label} cannot serve: {error}") from None

    def is_accepted(self) -> bool:
        """Whether others would accept this service's certificate now."""
        try:
            self.verify(self.credential.current().der)
        except RefusedError:
            return False
        return True

    def expiry(self) -> float:
        """When the service's certificate or its root runs out, in Unix seconds."""
        member, own = self.roster.member(self.me.member), self.credential.current().certificate
        root = member.root_named(own.issuer) or own
        return min(own.not_valid_after_utc, root.not_valid_after_utc).timestamp()

    def first_expiry(self) -> float:
        """As `expiry`, but of the other certificates in the service's settings too."""
        return min([self.expiry(), *expiry.file_expiries(self._files).values()])

    def local_warnings(self) -> list[str]:
        """About the certificates that others see neither on the roster nor in a handshake."""
        self.credential.current()
        warnings = list(expiry.file_warnings(self.label, self._files))
        if reason := self.credential.rejection:
            warnings.append(
                f"{self.label} keeps its old certificate, and not the new one: {reason}"
            )
        return warnings

    def warnings(self) -> list[str]:
        """About every certificate that this service depends on."""
        member = self.roster.member(self.me.member)
        own = expiry.certificate_warnings(self.label, self.expiry(), member)
        return [*own, *expiry.root_warnings(member), *self.local_warnings()]

    @property
    def label(self) -> str:
        return f"site {self.me.member}" if self.me.role == "party" else f"the {self.me.role}"

    @property
    def data_only(self) -> bool:
        return self.me.role == "party" and self.roster.member(self.me.member).data_only
