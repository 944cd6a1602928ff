"""Finding the table with no schema. A header goes into a public draft, so a patient's row must
never pass for one.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest

from fedspn.base.errors import InputError
from fedspn.base.tables.detect.layout import (
    Layout,
    Sample,
    headerless,
    layout_at,
    one_sheet,
    samples_of,
)
from fedspn.base.tables.formats.grid import Grid, cell_text, fold, trimmed
from fedspn.base.tables.numbers import LEGACY, number_readings, split_bound
from fedspn.base.tables.read.cells import INVALID, USUAL_MISSING
from spn.encoding import MISSING

DATE = re.compile(
    r"\d{1,4}[-/. ](\d{1,2}|[^\W\d]{3,9})[-/. ]\d{1,4}|\d{1,2}[^\W\d]{3}\d{4}|\d{1,2}:\d{2}"
)
_HEADER_ROWS, _COLUMNS_JUDGED = 4, 2000


def is_figure(text: str) -> bool:
    if LEGACY.fullmatch(text):  # the usual case, and far quicker to see
        return True
    return bool(number_readings(split_bound(text.removesuffix("%"))[1]) or DATE.match(text))


def shape(text: str) -> str:
    return re.sub(r"[0-9]+", "0", text)


@dataclass(frozen=True)
class Habit:
    """What one column's cells are like."""

    figures: bool
    recurring: frozenset[str]
    numbered: frozenset[str]
    """Shapes of texts with digits that several cells have, such as that of P017."""

    @classmethod
    def of(cls, texts: Sequence[str]) -> "Habit":
        filled = Counter(text for text in texts if fold(text) not in USUAL_MISSING)
        figures = sum(count for text, count in filled.items() if is_figure(text))
        if 2 * figures >= filled.total() > 0:
            return cls(True, frozenset(), frozenset())
        shapes = Counter(shape(text) for text in filled if re.search("[0-9]", text))
        return cls(
            False,
            frozenset(text for text, count in filled.items() if count > 1),
            frozenset(each for each, count in shapes.items() if count > 2),
        )

    def code(self, cell: object) -> int:
        """0 for a cell like the others, INVALID for one unlike them, and else MISSING."""
        if fold(text := cell_text(cell)) in USUAL_MISSING:
            return MISSING
        if self.figures:
            return 0 if is_figure(text) else INVALID
        return 0 if text in self.recurring or shape(text) in self.numbered else MISSING


def habits(rows: Sequence[Sequence[str]]) -> list[Habit]:
    return [Habit.of(texts) for texts in zip_longest(*rows, fillvalue="")]


def _is_data(texts: list[str], columns: list[Habit], fullest: int) -> bool:
    codes = [habit.code(text) for habit, text in zip(columns, texts, strict=False)]
    return codes.count(0) > codes.count(INVALID) and 2 * sum(map(bool, texts)) > min(fullest, 5)


def _narrowed(texts: list[str], width: int) -> list[str]:
    """The row's first cells. One that is longer or shorter than `width` stays so."""
    return texts[: _COLUMNS_JUDGED + max(len(texts) - width, -2)]


def _header(grid: Grid, sample: Sample, width: int) -> tuple[int, list[str]] | None:
    """One of the rows just above the first that looks like the others."""
    if not grid.laid_out_by_hand:
        return sample[0]
    if width > _COLUMNS_JUDGED:
        narrow = [(number, _narrowed(texts, width)) for number, texts in sample]
        if any(any(texts) for _, texts in narrow):
            entry = _header(grid, narrow, _COLUMNS_JUDGED)
            return entry and (entry[0], dict(sample)[entry[0]])
    rows = [texts for _, texts in sample]
    fullest = min(max(sum(map(bool, texts)) for texts in rows), width)
    # A header may be repeated further down, and its words do not recur for that.
    first = next(texts for texts in rows if sum(map(bool, texts)) > 0.7 * fullest)
    repeated = (
        rows.count(first) > 1 and not any(map(is_figure, first)) and any(map(is_figure, rows[-1]))
    )
    body = [texts for texts in rows if texts != first or not repeated]
    columns = habits([texts for texts in body if len(texts) >= width or not grid.delimiter] or rows)
    # R writes no heading over its row names, so such a header is one cell short.
    aligned = [["", *row] if grid.delimiter and len(row) == width - 1 else row for row in rows]
    start = next((i for i, texts in enumerate(aligned) if _is_data(texts, columns, fullest)), None)
    if start is None:
        return sample[rows.index(first)]
    above = [
        entry
        for entry, texts in zip(sample[:start], aligned, strict=False)
        if (not grid.delimiter or len(entry[1]) >= width - 1)
        and not _is_data(texts, columns, 0)  # a patient with few cells filled
    ][-_HEADER_ROWS:]
    most = max((len({*texts} - {""}) for _, texts in above), default=0)
    found = (
        entry for entry in above if len({*entry[1]} - {""}) > max(0.7 * most, min(1, fullest - 1))
    )
    return next(found, None)


def guess_layout(grids: Sequence[Grid]) -> Layout:
    samples = samples_of(grids)
    if reading := headerless(samples):
        grid, sample, width = reading
        return layout_at(grid, sample, 0, [f"x{i + 1}" for i in range(width)])
    readings = []
    for grid, sample in samples:
        widths = Counter(len(texts if grid.delimiter else trimmed(texts)) for _, texts in sample)
        width, rows = max(widths.items(), key=lambda entry: (entry[0] > 1, entry[1], entry[0]))
        is_table = width > 1 and rows > len(sample) / 2
        score = (is_table, grid.delimiter != " " or not is_table, rows * width * is_table)
        if not grid.delimiter:  # of a workbook's sheets, the one with most in it
            width, score = max(widths), (True, True, sum(sum(map(bool, t)) for _, t in sample))
        readings.append(
            (score, grid, sample, width if is_table or not grid.delimiter else min(widths))
        )
    best = max(reading[0] for reading in readings)
    tied = [reading[1:] for reading in readings if reading[0] == best]
    one_sheet([reading[0] for reading in tied])
    grid, sample, width = tied[0]
    if (header := _header(grid, sample, width)) is None:
        raise InputError(
            f"{grid.label} seems to have no header row: its first row looks like the others. "
            "Add one, with names that start with a letter"
        )
    return layout_at(grid, sample, *header)
