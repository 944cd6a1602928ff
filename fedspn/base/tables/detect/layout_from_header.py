"""Finding the table for a noisy job. The search stops at the header, so no row has a say."""

from collections.abc import Iterator, Sequence
from itertools import takewhile

from fedspn.base.errors import InputError
from fedspn.base.tables.detect.layout import Layout, hidden_sheets_hint, is_bit, one_sheet
from fedspn.base.tables.formats.delimited_lines import ANY_DELIMITER
from fedspn.base.tables.formats.grid import Grid, trimmed
from fedspn.base.tables.read.cells import BY_SIZE
from fedspn.base.tables.row_by_row_settings import RowByRowSettings
from spn.schema import Schema

_LAST_HEADER_ROW, _LONGEST_HEADING = 200, 2000
_Header = tuple[Grid, int, list[str]]
"""A reading of the source, a row's number, and its texts."""


class _Search:
    def __init__(self, schema: Schema, offered: int, stated_row: int | None) -> None:
        self._schema, self._offered, self._stated_row = schema, offered, stated_row

    def named(self, header: _Header) -> int:
        """How many of the schema's columns the row names."""
        texts = (text for text in header[2] if 0 < len(text) < _LONGEST_HEADING)
        return len(set(map(self._schema.position, texts)) - {None})

    def top_rows(self, grid: Grid) -> Iterator[_Header]:
        last = (self._stated_row or _LAST_HEADER_ROW) if grid.laid_out_by_hand else 0
        for number, cells in takewhile(lambda row: row[0] <= last, grid.rows()):
            if texts := trimmed(cells):
                yield grid, number, texts
            if number == last:
                return

    def _is_header(self, row: _Header) -> bool:
        (grid, number, texts), named = row, self.named(row)
        if not named or not grid.laid_out_by_hand:
            return bool(named)
        if self._stated_row:
            return number == self._stated_row
        if grid.delimiter == " ":  # a title may well have a column's name among its words
            return 2 * named > len(texts) and 2 * named >= self._offered
        return len(set(texts) - {""}) > 1 or self._offered == 1

    def first_header(self, grid: Grid) -> _Header | None:
        return next(filter(self._is_header, self.top_rows(grid)), None)

    def is_headerless(self, grid: Grid, header: _Header | None) -> bool:
        """Whether a table of 0 and 1 begins before any header, with known names or others."""
        width = len(self._schema.fields)
        for _, number, texts in self.top_rows(grid):
            if header and number >= header[1]:
                return False
            if len(texts) == width and all(map(is_bit, texts)):
                return True
            if len(texts) >= max(width, 2) and not any(map(is_bit, filter(None, texts))):
                return False
        return header is None


def _best_header(grids: Sequence[Grid], search: _Search) -> _Header | None:
    """Of a text file, the earliest line. Of a workbook, the sheet that names most columns."""
    headers = [header for header in map(search.first_header, grids) if header]
    if not headers:
        return None
    if grids[0].delimiter:
        return max(headers, key=lambda each: (-each[1], search.named(each), len(each[2])))
    most = max(map(search.named, headers))
    best = [header for header in headers if search.named(header) == most]
    one_sheet([header[0] for header in best])
    return best[0]


def find_row_layout(
    grids: Sequence[Grid], schema: Schema, offered: int, settings: RowByRowSettings
) -> Layout:
    """The header is the first row that names a column, unless it looks like a title.

    `offered` is the number of columns that the site reads. Raises InputError if there is no header.
    """
    search, stated_row = _Search(schema, offered, settings.header_row), settings.header_row
    header = _best_header([grid for grid in grids if grid.delimiter != ANY_DELIMITER], search)
    plain = next((grid for grid in grids if grid.delimiter == ANY_DELIMITER), None)
    if (
        plain
        and all(column.type == "boolean" for column in schema.fields)
        and (stated_row == 0 or (stated_row is None and search.is_headerless(plain, header)))
    ):
        header = plain, 0, list(schema.names)
    elif stated_row == 0:
        raise InputError("`header_row: 0` is only for a text file whose columns are all boolean")
    if header is None:
        raise InputError(
            f"{grids[0].label} has no header row that names columns "
            f"of the schema, such as {', '.join(schema.names[:3])}{hidden_sheets_hint(grids)}"
        )
    grid, number, texts = header
    decimal = settings.decimal or (BY_SIZE if grid.delimiter == ";" else ".")
    headings = ("", *texts) if settings.row_names else tuple(texts)
    line = next(cells for row, cells in grid.rows() if row == number) if number else texts
    cells = len(line) + settings.row_names
    return Layout(
        grid, headings, number, decimal, [], row_names=settings.row_names, header_cells=cells
    )
