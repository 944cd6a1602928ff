"""A client's file, checked whole before any of it is sent, then read again in bounded memory."""

import shutil
import tempfile
import warnings
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fedspn.base.errors import FedSpnWarning, InputError
from fedspn.base.files import unreadable
from fedspn.base.tables.read.reader import Chunk, TableReader, texts_of
from spn.encoding import MISSING, Codes
from spn.schema import Schema

_BLOCK_CELLS = 2_000_000
_BLOCK_ROWS = 50_000


@contextmanager
def rereadable(path: Path) -> Iterator[Path]:
    """The path itself, or a private copy if it is a pipe."""
    if path.is_file():
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, path.name or "input")
        try:
            with path.open("rb") as source, copy.open("wb") as sink:
                shutil.copyfileobj(source, sink)
        except OSError as error:
            raise unreadable(path, error) from None
        yield copy


@dataclass(frozen=True, repr=False)
class Block:
    codes: Codes
    row_numbers: list[int]
    texts: list[list[str]]
    """The source's columns that were asked for."""


@dataclass(frozen=True)
class CheckedFile:
    reader: TableReader
    rows: int

    @classmethod
    def open(
        cls,
        path: Path,
        schema: Schema,
        sheet: str | None,
        encoding: str | None,
        unread: Collection[int] = (),
    ) -> "CheckedFile":
        reader = TableReader.of_file(path, schema, sheet, encoding, keep_empty=True, unread=unread)
        rows = empty = 0
        for chunk in reader.chunks():
            rows += len(chunk.codes)
            empty += int((chunk.codes == MISSING).all(axis=1).sum())
        if not rows:
            raise InputError(f"{reader.label} has a header but no rows")
        remarks = reader.remarks()
        if empty:
            remarks.append(f"{reader.label}: {empty} of its rows give no evidence at all")
        for remark in remarks:
            warnings.warn(remark, FedSpnWarning, stacklevel=3)
        return cls(reader, rows)

    def blocks(self, places: Sequence[int]) -> Iterator[Block]:
        most = min(_BLOCK_ROWS, _BLOCK_CELLS // len(self.reader.layout.header))
        parts: list[Block] = []

        def part(chunk: Chunk) -> Block:
            return Block(chunk.codes, list(chunk.row_numbers), [texts_of(chunk, p) for p in places])

        for chunk in self.reader.chunks():
            parts.append(part(chunk))
            if sum(len(p.codes) for p in parts) >= most:
                yield _joined(parts)
                parts = []
        if parts:
            yield _joined(parts)


def _joined(parts: list[Block]) -> Block:
    columns = zip(*(part.texts for part in parts), strict=True)
    return Block(
        np.concatenate([part.codes for part in parts]),
        [number for part in parts for number in part.row_numbers],
        [[text for piece in column for text in piece] for column in columns],
    )
