"""Finding the table in a source: its delimiter or sheet, its header row and its decimal mark."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import islice

from fedspn.base.errors import InputError
from fedspn.base.tables.detect.row_names import has_row_names
from fedspn.base.tables.detect.side_tables import emptied, other_tables, rows_without
from fedspn.base.tables.formats.grid import Grid, cell_text, fold, trimmed
from fedspn.base.tables.formats.limits import (
    ColumnLimitError,
    LimitError,
    LineLimitError,
    check_columns,
)
from fedspn.base.tables.formats.signatures import wrong_kind
from fedspn.base.tables.formats.workbooks import HIDDEN_SHEETS
from fedspn.base.tables.numbers import number_readings, split_bound
from fedspn.base.tables.read.cells import LIKELY_POINT, USUAL_MISSING
from spn.schema import Schema

_SAMPLE_ROWS, _CELL_BYTES, _FEWEST_TABLE_ROWS = 200, 60, 3
_HTML_TABLE = re.compile(r"<(table|tr)[\s>]", re.IGNORECASE)
BATCH_BYTES, FEWEST_ROWS = 30_000_000, 8
"""Rows are held in batches of about that size, if they are so large that few fit."""
Sample = list[tuple[int, list[str]]]
"""The first rows that are not blank."""


@dataclass(frozen=True, repr=False)
class Layout:
    grid: Grid
    header: tuple[str, ...]
    header_row: int
    """Data starts after it. It is 0 for a table of 0 and 1 that has no header."""
    decimal: str | None
    sample: Sample
    """Of the rows under the header."""
    rows_above: int = 0
    row_names: bool = False
    """Each row starts with a name that has no heading, as R writes them."""
    header_cells: int = 0
    """How many the header's line has, with any empty ones at its end."""
    row_above: tuple[int, list[str]] | None = None

    def __post_init__(self) -> None:
        check_columns(self.grid.label, len(self.header))


def is_bit(text: str) -> bool:
    return fold(text) in USUAL_MISSING or set(number_readings(text).values()) in ({0.0}, {1.0})


def row_size(texts: Sequence[str]) -> int:
    """About how many bytes a row takes in memory."""
    return sum(map(len, texts)) + _CELL_BYTES * len(texts)


def _sample_of(grid: Grid) -> Sample:
    sample, size = [], 0
    for number, cells in islice(grid.rows(), _SAMPLE_ROWS if grid.laid_out_by_hand else 1):
        check_columns(grid.label, len(cells))
        if any(texts := list(map(cell_text, cells))):
            sample.append((number, texts))
            if (size := size + row_size(texts)) > BATCH_BYTES and len(sample) >= FEWEST_ROWS:
                break
    return sample


def hidden_sheets_hint(grids: Sequence[Grid]) -> str:
    """To end a message that no table was found."""
    unread = grids[0].warnings.get(HIDDEN_SHEETS)
    return f"; {unread}" if unread else ""


def samples_of(grids: Sequence[Grid]) -> list[tuple[Grid, Sample]]:
    """A wrong delimiter may make a file unreadable, which only matters if all of them do."""
    samples, failures = [], []
    for grid in grids:
        try:
            sample = _sample_of(grid)
        except InputError as error:
            failures.append(error)
            if grid.delimiter is None or isinstance(error, LineLimitError) or _splits(grid):
                raise
        else:
            if sample:
                samples.append((grid, sample))
    # Under a wrong delimiter, a line that is too wide is one long cell. So columns come first.
    limits = [error for error in failures if isinstance(error, LimitError)]
    limits.sort(key=lambda error: not isinstance(error, ColumnLimitError))
    if limits and not any(_is_split(sample) for _, sample in samples):
        raise limits[0]
    if not samples:
        empty = InputError(f"{grids[0].label} is empty{hidden_sheets_hint(grids)}")
        raise failures[0] if failures else empty
    return samples


def _is_split(sample: Sample) -> bool:
    """Whether most rows have the same number of cells, and more than one."""
    width, rows = Counter(len(texts) for _, texts in sample).most_common(1)[0]
    return width > 1 and 2 * rows > len(sample)


