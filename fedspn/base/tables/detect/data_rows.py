"""The rows of a table that are patients, a chunk at a time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import dropwhile, islice

import numpy as np
from numpy.typing import NDArray

from fedspn.base.errors import InputError
from fedspn.base.tables.detect.last_rows import rows_only_beside, sums_up
from fedspn.base.tables.detect.layout import BATCH_BYTES, FEWEST_ROWS, Layout, row_size
from fedspn.base.tables.detect.layout_without_schema import habits
from fedspn.base.tables.detect.non_data_rows import (
    DASHES_ONLY,
    SURE_SPELLINGS,
    NonDataRows,
    counts_rows,
)
from fedspn.base.tables.detect.row_widths import RowWidths
from fedspn.base.tables.detect.units import TOP_ROWS
from fedspn.base.tables.formats.grid import Row, cell_text, trimmed
from fedspn.base.tables.read.cells import INVALID
from spn.encoding import MISSING

Columns = Sequence[Sequence[object]]
Encode = Callable[[Columns], NDArray[np.int16]]
"""Gives codes, with rows by the columns that are read."""
_CHUNK_CELLS = 30_000
_LABEL_COLUMNS, _LAST_ROWS, _MOST_HELD = 3, 200, 5000
_NO_PATIENTS = SURE_SPELLINGS | {"-" * length for length in range(2, 80)}
UNITS, FRAME, STATISTICS = "units or a second header", "a rule or a repeated header", "statistics"
NOTES, HEADINGS, BLANK = "notes under the table", "a heading", "blank"
BESIDE = "part of a table beside the patients"


@dataclass(frozen=True, repr=False)
class Part:
    numbers: Sequence[int]
    cells: Columns


@dataclass(repr=False)
class _Held:
    """A row that is a patient if others follow, and may be a note if none do."""

    row: Row
    texts: list[str]
    values: int
    after_gap: bool
    is_header: bool = False
    """Of another table, if rows follow."""


class Body:
    """`places` are the columns that `encode` reads.

    With `keep_empty`, as in a query, a row of empty cells is a patient of whom nothing is known.
    `keyed` says that the schema requires an id of every patient.
    """

    def __init__(
        self,
        layout: Layout,
        encode: Encode,
        places: Sequence[int],
        *,
        keep_empty: bool = False,
        keyed: bool = False,
        guessed: bool = False,
    ) -> None:
        self._layout, self._encode, self._places = layout, encode, list(places)
        self._width, self._keep_empty, self._asides = (
            len(layout.header),
            keep_empty,
            NonDataRows(layout),
        )
        if self._asides.id_place in self._places and not guessed:
            self._asides.id_place = None
        self._has_ids = (keyed and not keep_empty) or self._asides.id_place is not None
        self.skipped: dict[str, list[int]] = {}
        """By kind: the first row, the last, and how many."""

    @classmethod
    def guessed(cls, layout: Layout) -> "Body":
        """With no schema, a value is a cell that is like the others in its column."""
        known = habits([texts for _, texts in layout.sample])[: len(layout.header)]
        coders = [lru_cache(1000, typed=True)(habit.code) for habit in known]

        def encode(cells: Columns) -> NDArray[np.int16]:
            codes = [list(map(code, own)) for code, own in zip(coders, cells, strict=False)]
            return np.array(codes, np.int16).reshape(len(coders), len(cells[0])).T

        return cls(layout, encode, range(len(known)), guessed=True)

    def _skip(self, kind: str, number: int) -> None:
        first, last, count = self.skipped.get(kind, (number, number, 0))
        self.skipped[kind] = [min(first, number), max(last, number), count + 1]

    def _padded(self, cells: Sequence[object]) -> Sequence[object]:
        return [*cells[: self._width], *[None] * (self._width - len(cells))]

    def _part(self, rows: Sequence[Row]) -> Part:
        numbers, lines = zip(*rows, strict=True)
        if set(map(len, lines)) != {self._width}:
            lines = tuple(map(self._padded, lines))
        return Part(numbers, list(zip(*lines, strict=True)))

    def __iter__(self) -> Iterator[tuple[Part, NDArray[np.int16] | None]]:
        """Each part, with its codes if they are known already."""
        grid, start = self._layout.grid, self._layout.header_row
        rows = dropwhile(lambda row: row[0] <= start, grid.rows())
        largest = max((row_size(texts) for _, texts in self._layout.sample), default=1)
        size = max(_LAST_ROWS, _CHUNK_CELLS // self._width)
        size = min(size, max(FEWEST_ROWS, BATCH_BYTES // largest))
        self.skipped, self._held, self._gap, self._patients = {}, list[_Held](), False, 0
        self._widths, batch = RowWidths(self._layout), list(islice(rows, size))
        flags = np.flatnonzero(self._encode([[None]] * self._width)[0] >= 0)
        while batch:
            if not (even := self._widths.are_plain(batch)):
                batch = list(self._widths.without_margin(batch))
            following, part = list(islice(rows, size)), self._part(batch)
            codes = self._encode(part.cells)
            stated = self._stated(part, codes, flags) if len(flags) else codes
            inner = self._patients and len(following) == size and not self._held and not self._gap
            if not grid.laid_out_by_hand or (inner and even and self._is_plain(part, stated)):
                yield part, codes
            else:
                tail = (following or batch)[-1][0] - _LAST_ROWS
                kept = list(self._sifted(batch, stated, tail)) + (
                    [] if following else list(self._ending())
                )
                if len(kept) == len(batch) and all(
                    a is b for a, b in zip(kept, batch, strict=True)
                ):
                    yield part, codes
                elif kept:
                    yield self._part(kept), None
            batch = following

    def _stated(
        self, part: Part, codes: NDArray[np.int16], flags: NDArray[np.intp]
    ) -> NDArray[np.int16]:
        """In the columns `flags` a blank is a value, but no sign that its row is a patient."""
        stated = codes.copy()
        for index in flags:
            stated[[not cell_text(cell) for cell in part.cells[self._places[index]]], index] = (
                MISSING
            )
        return stated

    def _is_plain(self, part: Part, codes: NDArray[np.int16]) -> bool:
        labels = all(_NO_PATIENTS.isdisjoint(cells) for cells in part.cells[:_LABEL_COLUMNS])
        return labels and bool((codes >= 0).any(axis=1).all())

    def _label(self, texts: list[str], codes: NDArray[np.int16]) -> str:
        """The row's first text, unless that is one of its column's values."""
        place = next(place for place, text in enumerate(texts) if text)
        return (
            "" if place in self._places and codes[self._places.index(place)] >= 0 else texts[place]
        )

    def _sifted(self, batch: list[Row], codes: NDArray[np.int16], tail: int) -> Iterator[Row]:
        """After the row `tail`, one with no id may be the table's totals."""
        asides, counts = self._asides, (codes >= 0).sum(axis=1).tolist()
        sees_id = asides.id_place is not None and asides.id_place < _LABEL_COLUMNS
        for row, own, count in zip(batch, codes, counts, strict=True):
            number, cells = row
            values = 0 if self._gap and counts_rows(cells) else count
            if not trimmed(cells[:_LABEL_COLUMNS]) and not trimmed(cells):
                self._blank(row)
                continue
            # Most rows are settled by their first few cells.
            texts = list(map(cell_text, cells[:_LABEL_COLUMNS] if values else cells))
            label = self._label(texts, own) if any(texts) else ""
            is_statistic, sure = asides.statistic(label)
            misfits = (
                []
                if values
                else [texts[p] for p, c in zip(self._places, own, strict=True) if c == INVALID]
            )
            doubtful = self._gap or bool(self._held)
            thin = doubtful and (asides.lacks_id(texts) or 2 * values <= len(self._places))
            thin = thin or (sees_id and number > tail and asides.lacks_id(texts))
            if (not values or DASHES_ONLY.fullmatch(label)) and self._is_frame(cells, own):
                self._skip(FRAME, number)
                self._note_second_header(number, label)
            elif (
                not values
                and not self._patients
                and not self._held
                and self._is_top(number)
                and asides.is_units(texts, misfits)
            ):
                self._skip(UNITS, number)
            elif sure and (values < len(self._places) or asides.lacks_id(texts)):
                self._skip(STATISTICS, number)
                self._gap = True
            elif (
                is_header := (doubtful or 2 * values < len(own)) and self._is_header(cells, own)
            ) or (not values or is_statistic or thin):
                every = [label, *map(cell_text, cells)]
                self._held.append(_Held(row, every, values, self._gap, is_header))
                if len(self._held) > _MOST_HELD:
                    yield from self._released(self._held.pop(0))
            else:
                # A second table's header says more than an error in the title above it.
                for held in [each for each in self._held if each.is_header] or self._held:
                    yield from self._released(held)
                self._held, self._gap, self._patients = [], False, self._patients + 1
                yield self._widths.checked(row)

    def _is_frame(self, cells: Sequence[object], codes: NDArray[np.int16]) -> bool:
        texts = list(map(cell_text, cells))
        values = {self._places[index] for index in np.flatnonzero(codes >= 0)}
        return self._asides.is_frame(texts, values, has_ids=self._has_ids)

    def _note_second_header(self, number: int, label: str) -> None:
        """The same header, set apart, may start another page or ward, or another list."""
        if self._patients and (self._gap or self._held) and not DASHES_ONLY.fullmatch(label):
            self._layout.grid.warnings.setdefault(
                "second header",
                f"row {number} starts a second table with the same header, and its rows were read "
                "as more patients; remove it if they are not",
            )

    def _is_header(self, cells: Sequence[object], codes: NDArray[np.int16]) -> bool:
        """Whether a row under some patients heads another table."""
        misfits = int((codes == INVALID).sum())
        if not self._patients or not (misfits or self._gap):
            return False
        texts, values = list(map(cell_text, cells)), int((codes >= 0).sum())
        return self._asides.is_other_header(texts, values, misfits, self._gap)

    def _is_top(self, number: int) -> bool:
        return number <= self._layout.header_row + TOP_ROWS

    def _blank(self, row: Row) -> None:
        """An empty line is a row only where it can be nothing else: in a table of one column."""
        self._gap = True
        is_row = len(row[1]) >= self._width or self._width == 1 or not self._layout.grid.delimiter
        if self._keep_empty and is_row and len(self._held) < _MOST_HELD:
            self._held.append(_Held(row, [], 0, True))
        else:
            self._skip(BLANK, row[0])

    def _released(self, held: _Held) -> Iterator[Row]:
        """A row among patients."""
        if held.is_header:
            raise InputError(
                f"{self._layout.grid.label}, row {held.row[0]}: it looks like the header of a "
                "second table, whose rows must not pass for patients of the first; move that table "
                "to a file or a sheet of its own"
            )
        filled = [place for place, text in enumerate(held.texts[1:]) if text]
        lone = len(filled) == 1 and filled[0] == self._asides.id_place and self._width > 1
        if lone and self._asides.lacks_id(held.texts[1:]):
            self._skip(HEADINGS, held.row[0])
        else:
            self._patients += 1
            yield self._widths.checked(held.row)

    def _starts_notes(self, place: int) -> bool:
        asides, held = self._asides, self._held[place]
        label, *texts = held.texts
        if held.is_header:
            return True
        if asides.statistic(label)[0]:
            others = sum(
                asides.statistic(other.texts[0])[0]
                for other in self._held[place + 1 :][:1]
                if other.texts
            )
            unlike = held.after_gap or asides.lacks_id(texts) or asides.statistic(label)[1]
            return bool(
                unlike
                or (
                    others and label not in (h.texts[0] for h in self._held[place + 1 :] if h.texts)
                )
            )
        if held.values:
            return held.after_gap and asides.lacks_id(texts)
        has_id = asides.id_place is not None and not asides.lacks_id(texts)
        return asides.is_note(texts) or (held.after_gap and not self._keep_empty and not has_id)

    def _opens_notes(self, held: _Held, note: _Held) -> bool:
        """Whether a lone word right above a note is part of it. An id shows a patient."""
        is_lone = sum(map(bool, held.texts[1:])) == 1 and held.texts[0].isalpha()
        is_sites = not self._keep_empty and not self._has_ids
        return is_lone and is_sites and not held.values and not note.after_gap

    def _ending(self) -> Iterator[Row]:
        """From the first note on, nothing is a patient. Nor is the padding of a sheet."""
        held = self._held
        if last := next((each for each in reversed(held) if each.texts), None):
            last.is_header = False
        end = next(
            (i for i, each in enumerate(held) if each.texts and self._starts_notes(i)), len(held)
        )
        while 0 < end < len(held) and self._opens_notes(held[end - 1], held[end]):
            end -= 1
        notes, end = end, self._end_of_patients(held[:end])
        if end < len(held) or not self._layout.grid.delimiter:
            while end and not held[end - 1].texts:
                end -= 1
        for each in held[:end]:
            yield from self._released(each)
        for place, each in enumerate(held[end:], end):
            kind = NOTES if place >= notes else STATISTICS if each.values else BESIDE
            self._skip(kind if each.texts else BLANK, each.row[0])

    def _end_of_patients(self, held: list[_Held]) -> int:
        """Where a table's totals start among its last rows, or those of a longer one beside it."""
        if not self._patients:
            return len(held)
        first = next((i for i, each in enumerate(held) if each.values), None)
        rows = [each.texts[1:] for each in held]
        if (
            first is not None
            and all(map(self._asides.lacks_id, rows[first:]))
            and sums_up(self._layout, self._places, *held[first].row)
        ):
            return first
        return len(held) - rows_only_beside(self._layout.header, self._places, rows)
