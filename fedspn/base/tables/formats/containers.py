"""A file's content, once any gzip, bzip2, xz or zip round it is taken off."""

import bz2
import gzip
import lzma
import re
import shutil
import tempfile
import weakref
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any

from fedspn.base.errors import InputError
from fedspn.base.files import unreadable
from fedspn.base.tables.formats.limits import check_expanded_size
from fedspn.base.tables.formats.signatures import (
    HEAD_BYTES,
    format_of,
    other_kind,
    other_zipped_kind,
    wrong_kind,
)

_COMPRESSORS: dict[str, Callable[[IO[bytes]], Any]] = {
    "gzip": gzip.open,
    "bzip2": bz2.open,
    "xz": lzma.open,
}
_DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_NO_DATA = re.compile(r"(.*/)?(__MACOSX/.*|[.~][^/]*|thumbs\.db|desktop\.ini|)", re.IGNORECASE)
_BESIDE_DATA = re.compile(r"(.*/)?(read_?me|licen[sc]e)[^/]*|.*\.sas7bcat", re.IGNORECASE)
_MOST_LAYERS, _MOST_MEMBERS, _BLOCK = 3, 8, 1 << 20
_Opener = Callable[[], AbstractContextManager[IO[bytes]]]


@dataclass(frozen=True)
class Content:
    label: str
    open: _Opener
    """Damage to what it is packed in raises InputError, also while it is read."""
    path: Path | None
    """None if it is packed."""
    catalogue: _Opener | None = None
    """Of the labels of a SAS file, if the same archive has them."""

    def head(self) -> bytes:
        with self.open() as file:
            return file.read(HEAD_BYTES)


@contextmanager
def _plain(path: Path) -> Iterator[IO[bytes]]:
    try:
        with path.open("rb") as file:
            yield file
    except OSError as error:
        raise unreadable(path, error) from None


@contextmanager
def _decompressed(outer: Content, name: str) -> Iterator[IO[bytes]]:
    with outer.open() as packed:
        try:
            with _COMPRESSORS[name](packed) as file:
                yield file
        except _DAMAGE:
            raise InputError(f"{outer.label} is a damaged or incomplete {name} file") from None


@contextmanager
def _archive(outer: Content) -> Iterator[zipfile.ZipFile]:
    with outer.open() as packed:
        try:
            with zipfile.ZipFile(packed) as archive:
                yield archive
        except InputError:
            raise
        except NotImplementedError:
            what = "a zip archive with an unusual compression"
            raise wrong_kind(outer.label, what, "unpack it first") from None
        except (*_DAMAGE, ValueError):
            raise InputError(
                f"{outer.label} is not an xlsx workbook or a zip archive that can be opened: it is "
                "damaged or incomplete"
            ) from None


@contextmanager
def _member(outer: Content, name: str) -> Iterator[IO[bytes]]:
    with _archive(outer) as archive:
        if archive.getinfo(name).flag_bits & 1:
            raise wrong_kind(outer.label, "a zip archive with a password", "unpack it first")
        with archive.open(name) as file:
            yield file


def _table_in_zip(outer: Content) -> Content | None:
    """None for a workbook, which is a zip file too."""
    with _archive(outer) as archive:
        names = archive.namelist()
    if kind := other_zipped_kind(names):
        raise wrong_kind(outer.label, *kind)
    if "[Content_Types].xml" in names or "content.xml" in names:
        return None
    names = [name for name in names if not _NO_DATA.fullmatch(name)]
    members = [
        Content(f"{outer.label}, file {name!r}", partial(_member, outer, name), None)
        for name in names
        if not _BESIDE_DATA.fullmatch(name)
    ]
    if 1 < len(members) <= _MOST_MEMBERS:
        members = [each for each in members if not other_kind(each.head())] or members
    if not members:
        raise InputError(f"{outer.label} is a zip archive with no table in it")
    if len(members) > 1:
        listed = ", ".join(repr(PurePosixPath(name).name) for name in names[:_MOST_MEMBERS])
        raise InputError(
            f"{outer.label} is a zip archive of {len(names):,} files, such as {listed}; unpack it, "
            "and give the one with the table"
        )
    catalogues = [name for name in names if name.lower().endswith(".sas7bcat")]
    catalogue = partial(_member, outer, catalogues[0]) if len(catalogues) == 1 else None
    return replace(members[0], catalogue=catalogue)


def content_of(path: Path) -> Content:
    content = Content(str(path), partial(_plain, path), path)
    for _ in range(_MOST_LAYERS + 1):
        form = format_of(content.head())
        if form in _COMPRESSORS:
            content = Content(content.label, partial(_decompressed, content, form), None)
        elif form == "zip" and (member := _table_in_zip(content)):
            content = member
        else:
            return content
    raise wrong_kind(str(path), "an archive within archives", "unpack it first")


class UnpackedCopy:
    """For the libraries that need a file. Only its owner can read it, and it goes with this object.

    `stored` is as for `check_expanded_size`.
    """

    def __init__(self, content: Content, stored: int | None) -> None:
        try:
            folder = Path(tempfile.mkdtemp(prefix="fedspn-"))
        except OSError as error:
            raise self._no_room(content, error) from None
        remove = weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        self.path = folder / "table"
        try:
            self._copy(content, content.open, self.path, stored)
            if content.catalogue:
                self._copy(content, content.catalogue, folder / "table.sas7bcat", stored)
        except BaseException as error:
            remove()
            if isinstance(error, OSError):
                raise self._no_room(content, error) from None
            raise

    @staticmethod
    def _no_room(content: Content, error: OSError) -> InputError:
        return InputError(
            f"{content.label} cannot be unpacked into the temporary folder ({error.strerror}); "
            "unpack it first"
        )

    @staticmethod
    def _copy(content: Content, opener: _Opener, path: Path, stored: int | None) -> None:
        def blocks() -> Iterator[bytes]:  # apart, so that a full disk is not taken for damage
            with opener() as file:
                yield from iter(partial(file.read, _BLOCK), b"")

        with path.open("wb") as copy:
            for block in blocks():
                copy.write(block)
                check_expanded_size(content.label, copy.tell(), stored, "unpack it first")
