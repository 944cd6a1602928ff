"""Finding the table in a source: its delimiter or sheet, its header row and its decimal mark."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import islice

from fedspn.base.errors import InputError
from fedspn.base.tables.formats.grid import Grid, cell_text, fold, trimmed
from fedspn.base.tables.read.cells import INVALID, LIKELY_POINT, USUAL_MISSING, CellReader
from fedspn.base.tables.read.numbers import number_readings, split_bound
from spn.schema import Schema

_SAMPLE_ROWS = 200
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


def is_bit(text: str) -> bool:
    return fold(text) in USUAL_MISSING or set(number_readings(text).values()) in ({0.0}, {1.0})


def samples_of(grids: Sequence[Grid]) -> list[tuple[Grid, Sample]]:
    """A wrong delimiter may make a file unreadable, which only matters if all of them do."""
    samples, failure = [], None
    for grid in grids:
        try:
            rows = islice(grid.rows(), _SAMPLE_ROWS if grid.laid_out_by_hand else 1)
            sample = [(number, list(map(cell_text, cells))) for number, cells in rows]
        except InputError as error:
            failure = failure or error
            if grid.delimiter is None or _splits(grid):
                raise
        else:
            if sample := [(number, texts) for number, texts in sample if any(texts)]:
                samples.append((grid, sample))
    if not samples:
        raise failure or InputError(f"{grids[0].label if grids else 'the workbook'} is empty")
    return samples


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


def _has_row_names(header: Sequence[str], rows: list[list[str]], schema: Schema | None) -> bool:
    """A delimiter at the end of each row makes them one cell longer too."""
    longer = [row for row in rows if len(row) == len(header) + 1]
    names = {row[0] for row in longer}
    if 2 * len(longer) <= len(rows) or len(names) < len(longer) or "" in names:
        return False
    misfits = [0, 0]
    for place, position in enumerate(schema.positions(header) if schema else ()):
        if schema and position is not None:
            reader = CellReader(schema, schema.fields[position])
            for shift in (0, 1):
                misfits[shift] += sum(reader.read(row[place + shift]) == INVALID for row in longer)
    if misfits[0] != misfits[1]:
        return misfits[1] < misfits[0]
    return len(longer) > 1 and any(row[-1] for row in longer)


def layout_at(
    grid: Grid, sample: Sample, row: int, header: Sequence[str], schema: Schema | None = None
) -> Layout:
    below = [entry for entry in sample if entry[0] > row]
    named = bool(grid.delimiter) and _has_row_names(header, [texts for _, texts in below], schema)
    headings = ("",) * named + tuple(trimmed(header))
    above = sum(number < row for number, _ in sample)
    return Layout(grid, headings, row, _decimal_mark(grid, below), below, above, named)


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
    raise InputError(
        f"{label} has no header row that names a column of the schema, "
        f"such as {', '.join(schema.names[:3])}"
    )
