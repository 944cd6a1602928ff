"""Rows that are longer or shorter than the header. No cell may be read in another's column."""

from collections import Counter
from collections.abc import Iterator

from fedspn.base.errors import InputError
from fedspn.base.tables.detect.layout import Layout
from fedspn.base.tables.detect.row_names import LONGER_PER_EXCEPTION
from fedspn.base.tables.formats.grid import Row, cell_text, trimmed


class RowWidths:
    """A line may end in empty cells only if the table's other lines do.

    One that is longer than they are has a stray delimiter, even if its last cell is empty.
    """

    def __init__(self, layout: Layout) -> None:
        self._grid, self._width = layout.grid, len(layout.header)
        lengths = Counter(len(texts) for _, texts in layout.sample if len(texts) >= self._width)
        usual = max(lengths, key=lambda each: (lengths[each], -each), default=self._width)
        shorter = sum(count for length, count in lengths.items() if length < usual)
        if usual > layout.header_cells and shorter * LONGER_PER_EXCEPTION > lengths[usual]:
            usual = max(min(lengths), layout.header_cells)
        self._longest = max(usual, self._width)
        self._seen = Counter[str]()
        self._first: dict[str, int] = {}

    def _warn(self, topic: str, number: int, advice: str) -> None:
        self._seen[topic] += 1
        self._grid.warnings[topic] = (
            f"rows with cells {topic} ({self._seen[topic]:,}), of which the first is row "
            f"{self._first.setdefault(topic, number)}: {advice}"
        )

    def without_margin(self, rows: list[Row]) -> Iterator[Row]:
        """What stands to the right of an empty column is no part of the table."""
        width = self._width
        for number, cells in rows:
            fits = len(cells) <= self._longest or not self._grid.delimiter
            apart = len(cells) > width + 1 and fits and not cell_text(cells[width])
            if apart and trimmed(cells[width:]):
                self._warn("beside the table", number, "those cells were skipped")
                yield number, cells[:width] if trimmed(cells[:width]) else []
            else:
                yield number, cells

    def are_plain(self, rows: list[Row]) -> bool:
        """Whether `checked` has nothing to say of any of them."""
        lengths = {len(cells) for _, cells in rows}
        if self._grid.delimiter and (min(lengths) < self._width or max(lengths) > self._longest):
            return False
        return max(lengths) <= self._width or not any(any(c[self._width :]) for _, c in rows)

    def checked(self, row: Row) -> Row:
        """For a patient's row. Raises InputError if its cells may have moved."""
        (number, cells), grid, width = row, self._grid, self._width
        if len(cells) == width or not cells:
            return row
        beyond = bool(trimmed(cells[width:]))
        if grid.delimiter and (beyond or not width <= len(cells) <= self._longest):
            too_long = len(cells) > self._longest
            raise InputError(
                f"{grid.label}, row {number}: it has {len(cells)} columns, but the table has "
                f"{self._longest if too_long else width}"
                + ("; put any cell that holds the delimiter in quotation marks" if too_long else "")
            )
        if beyond:
            advice = "those were skipped; check that the row's other cells have not moved"
            self._warn("after the last heading", number, advice)
        return row
