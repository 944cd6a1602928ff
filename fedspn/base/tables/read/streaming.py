"""A client's file, checked whole before any of it is sent, then read again in bounded memory."""

import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fedspn.base.errors import InputError
from fedspn.base.files import unreadable
from fedspn.base.schemas.titles import with_titles
from fedspn.base.tables.read.ranges import Ranges
from fedspn.base.tables.read.reader import Chunk, TableReader, texts_of
from fedspn.base.warning_log import warn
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
    ranges: Ranges

    @classmethod
    def joined(cls, parts: Sequence["Block"]) -> "Block":
        """The rows of one or more blocks, in turn."""
        columns = zip(*(part.texts for part in parts), strict=True)
        return cls(
            np.concatenate([part.codes for part in parts]),
            [number for part in parts for number in part.row_numbers],
            [[text for piece in column for text in piece] for column in columns],
            {name: np.concatenate([p.ranges[name] for p in parts]) for name in parts[0].ranges},
        )


def query_reader(
    path: Path,
    schema: Schema,
    sheet: str | None,
    encoding: str | None,
    target: int | None = None,
    *,
    invalid_as_missing: bool = False,
    ranges: Sequence[str] = (),
) -> TableReader:
    """A column that no heading names may be headed with its title.

    `target` is the column to predict, which the file need not have.
    """
    reader_of = partial(
        TableReader.of_file,
        path,
        sheet=sheet,
        encoding=encoding,
        keep_empty=True,
        invalid_as_missing=invalid_as_missing,
        ranges=ranges,
    )
    try:
        reader = reader_of(schema)
    except InputError:
        if all(column.title is None and column.unit is None for column in schema.fields):
            raise
        reader = reader_of(with_titles(schema, schema.names))
    else:
        if reader.absent and reader.ignored:
            reader = reader_of(with_titles(schema, reader.absent))
    if target is not None and reader.source_of(target) is None:
        reader = reader_of(reader.schema, unread=[target])
    return reader


@dataclass(frozen=True, repr=False)
class CheckedFile:
    reader: TableReader
    rows: int
    unknown_cells: NDArray[np.int64]
    """How many there are in each of the schema's columns."""
    has_gaps: bool
    """Whether a line above some patient was skipped, so that answers cannot be matched by order."""

    @classmethod
    def open(
        cls,
        path: Path,
        schema: Schema,
        sheet: str | None,
        encoding: str | None,
        target: int | None = None,
        ranges: Sequence[str] = (),
        unneeded: Sequence[str] = (),
    ) -> "CheckedFile":
        """Reads it all, and gives its warnings. `target` is as for `query_reader`.

        `ranges` names the columns whose numbers each block is to hold too. The file may lack those
        in `unneeded` without a warning.
        """
        reader = query_reader(path, schema, sheet, encoding, target, ranges=ranges)
        rows, last_row, unknown = 0, 0, np.zeros(len(schema.fields), np.int64)
        for chunk in reader.chunks():
            rows, last_row = rows + len(chunk.codes), chunk.row_numbers[-1]
            unknown += (chunk.codes == MISSING).sum(axis=0)
        if not rows:
            raise InputError(f"{reader.label} has a header but no rows")
        for remark in reader.remarks(unneeded):
            warn(remark)
        return cls(reader, rows, unknown, last_row - reader.layout.header_row != rows)

    def blocks(self, places: Sequence[int]) -> Iterator[Block]:
        most = min(_BLOCK_ROWS, _BLOCK_CELLS // len(self.reader.layout.header))
        parts: list[Block] = []

        def part(chunk: Chunk) -> Block:
            texts = [texts_of(chunk, place) for place in places]
            return Block(chunk.codes, list(chunk.row_numbers), texts, chunk.ranges)

        for chunk in self.reader.chunks():
            parts.append(part(chunk))
            if sum(len(p.codes) for p in parts) >= most:
                yield Block.joined(parts)
                parts = []
        if parts:
            yield Block.joined(parts)
