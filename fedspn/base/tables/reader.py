"""A source, read against a schema into codes, a chunk at a time."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from fedspn.base.errors import InputError
from fedspn.base.files import load
from fedspn.base.tables.body import Body
from fedspn.base.tables.cells import INVALID, CellReader, cell_text
from fedspn.base.tables.grid import Grid
from fedspn.base.tables.layout import find_layout, guess_layout
from fedspn.base.tables.sources import file_grids
from spn.encoding import MISSING, Codes
from spn.schema import Schema, name_key

_CHUNK_CELLS = 100_000
_PROBLEMS_KEPT = 20


def load_schema(path: Path) -> Schema:
    return load(Schema, path, as_text=True)


@dataclass(frozen=True, repr=False)
class Chunk:
    codes: Codes
    row_numbers: Sequence[int]
    cells: Sequence[Sequence[object]]
    """By column of the source."""


class TableReader:
    """Its errors and `problems` quote cells, so they must stay with the table's owner.

    A value outside the schema is an error, unless `invalid_as_missing`. Columns in `unread` are
    left missing, whatever they hold.
    """

    def __init__(
        self,
        grids: Sequence[Grid],
        schema: Schema,
        *,
        invalid_as_missing: bool = False,
        keep_empty: bool = False,
        unread: Collection[int] = (),
    ) -> None:
        self.schema = schema
        self.layout = layout = find_layout(grids, schema)
        self.label = layout.grid.label
        self._invalid_as_missing = invalid_as_missing
        places: dict[int, int] = {}
        for place, name in enumerate(layout.header):
            position = schema.position(name) if name else None
            if position is not None and places.setdefault(position, place) != place:
                raise InputError(
                    f"{self.label}: columns {places[position] + 1} and {place + 1} both stand for "
                    f"{schema.names[position]!r}; remove or rename one"
                )
        self.absent = [n for i, n in enumerate(schema.names) if i not in places and i not in unread]
        self.ignored = [n for i, n in enumerate(layout.header) if n and i not in places.values()]
        readers = [
            (position, place, CellReader(schema, schema.fields[position], layout.decimal))
            for position, place in places.items()
        ]
        self._readers = [entry for entry in readers if entry[0] not in unread]

        def holds_value(cells: Sequence[object]) -> bool:
            return any(i < len(cells) and reader[cells[i]] >= 0 for _, i, reader in readers)

        self._body = Body(layout, holds_value, keep_empty=keep_empty)
        self.problems: list[str] = []
        self.invalid_cells = 0

    @classmethod
    def of_file(
        cls,
        path: Path,
        schema: Schema,
        sheet: str | None = None,
        encoding: str | None = None,
        *,
        invalid_as_missing: bool = False,
        keep_empty: bool = False,
        unread: Collection[int] = (),
    ) -> "TableReader":
        words = [word for column in schema.fields for word in (column.name, *column.aliases)]
        words += [s for column in schema.fields for c in column.categories for s in c.spellings]
        return cls(
            file_grids(path, words, sheet, encoding),
            schema,
            invalid_as_missing=invalid_as_missing,
            keep_empty=keep_empty,
            unread=unread,
        )

    @classmethod
    def without_schema(cls, path: Path, sheet: str | None, encoding: str | None) -> "TableReader":
        """For a file's cells as they are. Its codes mean nothing."""
        layout = guess_layout(file_grids(path, (), sheet, encoding))
        first = next(name for name in layout.header if name)
        reader = cls([layout.grid], Schema.binary([first]), unread=[0])
        reader._body = Body.guessed(reader.layout)
        return reader

    def place_of(self, name: str) -> int:
        """Where a column of the source is, whether or not the schema has it."""
        header = self.layout.header
        places = [i for i, text in enumerate(header) if text == name]
        places = places or [i for i, text in enumerate(header) if name_key(text) == name_key(name)]
        if len(places) != 1:
            raise InputError(f"{self.label} has {'several' if places else 'no'} columns {name!r}")
        return places[0]

    def chunks(self) -> Iterator[Chunk]:
        self.problems, self.invalid_cells = [], 0
        rows, size = iter(self._body), max(1, _CHUNK_CELLS // len(self.layout.header))
        while batch := list(islice(rows, size)):
            numbers, lines = zip(*batch, strict=True)
            cells = list(zip(*lines, strict=True))
            codes = np.full((len(batch), len(self.schema.fields)), MISSING, np.int16)
            for position, place, reader in self._readers:
                codes[:, position] = list(map(reader.__getitem__, cells[place]))
            chunk = Chunk(codes, numbers, cells)
            if codes.min() == INVALID:
                self._report(chunk)
            yield chunk

    def _report(self, chunk: Chunk) -> None:
        invalid = np.argwhere(chunk.codes == INVALID)
        self.invalid_cells += len(invalid)
        sources = {position: (place, reader) for position, place, reader in self._readers}
        for row, position in invalid[: _PROBLEMS_KEPT - len(self.problems)]:
            place, reader = sources[position]
            self.problems.append(
                f"{self.label}, row {chunk.row_numbers[row]}, column {reader.column.name!r}: "
                + reader.explain(chunk.cells[place][row])
            )
        if not self._invalid_as_missing:
            raise InputError(self.problems[0])
        np.maximum(chunk.codes, MISSING, out=chunk.codes)

    def read(self) -> Codes:
        empty = np.zeros((0, len(self.schema.fields)), np.int16)
        return np.concatenate([empty, *(chunk.codes for chunk in self.chunks())])

    def remarks(self) -> list[str]:
        """What the owner should know once the table has been read."""
        remarks = []
        if self.absent:
            remarks.append(f"these columns are absent, so unknown: {', '.join(self.absent)}")
        if notes := self._body.notes:
            span = f"row {notes[0]}" if len(notes) == 1 else f"rows {notes[0]} to {notes[-1]}"
            remarks.append(f"skipped {span} as notes under the table")
        if gap := self._body.first_gap:
            remarks.append(
                f"blank rows get no answer, and the first is row {gap}; to match answers to rows, "
                "keep an id column"
            )
        if self.invalid_cells:
            remarks.append(f"{self.invalid_cells} cells outside the schema count as missing")
        return [f"{self.label}: {remark}" for remark in remarks]


def texts_of(chunk: Chunk, place: int) -> list[str]:
    return list(map(cell_text, chunk.cells[place]))
