"""Rows that are all one cell longer than the header: which end has the extra cell?

R writes a name before each row, and gives it no heading. Other programs end each row with a
delimiter. If the last column is empty the two look alike, and a wrong choice moves every value.
"""

import math
import re
from collections.abc import Sequence
from itertools import islice
from statistics import median

from fedspn.base.errors import InputError
from fedspn.base.tables.formats.grid import Grid, fold, trimmed
from fedspn.base.tables.numbers import number_readings
from fedspn.base.tables.read.cells import INVALID, CellReader
from spn.schema import Column, Schema

_Rows = Sequence[Sequence[str]]
LONGER_PER_EXCEPTION = 4
"""With fewer long rows than this for each that fits the header, the long ones are the mistakes."""
_CLEARLY_NEARER, _NOT_DISTINCT_BY_CHANCE = 0.5, 60
_ID_HEADING = re.compile(
    r"id\b|_id|id_|(?<![a-z])(mrn|no|nr|num|number|n|obs|row|index|seq)(?![a-z])|pat|rec|subj|case|#"
)


def _distance(column: Column, texts: Sequence[str]) -> float:
    """How far the usual number lies outside the column's edges, from 0 to 1."""
    numbers = [min(found.values()) for found in map(number_readings, texts) if found]
    if not column.bins or not numbers:
        return 0
    middle = median(numbers)
    edge = min(max(middle, column.bins[0]), column.bins[-1])
    if middle * edge <= 0:
        return float(not math.isclose(middle, edge, abs_tol=1))
    return min(1, abs(math.log(middle / edge)))


def _fits(header: Sequence[str], rows: _Rows, schema: Schema | None) -> list[tuple[int, float]]:
    """Without row names and with: the invalid cells, and how far the numbers are from the edges."""
    misfits, distances = [0, 0], [0.0, 0.0]
    for place, position in enumerate(schema.positions(header) if schema else ()):
        if schema and position is not None:
            reader = CellReader(schema, column := schema.fields[position])
            for shift in (0, 1):
                texts = [row[place + shift] for row in rows]
                misfits[shift] += sum(reader.read(text) == INVALID for text in texts)
                distances[shift] += _distance(column, texts) if any(texts) else 1
    return list(zip(misfits, distances, strict=True))


def _lines(grid: Grid, row: int, count: int) -> list[str]:
    """The header's line, and the lines under it."""
    lines = islice(grid.lines(), max(row - 1, 0), row + count) if grid.lines else ()
    return [line.rstrip("\r\n") for line in lines if line.strip()]


def _quotes_as_r_does(line: str, delimiter: str) -> bool:
    """It ends in an empty text, or its first number is in quotation marks and another is not."""
    between = re.escape(delimiter)
    if re.match(r'"[0-9]+"', line) and re.search(f"{between}-?[0-9.]+{between}", line):
        return True
    return line.endswith(f'{delimiter}""')


def _look_like_row_numbers(heading: str, rows: _Rows) -> bool:
    """For first cells that are all different whole numbers. They are row names if their heading
    is not that of an id, or if the next cells look like the ids.
    """
    firsts, seconds = [int(row[0]) for row in rows], [row[1] for row in rows]
    are_many = len(rows) >= _NOT_DISTINCT_BY_CHANCE
    if not _ID_HEADING.search(fold(heading)):
        return are_many or max(firsts) == len(rows) or (len(rows) > 4 and firsts == sorted(firsts))
    if len(set(seconds)) < len(rows) or max(firsts) != len(rows):
        return False
    if all(map(str.isdecimal, seconds)):
        return len(rows) > 4 and seconds == sorted(seconds, key=lambda text: (len(text), text))
    return all(re.fullmatch(r"[^\W\d]+[-_]?[0-9]+", text) for text in seconds)


def has_row_names(
    grid: Grid, row: int, header: Sequence[str], rows: _Rows, schema: Schema | None
) -> bool:
    """`header` is in `row`. Raises InputError where the rows could be read both ways."""
    lines = _lines(grid, row, len(rows)) if grid.delimiter == " " and row else []
    # Between spaces, an empty last cell shows only as a space at the end of the line.
    spaced = len(lines) > 1 and lines[0][-1] != " " and all(line[-1] == " " for line in lines[1:])
    header = header if grid.delimiter else trimmed(header)
    longer = [
        own for each in rows if len(own := [*each, ""] if spaced else each) == len(header) + 1
    ]
    names = {each[0] for each in longer}
    if 2 * len(longer) <= len(rows) or len(names) < len(longer) or "" in names:
        return False
    exact = sum(len(each) == len(header) for each in rows) if grid.delimiter and not spaced else 0
    if exact * LONGER_PER_EXCEPTION > len(longer):
        return False
    (misfits, distance), (shifted_misfits, shifted_distance) = _fits(header, longer, schema)
    nearer = distance - shifted_distance
    if misfits != shifted_misfits and not spaced:
        return shifted_misfits < misfits
    if misfits < shifted_misfits:
        return False
    if any(each[-1] for each in longer):
        return bool(grid.delimiter) and len(longer) > 1 and nearer > -_CLEARLY_NEARER
    lines = (lines or _lines(grid, row, len(rows)))[1:]
    if grid.delimiter and lines and all(_quotes_as_r_does(line, grid.delimiter) for line in lines):
        if spaced:
            raise _ambiguous(grid)
        return True
    numbered = all(re.fullmatch("[0-9]{1,9}", name) for name in names)
    doubtful = numbered and misfits == shifted_misfits and nearer > -_CLEARLY_NEARER
    counts = doubtful and len(longer) > 1 and _look_like_row_numbers(header[0], longer)
    if counts or nearer > _CLEARLY_NEARER or misfits > shifted_misfits:
        raise _ambiguous(grid)
    if doubtful:
        grid.warnings["row names"] = (
            "each row has one cell more than the header, and was taken to end with a delimiter; if "
            "the rows start with R's row names instead, the columns are shifted"
        )
    return False


def _ambiguous(grid: Grid) -> InputError:
    return InputError(
        f"{grid.label}: each row has one cell more than the header, so the columns may be "
        "shifted. If the rows start with R's row names, write it with `row.names = FALSE`; if "
        "they end with a delimiter, add one to the header too"
    )
