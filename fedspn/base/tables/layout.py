"""Finding the table in a source: its delimiter or sheet, its header row and its decimal mark."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

from fedspn.base.errors import InputError
from fedspn.base.tables.cells import USUAL_MISSING, cell_text, fold, number_readings
from fedspn.base.tables.grid import Grid
from spn.schema import Schema

_SAMPLE_ROWS = 200
_Sample = list[tuple[int, list[str]]]


@dataclass(frozen=True)
class Layout:
    grid: Grid
    header: tuple[str, ...]
    header_row: int
    """Data starts after it. It is 0 for a table of 0 and 1 that has no header."""
    decimal: str | None


def trimmed(cells: Sequence[object]) -> list[str]:
    texts = list(map(cell_text, cells))
    while texts and not texts[-1]:
        texts.pop()
    return texts


def is_bit(text: str) -> bool:
    return fold(text) in USUAL_MISSING or set(number_readings(text).values()) in ({0.0}, {1.0})


def _samples(grids: Sequence[Grid]) -> list[tuple[Grid, _Sample]]:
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
        return grid.delimiter != " " and len(next(grid.rows())[1]) > 2
    except InputError:
        return False


def _decimal_mark(grid: Grid, sample: _Sample) -> str | None:
    texts = {text for _, cells in sample for text in cells if "," in text or "." in text}
    marks = {next(iter(r)) for r in map(number_readings, texts) if len(r) == 1}
    if len(marks) == 1:
        return marks.pop()
    return None if marks or grid.delimiter == ";" else "."


def _layout(grid: Grid, sample: _Sample, row: int, header: Sequence[str]) -> Layout:
    return Layout(grid, tuple(trimmed(header)), row, _decimal_mark(grid, sample))


def _one_sheet(tied: list[Grid]) -> None:
    if len(tied) > 1 and tied[0].sheet is not None:
        names = " and ".join(repr(grid.sheet) for grid in tied)
        raise InputError(f"the table could be on sheet {names}; name the sheet to read")


def _headerless(samples: list[tuple[Grid, _Sample]]) -> tuple[Grid, _Sample, int] | None:
    """A reading whose first row is already all 0 and 1, with its width."""
    bits = [(g, s, len(s[0][1])) for g, s in samples if g.delimiter and all(map(is_bit, s[0][1]))]
    return max(bits, key=lambda reading: reading[2], default=None)


def find_layout(grids: Sequence[Grid], schema: Schema) -> Layout:
    """The header is the row that names most of the schema's columns."""
    samples = _samples(grids)

    def named(texts: list[str]) -> int:
        return len({schema.position(text) for text in texts if text} - {None})

    headers = []
    for grid, sample in samples:
        row, texts = max(sample, key=lambda entry: named(entry[1]))
        headers.append((named(texts), grid, sample, row, texts))
    most = max(entry[0] for entry in headers)
    if most:
        best = [entry[1:] for entry in headers if entry[0] == most]
        _one_sheet([entry[0] for entry in best])
        return _layout(*best[0])
    label = grids[0].label
    if (reading := _headerless(samples)) and all(c.type == "boolean" for c in schema.fields):
        grid, sample, width = reading
        if width != len(schema.fields):
            raise InputError(
                f"{label} has {width} columns and no header, but {len(schema.fields)} columns "
                "are expected; add a header row to give only some"
            )
        return _layout(grid, sample, 0, schema.names)
    raise InputError(
        f"{label} has no header row that names a column of the schema, "
        f"such as {', '.join(schema.names[:3])}"
    )


def guess_layout(grids: Sequence[Grid]) -> Layout:
    """With no schema: the header is the first row that is about as full as the table is wide."""
    samples = _samples(grids)
    if reading := _headerless(samples):
        grid, sample, width = reading
        return _layout(grid, sample, 0, [f"x{i + 1}" for i in range(width)])
    readings = []
    for grid, sample in samples:
        widths = Counter(len(texts) for _, texts in sample)
        width, rows = max(widths.items(), key=lambda entry: (entry[0] > 1, entry[1], entry[0]))
        fullest = max(sum(map(bool, texts)) for _, texts in sample)
        fullest = min(fullest, width) if grid.delimiter else fullest
        row, texts = next(entry for entry in sample if sum(map(bool, entry[1])) > 0.7 * fullest)
        is_table = width > 1 and rows > len(sample) / 2 and len(texts) >= width
        score = (is_table, grid.delimiter != " " or not is_table, rows * width * is_table)
        readings.append(
            (score if grid.delimiter else (True, True, fullest), grid, sample, row, texts)
        )
    best = max(reading[0] for reading in readings)
    tied = [reading[1:] for reading in readings if reading[0] == best]
    _one_sheet([reading[0] for reading in tied])
    return _layout(*tied[0])
