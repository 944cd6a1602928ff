"""A site's table as a noisy job reads it.

The noise covers one patient more or less. So how a row is read depends on that row, the header, the
schema and the site's settings, and on no other row, and no row can make the reading fail. Rows with
the same key, and the rows of a REDCap record, are one patient.
"""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from decimal import Decimal
from itertools import compress, dropwhile, islice

import numpy as np
from numpy.typing import NDArray

from fedspn.base.tables.detect.column_matching import Headings
from fedspn.base.tables.detect.data_rows import Part
from fedspn.base.tables.detect.layout_from_header import find_row_layout
from fedspn.base.tables.detect.non_data_rows import (
    STARTS_LIKE_STATISTIC,
    names_statistic,
)
from fedspn.base.tables.detect.side_tables import is_id_heading
from fedspn.base.tables.formats.delimited_lines import LooselySplit
from fedspn.base.tables.formats.grid import Grid, Labelled, Percent, Row, cell_text, trimmed
from fedspn.base.tables.read.cells import INVALID, CellReader
from fedspn.base.tables.read.companions import Companions
from fedspn.base.tables.read.dates import date_readers
from fedspn.base.tables.read.mapping import ColumnMapping, MappedReader, by_position, with_own_names
from fedspn.base.tables.read.primary_keys import Keys, merge_duplicates
from fedspn.base.tables.read.ranges import RangeReader, Ranges, Table, unknown_ranges
from fedspn.base.tables.read.redcap import Redcap, check_labels
from fedspn.base.tables.row_by_row_settings import RowByRowSettings
from spn.encoding import MISSING, Codes
from spn.schema import Schema

_CHUNK_CELLS, _FEWEST_CHUNK_ROWS, _MOST_CACHED, _LABEL_COLUMNS = 30_000, 200, 20_000, 3
_Batch = tuple[Part, Table]


class _CellCodes(dict[object, int]):
    """A cache of one column's codes, in which a cell outside the schema is missing.

    A dict takes 1, 1.0 and Decimal("1.00") for one key. They must get one code, or the first of
    them in the table would decide for the rest.
    """

    def __init__(self, reader: CellReader) -> None:
        super().__init__()
        self._reader = reader

    def _of_number(self, number: float | Decimal) -> int:
        if math.isfinite(number) and number == (whole := int(number)):
            code = self._reader.read(whole)
            return self._reader.read(float(whole)) if code == INVALID else code
        return self._reader.read(float(number))

    def is_invalid(self, cell: object) -> bool:
        return self._reader.read(cell) == INVALID

    def __missing__(self, cell: object) -> int:
        try:
            if cell is None or isinstance(cell, str | Labelled):
                code = self._reader.read(cell)
            elif isinstance(cell, int | float | Decimal):
                code = self._of_number(cell)
            elif isinstance(cell, Percent):
                code = self._reader.read(Percent(cell.fraction or 0.0))  # -0.0 equals 0.0
            else:  # not kept: times in two zones, for one, are equal and are spelled differently
                return max(self._reader.read(cell), MISSING)
        except (ArithmeticError, ValueError):  # a number too large to convert
            code = MISSING
        if len(self) > _MOST_CACHED:
            self.clear()
        code = self[cell] = max(code, MISSING)
        return code


