"""The frame of a service's own files: a line with the kind and format, the body, a SHA-256."""

import hashlib
from pathlib import Path

from fedspn.base.errors import FedSpnError
from fedspn.base.files import write


class DamagedError(FedSpnError):
    """A stored file is not what was written."""


def _first_line(kind: str, version: int) -> bytes:
    return f"fedspn {kind} {version}\n".encode()


def write_checked(path: Path, kind: str, version: int, body: bytes) -> None:
    framed = _first_line(kind, version) + body
    write(path, framed + hashlib.sha256(framed).digest(), private=True)


def read_checked(path: Path, kind: str, *versions: int) -> bytes:
    """Return the body of a file in any of these formats."""
    data = path.read_bytes()
    framed = data[:-32]
    if hashlib.sha256(framed).digest() != data[-32:]:
        raise DamagedError(f"{path.name} fails its checksum")
    for version in versions:
        if framed.startswith(first_line := _first_line(kind, version)):
            return framed[len(first_line) :]
    raise DamagedError(f"{path.name} is not in a format that this release knows; upgrade")
