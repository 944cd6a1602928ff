"""The numbers and dates behind the codes.

A cell such as `<60` gives no number, only a range. So every cell is read as its lowest and its
highest possible number, which are equal for an ordinary number. Both are NaN if it is missing.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from decimal import Decimal

import numpy as np
from numpy.typing import NDArray

from fedspn.base.tables.formats.grid import Labelled, Percent
from fedspn.base.tables.numbers import ANY_NUMBER, Range
from fedspn.base.tables.read.cells import CellReader
from spn.encoding import MISSING, Codes, Floats
from spn.schema import Column, Constraints

Ranges = dict[str, Floats]
"""By a column's name in the schema: rows by 2, the lowest and the highest number."""
_MOST_CACHED = 20_000


@dataclass(frozen=True, repr=False)
class Table:
    """Rows as codes, with the ranges of the columns for which those were asked."""

    codes: Codes
    ranges: Ranges

    @classmethod
    def joined(cls, parts: Sequence["Table"], width: int, names: Sequence[str]) -> "Table":
        """The rows of all parts in turn. `width` and `names` describe the columns."""
        codes = np.concatenate([np.zeros((0, width), np.int16), *(part.codes for part in parts)])
        ranges = {
            name: np.concatenate([unknown_ranges(0), *(part.ranges[name] for part in parts)])
            for name in names
        }
        return cls(np.ascontiguousarray(codes), ranges)

    def without_empty_rows(self) -> "Table":
        has_value = self.codes.max(axis=1) != MISSING
        if has_value.all():
            return self
        ranges = {name: own[has_value] for name, own in self.ranges.items()}
        return Table(self.codes[has_value], ranges)

    def blank(self, rows: Sequence[int]) -> None:
        """Makes every cell of these rows missing."""
        self.codes[rows] = MISSING
        for own in self.ranges.values():
            own[rows] = np.nan


def unknown_ranges(rows: int) -> Floats:
    return np.full((rows, 2), np.nan)


def ranges_of_codes(column: Column, codes: Codes) -> Floats:
    """What the codes alone say. The column holds numbers, whole numbers or booleans."""
    if column.bins:
        lowest, highest = (column.constraints or Constraints()).span
        lows = np.array([lowest, *column.bins])
        highs = np.array([*np.nextafter(column.bins, -math.inf), highest])
    else:
        lows = highs = np.array(column.values, float)
    ranges: Floats = np.stack([lows, highs], axis=1)[codes]
    ranges[codes < 0] = np.nan
    return ranges


def covering_ranges(ranges: Floats, owners: NDArray[np.intp], patients: int) -> Floats:
    """For each patient, the least range that covers those of all the rows that it owns."""
    merged = unknown_ranges(patients)
    np.fmin.at(merged[:, 0], owners, ranges[:, 0])
    np.fmax.at(merged[:, 1], owners, ranges[:, 1])
    return merged


class RangeReader:
    """Reads a column that has bins. A cell's range depends on no other cell."""

    def __init__(self, reader: CellReader) -> None:
        self._reader = reader
        self._cache: dict[object, Range] = {}

    def _stated(self, cell: object) -> Range:
        if (known := self._cache.get(cell)) is not None:
            return known
        try:
            if isinstance(
                cell, int | float | Decimal | np.number
            ):  # equal keys must give equal ranges
                stated = self._reader.stated_range(float(cell))
            elif isinstance(cell, str | bytes | Labelled | Percent | timedelta):
                stated = self._reader.stated_range(cell)
            else:
                stated = ANY_NUMBER
        except (ArithmeticError, ValueError):  # a number too large to convert
            stated = ANY_NUMBER
        if len(self._cache) > _MOST_CACHED:
            self._cache.clear()
        self._cache[cell] = stated
        return stated

    def read(self, cells: Sequence[object], codes: Codes) -> Floats:
        """Each range lies within the bin that the cell's code names."""
        column = self._reader.column
        stated = np.array(list(map(self._stated, cells)), float).reshape(-1, 2)
        bins = ranges_of_codes(column, codes)
        ranges: Floats = np.clip(stated, bins[:, :1], bins[:, 1:]) + 0.0  # -0.0 becomes 0.0
        if column.type == "integer":
            lows, highs = np.ceil(ranges[:, 0]), np.floor(ranges[:, 1])
            ranges = np.where((lows <= highs)[:, None], np.stack([lows, highs], axis=1), ranges)
        return ranges