class RowByRowReader:
    """Raises InputError only over the header, the settings, or a source that is damaged.

    `grids` must come from `file_grids` or `sql_grid` with `row_by_row`. Columns in `unread` are
    left missing. `ranges` names the dates, and the columns with bins, whose numbers are read too.
    """

    def __init__(
        self,
        grids: Sequence[Grid],
        schema: Schema,
        settings: RowByRowSettings,
        *,
        unread: Collection[int] = (),
        mapping: Mapping[str, ColumnMapping] | None = None,
        ranges: Sequence[str] = (),
    ) -> None:
        self._schema, mapped = schema, by_position(schema, mapping or {})
        named = with_own_names(schema, mapped) if mapped else schema
        offered = len(schema.fields) - len(unread)
        layout = find_row_layout(grids, named, offered, settings)
        headings = Headings(layout, schema, named, unread)
        headings.check_table(mapped)
        check_labels(schema, layout.grid.label, layout.header, headings.places)
        self.layout = Companions(schema, layout.header, headings.places).applied_to(layout)
        self._redcap = Redcap.of(layout.header, schema)
        if self._redcap:
            self._redcap.require_record(layout.grid.label)
        self._places = {i: place for i, place in headings.places.items() if i not in unread}
        self._columns: dict[int, _CellCodes] = {}
        """By place in the source."""
        self._range_names, self._range_readers = list(ranges), dict[int, RangeReader]()
        self._date_readers = date_readers(schema, layout, ranges, mapping or {})
        for position, place in headings.places.items():
            arguments = schema, schema.fields[position], layout.decimal
            own = mapped.get(position)
            reader = MappedReader(*arguments, own) if own else CellReader(*arguments)
            self._columns[place] = _CellCodes(reader)
            if reader.column.name in ranges and position not in unread:
                self._range_readers[position] = RangeReader(reader)

    def _fitted(self, rows: list[Row]) -> Iterator[Row]:
        """A line with too many or too few cells is left out, as its values may have shifted."""
        width = len(self.layout.header)
        if self.layout.grid.delimiter is None:
            return ((n, [*cells[:width], *[None] * (width - len(cells))]) for n, cells in rows)
        return (
            (number, cells)
            for number, cells in rows
            if len(cells) >= width
            and not (any(cells[width:]) and trimmed(cells[width:]))
            and not (len(cells) > self.layout.header_cells and isinstance(cells, LooselySplit))
        )

    def _moved(self, lines: Sequence[Sequence[object]], part: Part, codes: Codes) -> list[int]:
        """The lines with an invalid value and an empty cell too many: a delimiter may be stray."""
        longer = np.fromiter(map(len, lines), int, len(lines)) > self.layout.header_cells
        moved: list[int] = []
        for position, place in self._places.items() if longer.any() else ():
            doubtful, cells = (longer & (codes[:, position] == MISSING)).tolist(), part.cells[place]
            if invalid := set(
                filter(self._columns[place].is_invalid, {*compress(cells, doubtful)})
            ):
                moved += (row for row, cell in enumerate(cells) if longer[row] and cell in invalid)
        return moved

    def _is_statistic(self, place: int, label: str) -> bool:
        """A word such as `Max` or `N` counts only where it cannot be a name or a value."""
        named, sure = names_statistic(cell_text(label))
        if place in self._columns:
            return sure and self._columns[place][label] == MISSING
        heading = self.layout.header[place]
        return sure or (named and (not heading or is_id_heading(heading)))

    def _statistics(self, part: Part) -> list[int]:
        """The rows whose first text is a label such as `Mean`. They sum up other rows."""
        found: list[int] = []
        for place, cells in enumerate(part.cells[:_LABEL_COLUMNS]):
            distinct = set(cells)
            texts = (cell for cell in distinct if isinstance(cell, str))
            alike = filter(STARTS_LIKE_STATISTIC.match, texts)
            if labels := {text for text in alike if self._is_statistic(place, text)}:
                found += (
                    row
                    for row, cell in enumerate(cells)
                    if cell in labels and all(c[row] in ("", None) for c in part.cells[:place])
                )
            if distinct.isdisjoint(("", None)):
                break
        return found

    def _batches(self) -> Iterator[_Batch]:
        layout, width = self.layout, len(self.layout.header)
        rows = dropwhile(lambda row: row[0] <= layout.header_row, layout.grid.rows())
        while batch := list(islice(rows, max(_FEWEST_CHUNK_ROWS, _CHUNK_CELLS // width))):
            numbers, lines = zip(*batch, strict=True)
            if set(map(len, lines)) != {width}:
                if not (batch := list(self._fitted(batch))):
                    continue
                numbers, lines = zip(*batch, strict=True)
            part = Part(numbers, list(islice(zip(*lines, strict=False), width)))
            codes = np.full((len(self._schema.fields), len(numbers)), MISSING, np.int16)
            for position, place in self._places.items():
                own = map(self._columns[place].__getitem__, part.cells[place])
                codes[position] = np.fromiter(own, np.int16, len(numbers))
            table = Table(codes.T, self._ranges(part, codes.T))
            if layout.grid.laid_out_by_hand:
                table.blank(self._statistics(part))
            if layout.grid.delimiter is not None:
                table.blank(self._moved(lines, part, codes.T))
                if any(self._columns[place][None] >= 0 for place in self._places.values()):
                    table.blank([row for row, cells in enumerate(lines) if not trimmed(cells)])
            yield part, table

    def _ranges(self, part: Part, codes: Codes) -> Ranges:
        ranges = {name: unknown_ranges(len(codes)) for name in self._range_names}
        for position, reader in self._range_readers.items():
            cells = part.cells[self._places[position]]
            ranges[self._schema.names[position]] = reader.read(cells, codes[:, position])
        for dates in self._date_readers:
            ranges[dates.column.name], _ = dates.read(part.cells)
        return ranges

    def _joined(self, parts: list[Table]) -> Table:
        return Table.joined(parts, len(self._schema.fields), self._range_names)

    def _records(self, redcap: Redcap) -> Table:
        parts, ids, events = list[Table](), list[str](), list[str]()
        for part, table in self._batches():
            own_ids, own_events = redcap.keys(part)
            table.blank([row for row, text in enumerate(own_ids) if not text])
            parts.append(table)
            ids += own_ids
            events += own_events
        return redcap.merged(self._schema, "", self._joined(parts), ids, events, refuse=False)[0]

    def _keyed(self) -> Table:
        key = Keys(self._schema, self.layout.header, "").patient_key
        if key is None:
            return self._joined([table for _, table in self._batches()])
        parts, hashes = list[Table](), list[NDArray[np.int64]]()
        for part, table in self._batches():
            own_hashes, blank = key.hashes(part)
            if key.required:
                table.blank(blank)
            parts.append(table)
            hashes.append(own_hashes)
        keys = np.concatenate([np.zeros(0, np.int64), *hashes])
        return merge_duplicates(self._schema, self._joined(parts), keys)

    def table(self) -> Table:
        """One row for each patient who has at least one value. There may be none."""
        redcap = self._redcap
        return (self._records(redcap) if redcap else self._keyed()).without_empty_rows()

    def read(self) -> Codes:
        """The codes of `table`."""
        return self.table().codes
