"""A column of dates, as the numbers of their days. A time of day is dropped.

How a cell is read depends on the schema and the header, and on no other cell. So whether 03/04/2020
is in March or in April is never guessed: the schema's `format` must say.
"""

import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import date, datetime
from decimal import Decimal

import numpy as np
from numpy.typing import NDArray

from fedspn.base.errors import InputError
from fedspn.base.tables.detect.layout import Layout
from fedspn.base.tables.formats.grid import DayCount, Labelled, cell_text, fold
from fedspn.base.tables.read.labels import USUAL_MISSING, means_missing, without_code
from fedspn.base.tables.read.mapping import ColumnMapping
from spn.encoding import Floats
from spn.schema import DateColumn, Schema, exact_key

_YEAR_FIRST = re.compile(r"([0-9]{4})[-/]([0-9]{1,2})[-/]([0-9]{1,2})(?:[T ][0-9]{1,2}:.*)?")
_ANY_FORMAT = (
    *("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%m-%Y", "%m-%d-%Y", "%d%b%Y", "%d-%b-%Y"),
    *("%d %b %Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y"),
)
_NOT_A_DATE = -1.0
_MOST_CACHED = 50_000


class DateReader:
    def __init__(
        self, schema: Schema, column: DateColumn, layout: Layout, mapping: ColumnMapping | None
    ) -> None:
        self.column, mapping = column, mapping or ColumnMapping()
        self.place = _place_of(column, layout, mapping.source)
        """In the source. None if the source lacks the column."""
        listed = schema.missing_values if column.missing_values is None else column.missing_values
        self._missing = {*USUAL_MISSING, "none", *map(fold, (*listed, *mapping.missing))}
        self._day_count: DayCount | None = None
        if self.place is not None:
            self._day_count = layout.grid.day_counts.get(layout.header[self.place])
        self._cache: dict[str, float] = {}

    def _of_text(self, text: str) -> float:
        if fold(text) in self._missing:
            return math.nan
        days = set[int]()
        patterns = {"default": (), "any": _ANY_FORMAT}.get(self.column.format)
        for pattern in (self.column.format,) if patterns is None else patterns:
            with suppress(ValueError, re.error):
                days.add(datetime.strptime(text, pattern).toordinal())
        if not days and (match := _YEAR_FIRST.fullmatch(text)):
            with suppress(ValueError):
                days.add(date(*map(int, match.groups())).toordinal())
        return days.pop() if len(days) == 1 else _NOT_A_DATE

    def _day(self, cell: object) -> float:
        if isinstance(cell, Labelled):
            label = without_code(cell.labels.get(cell.code, ""), cell.code)
            is_missing = cell.declared_missing or means_missing(label)
            return math.nan if is_missing else self._day(cell.code)
        if isinstance(cell, date):
            cell = cell.isoformat()[:10]
        elif isinstance(cell, int | float | Decimal):
            with suppress(ArithmeticError, ValueError):
                if self._day_count and fold(cell_text(cell)) not in self._missing:
                    return self._day_count.date_of(float(cell)).toordinal()
                if cell == int(cell):
                    cell = int(cell)
        if (day := self._cache.get(text := cell_text(cell))) is None:
            if len(self._cache) > _MOST_CACHED:
                self._cache.clear()
            day = self._cache[text] = self._of_text(text)
        return day

    def read(self, cells: Sequence[Sequence[object]]) -> tuple[Floats, NDArray[np.bool_]]:
        """From a source's columns: this one's ranges, and which of its cells are invalid.

        A cell is invalid if it is no date, or breaks the constraints. It then reads as missing.
        """
        days = np.full(len(cells[0]), np.nan)
        if self.place is not None:
            days[:] = list(map(self._day, cells[self.place]))
        first, last = self.column.minimum or date.min, self.column.maximum or date.max
        invalid = (days < first.toordinal()) | (days > last.toordinal())
        days[invalid] = np.nan
        return np.stack([days, days], axis=1), invalid

    def is_outside_limits(self, cell: object) -> bool:
        """For an invalid cell: whether it is a date, which only the constraints forbid."""
        return self._day(cell) != _NOT_A_DATE

    def explain(self, cell: object) -> str:
        """Why a cell is invalid. The text quotes the cell, so it must stay where the file is."""
        shown = repr(cell_text(cell)[:60])
        if self.is_outside_limits(cell):
            return f"{shown} is outside the allowed range"
        if self.column.format in ("default", "any"):
            return (
                f"{shown} is not a date such as 2020-01-31; for another order, give the column a "
                "format such as '%d/%m/%Y'"
            )
        return f"{shown} is not a date in the format {self.column.format}"


def _place_of(column: DateColumn, layout: Layout, source: str | None) -> int | None:
    names = set(map(exact_key, [source] if source else [column.name, *column.aliases]))
    places = [place for place, name in enumerate(layout.header) if exact_key(name) in names]
    if len(places) > 1:
        raise InputError(
            f"{layout.grid.label}: columns {places[0] + 1} and {places[1] + 1} both stand for "
            f"{column.name!r}; remove or rename one"
        )
    return places[0] if places else None


def date_readers(
    schema: Schema, layout: Layout, names: Sequence[str], mapping: Mapping[str, ColumnMapping]
) -> list[DateReader]:
    """For those of `names` that are the schema's dates."""
    mapped = {schema.date_column(name): each for name, each in mapping.items()}
    return [
        DateReader(schema, column, layout, mapped.get(column))
        for column in schema.rules.dates
        if column.name in names
    ]
