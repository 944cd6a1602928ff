"""The rows of a table that are data, apart from blank rows and the notes under it."""

import re
from collections.abc import Callable, Iterator, Sequence

from fedspn.base.errors import InputError
from fedspn.base.tables.cells import cell_text
from fedspn.base.tables.grid import Row
from fedspn.base.tables.layout import Layout, trimmed

_SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|mean|average)\b\s*:?$", re.IGNORECASE)
_PROSE = re.compile(r"[#*(]|\S+\s+\S+\s+\S|[^\W\d]+( \S+)?:( |$)")


class Body:
    """Yields rows as wide as the header.

    A row in which `holds_value` finds nothing may be a note. It is set aside, and becomes data
    again if data follows it, so that only the end of a table is ever skipped. Skipped rows that
    had any content are listed in `notes`.

    A row of delimiters alone is a query with no evidence if `keep_empty`, and otherwise blank.
    The caller then counts on one answer a row, so `first_gap` is the first blank row that was
    skipped between two others.
    """

    def __init__(
        self, layout: Layout, holds_value: Callable[[Sequence[object]], bool], *, keep_empty: bool
    ) -> None:
        self._layout, self._holds_value, self._keep_empty = layout, holds_value, keep_empty
        self._width = len(layout.header)
        self.notes: list[int] = []
        self.first_gap: int | None = None

    @classmethod
    def guessed(cls, layout: Layout) -> "Body":
        """With no schema, a row is surely data if most of its cells are filled."""

        def mostly_filled(cells: Sequence[object]) -> bool:
            return 2 * sum(map(bool, map(cell_text, cells))) > len(layout.header)

        return cls(layout, mostly_filled, keep_empty=False)

    def _fitted(self, number: int, cells: Sequence[object]) -> Row:
        grid, width = self._layout.grid, self._width
        if len(cells) == width:
            return number, cells
        if grid.delimiter and (len(cells) < width or len(trimmed(cells)) > width):
            raise InputError(
                f"{grid.label}, row {number}: it has {len(cells)} columns, "
                f"but the table has {width}"
            )
        return number, [*cells[:width], *[None] * (width - len(cells))]

    def _is_note(self, cells: Sequence[object], after_gap: bool) -> bool:
        texts = [text for text in map(cell_text, cells) if text]
        if _SUMMARY.match(texts[0]):
            return True
        short = self._layout.grid.delimiter is not None and len(cells) < self._width
        sparse = len(texts) <= max(1, self._width // 2)
        wordy = any(character.isalpha() for character in texts[0]) or not texts[0][0].isdigit()
        return after_gap or (sparse and wordy and (short or bool(_PROSE.match(texts[0]))))

    def __iter__(self) -> Iterator[Row]:
        grid = self._layout.grid
        rows = (row for row in grid.rows() if row[0] > self._layout.header_row)
        if not grid.laid_out_by_hand:
            yield from rows
            return
        aside: list[Row] = []
        notes: list[int] = []
        after_gap, blank, started = False, None, False
        for number, cells in rows:
            first = cells[0] if cells else None
            summary = isinstance(first, str) and _SUMMARY.match(first.strip())
            if self._holds_value([first] if summary else cells):
                after_gap = False
            elif not trimmed(cells):
                after_gap = True
                if self._keep_empty and grid.delimiter and len(cells) >= self._width:
                    aside.append((number, cells))
                elif self._keep_empty and started:
                    blank = blank or number
                continue
            elif self._is_note(cells, after_gap and not self._keep_empty) or notes:
                aside.append((number, cells))
                notes.append(number)
                continue
            if aside:
                yield from (self._fitted(*row) for row in aside)
                aside, notes = [], []
            self.first_gap, started = blank, True
            yield self._fitted(number, cells)
        if not notes:
            yield from (self._fitted(*row) for row in aside)
        self.notes = notes
