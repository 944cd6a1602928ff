"""A backup's file: a ZIP archive of the state's files, and `backup.json`, which lists them."""

import hashlib
import json
import os
import re
import shutil
import zipfile
import zlib
from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import IO, Literal

from pydantic import AwareDatetime

from fedspn.base.errors import InputError
from fedspn.base.files import Settings, parse

FORMAT = 1
StatefulRole = Literal["party", "coordinator"]

_CONTENTS = "backup.json"
_NAME = re.compile(r"(party|coordinator)\.db|(shares|notices)/[^./][^/]*")
_CHUNK_BYTES = 1 << 20


class Contents(Settings):
    format: int
    member: str
    role: StatefulRole
    created: AwareDatetime
    files: dict[str, str]
    """Each file's SHA-256, by its path in the state folder."""


def pack(out: IO[bytes], member: str, role: StatefulRole, files: Mapping[str, Path]) -> Contents:
    """Writes the archive. `files` gives the source of each path in the state folder."""
    digests = {}
    with zipfile.ZipFile(out, "w") as archive:
        for name, path in files.items():
            digest = hashlib.sha256()
            with path.open("rb") as source, archive.open(name, "w", force_zip64=True) as entry:
                while chunk := source.read(_CHUNK_BYTES):
                    digest.update(chunk)
                    entry.write(chunk)
            digests[name] = digest.hexdigest()
        now = datetime.now(UTC).replace(microsecond=0)
        contents = Contents(format=FORMAT, member=member, role=role, created=now, files=digests)
        archive.writestr(_CONTENTS, contents.model_dump_json(indent=1))
    return contents


def is_backup(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return _CONTENTS in archive.namelist()
    except zipfile.BadZipFile:
        return False


def _contents(archive: zipfile.ZipFile) -> Contents:
    document = json.loads(archive.read(_CONTENTS))
    if isinstance(document, dict) and document.get("format") != FORMAT:
        raise InputError("the backup is not in a format that this release knows; upgrade")
    contents = parse(Contents, document, "the backup's list of files")
    if f"{contents.role}.db" not in contents.files or not all(map(_NAME.fullmatch, contents.files)):
        raise InputError("the backup does not list the files of a service's state")
    return contents


def _extract(archive: zipfile.ZipFile, name: str, path: Path) -> str:
    """Returns the file's SHA-256, as it reads back from the disk."""
    path.parent.mkdir(mode=0o700, exist_ok=True)
    path.touch(mode=0o600)
    with archive.open(name) as entry, path.open("r+b") as file:
        shutil.copyfileobj(entry, file)
        file.flush()
        os.fsync(file.fileno())
        file.seek(0)
        return hashlib.file_digest(file, "sha256").hexdigest()


def unpack(source: IO[bytes], folder: Path) -> Contents:
    """Extracts every file into an empty folder. Raises InputError unless all are intact."""
    try:
        with zipfile.ZipFile(source) as archive:
            contents = _contents(archive)
            for name, digest in contents.files.items():
                if _extract(archive, name, folder / name) != digest:
                    raise InputError(f"the backup is damaged: {name} fails its checksum")
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, KeyError, ValueError, EOFError, RuntimeError):
        raise InputError("the file is damaged, cut short, or not from `fedspn backup`") from None
    return contents