def _splits(grid: Grid) -> bool:
    """Whether the first row shows this to be the file's own delimiter."""
    try:
        return grid.delimiter != " " and len(next(grid.rows())[1]) > 1 + (grid.delimiter != ",")
    except (InputError, StopIteration):
        return False


def _decimal_mark(grid: Grid, sample: Sample) -> str | None:
    texts = {text for _, cells in sample for text in cells if "," in text or "." in text}
    readings = (number_readings(split_bound(text)[1]) for text in texts)
    marks = {next(iter(reading)) for reading in readings if len(reading) == 1}
    if len(marks) == 1:
        return marks.pop()
    return None if marks or grid.delimiter == ";" else LIKELY_POINT if grid.delimiter else "."


def _note_table_above(grid: Grid, above: Sample) -> None:
    """Titles are expected there. Rows of numbers may be patients under a poorer header."""
    numbers = [
        number
        for number, texts in above
        if sum(map(bool, texts)) > 1 and any(map(number_readings, texts[1:]))
    ]
    if len(numbers) >= _FEWEST_TABLE_ROWS:
        grid.warnings["above"] = (
            f"skipped rows {numbers[0]} to {numbers[-1]}, above the header, as another table"
        )


def layout_at(
    grid: Grid, sample: Sample, row: int, header: Sequence[str], schema: Schema | None = None
) -> Layout:
    above, below = [e for e in sample if e[0] < row], [e for e in sample if e[0] > row]
    _note_table_above(grid, above)
    rows = [texts for _, texts in below]
    named = has_row_names(grid, row, header, rows, schema)
    headings = [""] * named + list(header)
    if grid.laid_out_by_hand and (others := other_tables(grid, headings, rows, schema)):
        grid = replace(grid, rows=partial(rows_without, grid.rows, others))
        headings = list(map(str, emptied(headings, others)))
        below = [(n, list(map(str, own))) for n, texts in below if (own := emptied(texts, others))]
    return Layout(
        grid,
        tuple(trimmed(headings)),
        row,
        _decimal_mark(grid, below),
        below,
        rows_above=len(above),
        row_names=named,
        header_cells=len(headings),
        row_above=above[-1] if above and above[-1][0] == row - 1 else None,
    )


def one_sheet(tied: list[Grid]) -> None:
    if len(tied) > 1 and tied[0].sheet is not None:
        names = " and ".join(repr(grid.sheet) for grid in tied)
        raise InputError(f"the table could be on sheet {names}; name the sheet to read")


def headerless(samples: list[tuple[Grid, Sample]]) -> tuple[Grid, Sample, int] | None:
    """A reading whose first row is already all 0 and 1, with its width."""
    bits = [(g, s, len(s[0][1])) for g, s in samples if g.delimiter and all(map(is_bit, s[0][1]))]
    return max(bits, key=lambda reading: reading[2], default=None)


def find_layout(grids: Sequence[Grid], schema: Schema) -> Layout:
    """The header is the row that names most of the schema's columns."""
    samples, position = samples_of(grids), cache(schema.position)

    def named(texts: list[str]) -> int:
        return len({position(text) for text in texts if 0 < len(text) < 2000} - {None})

    headers = []
    for grid, sample in samples:
        row, texts = max(sample, key=lambda entry: named(entry[1]))
        headers.append((named(texts), grid, sample, row, texts))
    most = max(entry[0] for entry in headers)
    if most:
        best = [entry[1:] for entry in headers if entry[0] == most]
        one_sheet([entry[0] for entry in best])
        return layout_at(*best[0], schema)
    label = grids[0].label
    if (reading := headerless(samples)) and all(c.type == "boolean" for c in schema.fields):
        grid, sample, width = reading
        if width != len(schema.fields):
            raise InputError(
                f"{label} has {width} columns and no header, but {len(schema.fields)} columns "
                "are expected; add a header row to give only some"
            )
        return layout_at(grid, sample, 0, schema.names)
    first, sample = samples[0]
    if first.delimiter and any(_HTML_TABLE.search(" ".join(texts)) for _, texts in sample):
        raise wrong_kind(
            label, "a web page (HTML)", "open it in a spreadsheet program, and save it as xlsx"
        )
    raise InputError(
        f"{label} has no header row that names a column of the schema, "
        f"such as {', '.join(schema.names[:3])}{hidden_sheets_hint(grids)}"
    )
