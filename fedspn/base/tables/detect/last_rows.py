"""Rows at a table's end that no word gives away: its totals, and a longer table beside it."""

import math
import re
from collections.abc import Sequence
from itertools import takewhile
from statistics import fmean, median

from fedspn.base.tables.detect.layout import Layout
from fedspn.base.tables.detect.side_tables import is_id_heading
from fedspn.base.tables.formats.grid import cell_text, fold
from fedspn.base.tables.numbers import number_readings

_FEWEST_ROWS, _MOST_COLUMNS, _MOST_DECIMALS = 4, 6, 6
_OF_A_PATIENT = re.compile(r"pat|mrn|record|subj|person|participant")


def _text(cells: Sequence[object], place: int) -> str:
    return cell_text(cells[place]) if place < len(cells) else ""


def _number(layout: Layout, text: str) -> float | None:
    readings = number_readings(text)
    return readings.get((layout.decimal or ".")[-1], min(readings.values(), default=None))


def _shows(number: float, exact: float) -> bool:
    decimals = next(
        (n for n in range(_MOST_DECIMALS) if round(number, n) == number), _MOST_DECIMALS
    )
    return abs(number - exact) <= 0.5001 * 10.0**-decimals


def sums_up(layout: Layout, places: Sequence[int], number: int, cells: Sequence[object]) -> bool:
    """Whether each number of this row is its column's sum, or each its mean, or its median.

    It reads the table again, so it is only for a last row that has no id.
    """
    found = ((place, _number(layout, _text(cells, place))) for place in places)
    stated = dict([(place, own) for place, own in found if own is not None][:_MOST_COLUMNS])
    if not stated:
        return False
    columns = {place: list[float]() for place in stated}
    for row, others in takewhile(lambda each: each[0] < number, layout.grid.rows()):
        for place, column in columns.items() if row > layout.header_row else ():
            own = _number(layout, _text(others, place))
            if own is not None and abs(own) < 1e100:
                column.append(own)
    if min(map(len, columns.values())) < _FEWEST_ROWS:
        return False
    # A patient may well have the usual value of a score, or of a single column.
    telling = sum(2 if stated[p] not in columns[p] else len(set(columns[p])) > 5 for p in stated)
    return telling > 1 and any(
        all(_shows(stated[place], statistic(column)) for place, column in columns.items())
        for statistic in (math.fsum, fmean, median)
    )


def rows_only_beside(
    header: Sequence[str], places: Sequence[int], rows: Sequence[Sequence[str]]
) -> int:
    """How many of the last `rows` have cells only in a table that touches the patients'.

    The patients' columns reach from their id to the last of `places`, which are those read.
    """
    if not places or not rows:
        return 0
    ids = [place for place, heading in enumerate(header) if is_id_heading(heading)]
    before = [place for place in ids if place <= min(places)]
    own = {*range(before[-1] if before else min(places), max(places) + 1)}
    own.update(p for p in ids if not before or _OF_A_PATIENT.search(fold(header[p])))
    last = takewhile(lambda texts: not any(_text(texts, place) for place in own), reversed(rows))
    filled = [{place for place, text in enumerate(texts) if text} for texts in last]
    # With no id on either side of it, the first column may be the patients' names.
    if not before and not ids and any(0 in each for each in filled):
        return 0
    return len(filled) if any(len(each) > 1 for each in filled) else 0
