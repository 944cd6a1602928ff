"""A systemd unit that runs one service, confined to its own state."""

import sys
import sysconfig
from pathlib import Path

from fedspn.base.errors import InputError
from fedspn.base.trust.identity import ServiceRole
from services.joining.settings import MEMBER_FOLDER, STATE_FOLDERS, Choices, port_of

_FIRST_UNPRIVILEGED_PORT = 1024


def unit_name(role: ServiceRole) -> str:
    return f"fedspn-{role}.service"


def _quoted(path: Path, prefix: str = "") -> str:
    text = str(path)
    if not text.isprintable() or set(text) & set("\"'\\$"):
        raise InputError(f"a systemd unit cannot name {text!r}; use a plainer path")
    return f'"{prefix}{text.replace("%", "%%")}"'


def _command() -> Path:
    """Where this very command is installed."""
    running = Path(sys.argv[0]).absolute()
    return running if running.name == "fedspn" else Path(sysconfig.get_path("scripts"), "fedspn")


def unit_text(choices: Choices, role: ServiceRole, user: str) -> str:
    folder, port = choices.folder.resolve(), port_of(choices.services[role])
    is_privileged = port is not None and port < _FIRST_UNPRIVILEGED_PORT
    capabilities = "CAP_NET_BIND_SERVICE" if is_privileged else ""
    state = _quoted(folder / STATE_FOLDERS[role]) if role in STATE_FOLDERS else ""
    return f"""[Unit]
Description=fedspn {role}
Wants=network-online.target
After=network-online.target time-sync.target

[Service]
User={user}
ExecStart={_quoted(_command())} serve {role} --config {_quoted(folder / f"{role}.yaml")}
Restart=always
RestartSec=5
CacheDirectory=fedspn-{role}
Environment=NUMBA_CACHE_DIR=%C/fedspn-{role} OPENBLAS_NUM_THREADS=1
UMask=0077
# A core dump would hold shares or rows.
LimitCORE=0
NoNewPrivileges=yes
CapabilityBoundingSet={capabilities}
AmbientCapabilities={capabilities}
PrivateTmp=yes
PrivateDevices=yes
ProtectSystem=strict
ProtectHome=read-only
ReadWritePaths={state}
InaccessiblePaths={_quoted(folder / MEMBER_FOLDER / "root", "-")}
InaccessiblePaths={_quoted(folder / MEMBER_FOLDER / "next-root", "-")}
InaccessiblePaths={_quoted(folder / MEMBER_FOLDER / "former-root", "-")}

[Install]
WantedBy=multi-user.target
"""
