"""Whose state a config file names, and which of its files a backup holds."""

import sqlite3
from dataclasses import dataclass
from pathlib import Path

from fedspn.base.errors import InputError
from fedspn.base.files import load, read_yaml
from fedspn.base.trust.credential import CERTIFICATE_FILE, read_certificate
from fedspn.base.trust.identity import Identity
from services.backup.archive import StatefulRole
from services.coordinator.config import CoordinatorConfig
from services.party.config import PartyConfig

_PATTERNS = ("shares/*.shares", "shares/*.staged", "notices/*.notice")
"""`fits/` is left out, as it holds patients' coded rows. `applied/` is written at each start."""


@dataclass(frozen=True)
class ServiceState:
    member: str
    role: StatefulRole
    folder: Path

    @classmethod
    def of_config(cls, path: Path) -> "ServiceState":
        document = read_yaml(path)
        if not isinstance(document, dict) or "state" not in document:
            raise InputError(f"{path} names no `state`; only a party and the coordinator have one")
        config: PartyConfig | CoordinatorConfig
        if document.keys() <= CoordinatorConfig.model_fields.keys():
            config = load(CoordinatorConfig, path)
        else:
            config = load(PartyConfig, path)
        identity = Identity.claimed_by(read_certificate(config.identity / CERTIFICATE_FILE))
        if identity.role != "party" and identity.role != "coordinator":
            raise InputError(f"{config.identity} is neither a party's nor a coordinator's identity")
        return cls(identity.member, identity.role, config.state)

    @property
    def database(self) -> Path:
        return self.folder / f"{self.role}.db"

    def files(self) -> dict[str, Path]:
        """All but the database, by their paths in the folder. None is ever changed in place."""
        found = (path for pattern in _PATTERNS for path in self.folder.glob(pattern))
        return {path.relative_to(self.folder).as_posix(): path for path in sorted(found)}


def connect(path: Path, wait_seconds: float = 30) -> sqlite3.Connection:
    """Opens an existing database as it is. An upgrade of its format would bar going back."""
    uri = f"{path.absolute().as_uri()}?mode=rw"
    return sqlite3.connect(uri, wait_seconds, isolation_level=None, uri=True)


def is_intact(database: sqlite3.Connection) -> bool:
    try:
        return database.execute("PRAGMA integrity_check(1)").fetchall() == [("ok",)]
    except sqlite3.DatabaseError:
        return False
