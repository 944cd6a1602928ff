"""A service's own identity, and its judgement of everyone else's."""

import os
from pathlib import Path

from cryptography import x509

from fedspn.base.errors import InputError, RefusedError
from fedspn.base.files import load
from fedspn.base.trust.credential import RenewingCredential
from fedspn.base.trust.identity import SERVICE_ROLES, Identity, ServiceRole
from fedspn.base.trust.roster import Roster
from services.common.config import ServiceConfig
from services.common.logs import log


class Revocations:
    """Serial numbers from the lists in a folder. Only a member's own root can revoke for it.

    A serial stays revoked while the service runs, so a damaged or older list lets nobody back in.
    """

    def __init__(self, folder: Path | None, roster: Roster) -> None:
        self._folder, self._roster = folder, roster
        self._stamps: dict[str, tuple[int, int]] = {}
        self._revoked: set[tuple[str, int]] = set()
        if folder and not folder.is_dir():
            raise InputError(f"the revocations folder {folder} does not exist")
        if problems := self._refresh():
            raise InputError(problems[0])

    def _refresh(self) -> list[str]:
        problems = []
        for entry in os.scandir(self._folder) if self._folder else ():
            if entry.name.endswith(".crl"):
                try:
                    status = entry.stat()
                    if self._stamps.get(entry.name) != (status.st_ino, status.st_ctime_ns):
                        self._stamps[entry.name] = status.st_ino, status.st_ctime_ns
                        self._read(Path(entry.path))
                except (OSError, ValueError):
                    problems.append(f"{entry.path} is not a revocation list signed by a member")
        return problems

    def _read(self, path: Path) -> None:
        revoked = x509.load_pem_x509_crl(path.read_bytes())
        for member in self._roster.members:
            root = member.root_certificate
            if root.subject == revoked.issuer and revoked.is_signature_valid(root.public_key()):  # type: ignore[arg-type]
                self._revoked.update((member.name, entry.serial_number) for entry in revoked)
                return
        raise ValueError

    def cover(self, member: str, certificate: x509.Certificate) -> bool:
        for problem in self._refresh():
            log.error(problem)
        return (member, certificate.serial_number) in self._revoked


class Trust:
    def __init__(self, config: ServiceConfig, role: ServiceRole) -> None:
        self.roster = load(Roster, config.roster)
        self.credential = RenewingCredential(config.identity)
        self._revocations = Revocations(config.revocations, self.roster)
        try:
            self.me, _ = self.verify(self.credential.current().der)
        except RefusedError as error:
            raise InputError(f"{config.identity}: {error}") from None
        if self.me.role != role:
            raise InputError(
                f"{config.identity} holds a {self.me.role} certificate, not a {role}'s"
            )

    def verify(self, der: bytes) -> tuple[Identity, x509.Certificate]:
        """Run on every call, as connections outlive expiry and revocation."""
        identity, certificate = self.roster.verify(der)
        if self._revocations.cover(identity.member, certificate):
            raise RefusedError(f"the certificate of {identity} has been revoked")
        member = self.roster.member(identity.member)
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
