"""A source, read against a schema into codes, a chunk at a time."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fedspn.base.errors import InputError
from fedspn.base.schemas.titles import absent_text
from fedspn.base.tables.detect.column_matching import Headings
from fedspn.base.tables.detect.data_rows import BLANK, Body, Columns, Part
from fedspn.base.tables.detect.layout import Layout, find_layout
from fedspn.base.tables.detect.layout_without_schema import guess_layout
from fedspn.base.tables.detect.stated_codes import unlisted_codes
from fedspn.base.tables.detect.units import UnitColumns, check_units
from fedspn.base.tables.formats.grid import Grid, cell_text
from fedspn.base.tables.formats.sources import file_grids
from fedspn.base.tables.read.cells import INVALID, NOTE_STEP, CellReader
from fedspn.base.tables.read.companions import Companions
from fedspn.base.tables.read.dates import DateReader, date_readers
from fedspn.base.tables.read.findings import Findings
from fedspn.base.tables.read.mapping import (
    ColumnMapping,
    MappedReader,
    by_position,
    expected_words,
    with_own_names,
)
from fedspn.base.tables.read.primary_keys import Keys, RepeatedIds
from fedspn.base.tables.read.ranges import RangeReader, Ranges, Table, unknown_ranges
from fedspn.base.tables.read.redcap import Redcap, check_labels, unmerged_remarks
from spn.encoding import MISSING, Codes, Floats
from spn.schema import Schema, exact_key, name_key

_LOUD = ("per cent", "labels", "'None'", "separator")
"""Guesses that a query warns of too. `data check` lists all."""


@dataclass(frozen=True, repr=False)
class Chunk:
    codes: Codes
    row_numbers: Sequence[int]
    cells: Columns
    """By column of the source. Empty once rows have been merged."""
    ranges: Ranges = field(default_factory=dict)


class TableReader:
    """Its errors and `problems` quote cells, so they must stay with the table's owner.

    A value outside the schema is an error, unless `invalid_as_missing`. Columns in `unread` are
    left missing, whatever they hold. `keep_empty` is for a query, which gets an answer for each
    row. Otherwise, and unless `row_by_row`, it is a site's table, with one row for each patient.
    `ranges` names the dates, and the columns with bins, whose numbers each chunk is to hold too.
    """

    def __init__(
        self,
        source: Sequence[Grid] | Layout,
        schema: Schema,
        *,
        invalid_as_missing: bool = False,
        keep_empty: bool = False,
        row_by_row: bool = False,
        unread: Collection[int] = (),
        mapping: Mapping[str, ColumnMapping] | None = None,
        ranges: Sequence[str] = (),
        unread_dates: Collection[str] = (),
    ) -> None:
        self.schema, mapped = schema, by_position(schema, mapping or {})
        named = with_own_names(schema, mapped) if mapped else schema
        self.layout = layout = source if isinstance(source, Layout) else find_layout(source, named)
        self.label = layout.grid.label
        self._invalid_as_missing, self._is_query = invalid_as_missing, keep_empty
        self._is_sites = not keep_empty and not row_by_row
        self._headings = headings = Headings(layout, schema, named, unread)
        self.absent, self.ignored = headings.absent, headings.ignored
        if self._is_sites:
            headings.check_table(mapped)
        check_labels(schema, self.label, layout.header, headings.places)
        self._companions = Companions(schema, layout.header, headings.places)
        self.layout = layout = self._companions.applied_to(layout)
        self._readers: list[tuple[int, int, CellReader]] = []
        for position, place in headings.places.items():
            arguments = schema, schema.fields[position], layout.decimal
            own = MappedReader(*arguments, mapped[position]) if position in mapped else None
            self._readers.append((position, place, CellReader(*arguments) if own is None else own))
        self._read = [entry[0] not in unread for entry in self._readers]
        self.range_names = list(ranges)
        self._range_readers = [
            (position, place, RangeReader(reader))
            for position, place, reader in self._readers
            if reader.column.name in ranges
        ]
        dates = [c for c in schema.rules.dates if self._is_sites and c.name not in unread_dates]
        limited = [column.name for column in dates if column.has_limits]
        self._date_readers = date_readers(schema, layout, [*ranges, *limited], mapping or {})
        self._mapping = mapping or {}
        self._other_dates = [c.name for c in dates if not c.has_limits and c.name not in ranges]
        self._tried_dates, self._date_findings = list[DateReader](), Findings(self.label)
        self._body = Body(
            layout,
            self._codes,
            list(headings.places.values()),
            keep_empty=keep_empty,
            keyed=bool(schema.rules.primary_key or schema.rules.required),
        )
        read = {i: place for i, place in headings.places.items() if i not in unread}
        self._doubts = check_units(layout, schema, read, mapped)
        self._doubts += unlisted_codes(layout, {p: own for i, p, own in self._readers if i in read})
        self._unit_columns = UnitColumns(layout.header, schema, read, mapped)
        self._redcap, self._findings = Redcap.of(layout.header, schema), Findings(self.label)
        self._merged, self._ids = (0, 0, 0), RepeatedIds(())

    @classmethod
    def of_file(
        cls,
        path: Path,
        schema: Schema,
        sheet: str | None = None,
        encoding: str | None = None,
        **options: Any,
    ) -> "TableReader":
        words = expected_words(schema, options.get("mapping") or {})
        return cls(file_grids(path, words, sheet, encoding), schema, **options)

    @classmethod
    def without_schema(cls, path: Path, sheet: str | None, encoding: str | None) -> "TableReader":
        """For a file's cells as they are. Its codes mean nothing."""
        layout = guess_layout(file_grids(path, (), sheet, encoding))
        reader = cls(layout, Schema.binary(["\0"]), row_by_row=True, unread=[0])
        reader._body = Body.guessed(layout)
        return reader

    def try_dates(self) -> None:
        """From now on, also read the dates that only a condition would need, for `remarks`."""
        with suppress(InputError):  # two columns of one name
            names = self._other_dates
            self._tried_dates = date_readers(self.schema, self.layout, names, self._mapping)

    def place_of(self, name: str) -> int:
        """Where a column of the source is, whether or not the schema has it."""
        for key in (str, exact_key, name_key):
            if places := [i for i, text in enumerate(self.layout.header) if key(text) == key(name)]:
                break
        if len(places) != 1:
            raise InputError(
                f"{self.label} has {'several columns' if places else 'no column'} {name!r}"
            )
        return places[0]

    def source_of(self, position: int) -> int | None:
        return self._headings.places.get(position)

    def _codes(self, cells: Columns) -> NDArray[np.int16]:
        """The codes of the columns that the source has. Each cell's note goes into `_notes`."""
        values = np.empty((len(self._readers), len(cells[0])), np.int16)
        for line, (_, place, reader) in zip(values, self._readers, strict=True):
            line[:] = np.fromiter(map(reader.__getitem__, cells[place]), np.int16, len(line))
        self._notes = (values - INVALID) // NOTE_STEP
        return (values - self._notes * NOTE_STEP).T

    def _checked(self, part: Part, known: NDArray[np.int16] | None) -> Chunk:
        found = known if known is not None and self._readers else self._codes(part.cells)
        codes = np.full((len(part.numbers), len(self.schema.fields)), MISSING, np.int16)
        wrong, noted = found.min(axis=0, initial=0) == INVALID, self._notes.max(axis=1)
        for index, (position, place, reader) in enumerate(self._readers):
            if not self._read[index]:
                continue
            codes[:, position] = own = found[:, index]
            if noted[index]:
                self._findings.guessed(reader, self._notes[index])
            if wrong[index]:
                rows = np.flatnonzero(own == INVALID).tolist()
                self._findings.invalid(
                    reader, [(part.numbers[r], part.cells[place][r]) for r in rows]
                )
        ranges = self._ranges(part, codes)
        self._unit_columns.see(part.cells)
        self._refuse_invalid()
        return Chunk(np.maximum(codes, MISSING), part.numbers, part.cells, ranges)

    def _ranges(self, part: Part, codes: Codes) -> Ranges:
        ranges = {name: unknown_ranges(len(codes)) for name in self.range_names}
        for position, place, reader in self._range_readers:
            ranges[self.schema.names[position]] = reader.read(part.cells[place], codes[:, position])
        for dates in self._date_readers:
            days = self._days(dates, part, self._findings)
            if dates.column.name in ranges:
                ranges[dates.column.name] = days
        for dates in self._tried_dates:
            self._days(dates, part, self._date_findings)
        return ranges

    @staticmethod
    def _days(dates: DateReader, part: Part, findings: Findings) -> Floats:
        days, invalid = dates.read(part.cells)
        if dates.place is not None and invalid.any():
            cells, rows = part.cells[dates.place], np.flatnonzero(invalid).tolist()
            findings.invalid(dates, [(part.numbers[row], cells[row]) for row in rows])
        return days

    def _refuse_invalid(self) -> None:
        if self.invalid_cells and not self._invalid_as_missing:
            raise InputError(self.problems[0])

    def chunks(self) -> Iterator[Chunk]:
        self._findings, self._date_findings = Findings(self.label), Findings(self.label)
        if not self._is_sites:
            yield from (self._checked(*each) for each in self._body)
            return
        for chunk in self._records(self._redcap) if self._redcap else self._keyed():
            for position, _, reader in self._readers:
                limits = reader.column.constraints
                if limits and limits.required and position not in self._headings.unread:
                    rows = np.flatnonzero(chunk.codes[:, position] == MISSING).tolist()
                    why = "it is missing, and the schema requires a value"
                    self._findings.invalid(reader, [(chunk.row_numbers[r], "") for r in rows], why)
            self._refuse_invalid()
            yield chunk

    def _keyed(self) -> Iterator[Chunk]:
        keys = Keys(self.schema, self.layout.header, self.label)
        self._ids = RepeatedIds(() if keys.patient_key else self.layout.header)
        for part, codes in self._body:
            keys.see(part)
            self._ids.see(part)
            yield self._checked(part, codes)
        keys.check()

    def _records(self, redcap: Redcap) -> Iterator[Chunk]:
        parts, numbers, ids, events = list[Table](), list[int](), list[str](), list[str]()
        redcap_ids: list[str] = []
        redcap.require_record(self.label)
        for part, known in self._body:
            chunk, (own_ids, own_events) = self._checked(part, known), redcap.keys(part)
            parts.append(Table(chunk.codes, chunk.ranges))
            numbers += part.numbers
            ids += own_ids
            events += own_events
            redcap_ids += redcap.own_ids(part)
        if parts:
            rows = Table.joined(parts, len(self.schema.fields), list(parts[0].ranges))
            keyless, ids = ids.count(""), redcap.completed(ids, redcap_ids)
            records, firsts = redcap.merged(self.schema, self.label, rows, ids, events)
            self._merged = len(numbers), len(firsts), keyless
            yield Chunk(records.codes, [numbers[first] for first in firsts], [], records.ranges)

    def read(self) -> Codes:
        empty = np.zeros((0, len(self.schema.fields)), np.int16)
        return np.concatenate([empty, *(chunk.codes for chunk in self.chunks())])

    @property
    def problems(self) -> list[str]:
        return self._findings.problems

    @property
    def invalid_cells(self) -> int:
        return self._findings.invalid_cells

    @property
    def constraint_advice(self) -> str | None:
        """If cells break a minimum or a maximum, which may have been meant to choose patients."""
        if not self._findings.outside_limits:
            return None
        name = self._findings.outside_limits.most_common(1)[0][0]
        return (
            f"the constraints of {name!r} say which values are possible, and leave no patient out. "
            "To choose patients, remove them, and give the job a condition with --where"
        )

    def _guesses(self, *, loud: bool) -> list[str]:
        return [
            f"column {name!r}: {count:,} cells {note}"
            for (name, note), count in self._findings.guesses.items()
            if any(word in note for word in _LOUD) == loud
        ]

    def _skipped(self, *, loud: bool) -> Iterator[str]:
        for kind, (first, last, count) in self._body.skipped.items():
            span = f"row {first}" if count == 1 else f"{count:,} rows from {first} to {last}"
            if kind == BLANK and self._is_query and loud:
                yield (
                    f"blank rows get no answer ({count:,}), and the first is row {first}; to match "
                    "answers to rows, keep an id column"
                )
            elif (kind != BLANK) == loud:
                yield f"skipped {span} as {kind}"

    def remarks(self, unneeded: Collection[str] = ()) -> list[str]:
        """What the owner should know once the table has been read.

        The columns in `unneeded` may be absent without a remark.
        """
        missed = [name for name in self.absent if name not in unneeded]
        remarks = [absent_text(self.schema, missed)] if missed else []
        remarks += [*self._headings.remarks(), *self._skipped(loud=True), *self._guesses(loud=True)]
        remarks += (
            f"{count:,} cells {text}" for text, count in self.layout.grid.guesses.items() if count
        )
        remarks += [*self.layout.grid.warnings.values(), *self._doubts]
        remarks += self._unit_columns.doubts()
        if self._redcap and self._is_query:
            remarks.append("a REDCap record may have several rows here, and each is answered alone")
        remarks += self._redcap.remarks(*self._merged) if self._redcap else []
        if self._is_sites and not self._redcap:
            remarks += self._ids.remarks() or unmerged_remarks(self.schema, self.layout.header)
        remarks += self._companions.remarks
        if (
            self._is_sites
            and not self._redcap
            and (absent := Keys(self.schema, self.layout.header, "").absent)
        ):
            remarks.append(
                f"it has no {absent[0]!r}, so that cannot be checked for gaps or duplicates"
            )
        if self.invalid_cells:
            remarks.append(f"{self.invalid_cells} cells outside the schema count as missing")
        if self._is_sites and self.constraint_advice:
            remarks.append(self.constraint_advice)
        remarks += (
            f"it has no column {dates.column.name!r}, so no row meets a condition on that"
            for dates in (*self._date_readers, *self._tried_dates)
            if dates.place is None
        )
        return [f"{self.label}: {remark}" for remark in remarks] + [
            f"{problem}; only a job with a condition on this column minds that"
            for problem in self._date_findings.problems
        ]

    def details(self) -> list[str]:
        """Every smaller thing that was skipped, blanked or guessed."""
        layout = self.layout
        details = [text for text, count in layout.grid.guesses.items() if not count]
        if layout.rows_above:
            details.append(f"skipped {layout.rows_above} rows above the header")
        if layout.row_names:
            details.append("its rows start with names that have no heading, as R writes them")
        if layout.decimal == ",":
            details.append("its decimal mark was taken to be a comma")
        return [*details, *self._skipped(loud=False), *self._guesses(loud=False)]


def texts_of(chunk: Chunk, place: int) -> list[str]:
    return list(map(cell_text, chunk.cells[place]))
