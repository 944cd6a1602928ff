"""The one step that selects a job's rows and columns from a site's whole table."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fedspn.base.cohorts import Cohort
from fedspn.base.errors import InputError
from fedspn.base.schemas.lookup import column_position
from fedspn.base.tables.read.ranges import Table, ranges_of_codes
from spn.encoding import MISSING, Codes, Floats
from spn.schema import Schema


@dataclass(frozen=True)
class Selection:
    """What a job asks of a table. It is public. A column is given by its name or its position."""

    where: tuple[str, ...] = ()
    """Conditions, all of which a row must meet."""
    columns: tuple[str | int, ...] | None = None
    """The columns to keep, beside those in `numbers`. By default all."""
    numbers: tuple[str | int, ...] = ()
    """The columns whose numbers the job needs as well as their codes."""
    follow_up: tuple[str, ...] = ()
    """The time and any entry. Their numbers are kept too, and a site checks them."""


EVERYTHING = Selection()


@dataclass(frozen=True, repr=False)
class SelectedRows:
    """The patients of a cohort at one site. There may be none."""

    codes: Codes
    """Rows by all of the schema's columns. A column that was not selected is missing."""
    numbers: dict[int, Floats]
    """By position in the schema. NaN where a cell is missing, or is a range such as `<60`."""
    remaining: tuple[int, ...]
    """The rows of the whole table, and then the rows that are left after each condition."""

    def narrowed(self, positions: Sequence[int]) -> "SelectedRows":
        """The same rows under `schema.narrowed(positions)`."""
        if list(positions) == list(range(self.codes.shape[1])):
            return self
        numbers = {positions.index(position): own for position, own in self.numbers.items()}
        return SelectedRows(np.ascontiguousarray(self.codes[:, positions]), numbers, self.remaining)


def _position(schema: Schema, column: str | int) -> int:
    return column if isinstance(column, int) else column_position(schema, column, "the schema")


class Selector:
    """A selection under a schema. Raises InputError if it does not fit, before any row is read."""

    def __init__(self, schema: Schema, selection: Selection) -> None:
        self.schema, self.cohort = schema, Cohort.of(schema, selection.where)
        numbers = *selection.numbers, *selection.follow_up
        self._numbers = [_position(schema, column) for column in numbers]
        for column in (schema.fields[position] for position in self._numbers):
            if column.type == "string":
                raise InputError(f"the column {column.name!r} holds labels, not numbers")
        self._dropped: list[int] = []
        if selection.columns is not None:
            kept = {*self._numbers, *(_position(schema, column) for column in selection.columns)}
            self._dropped = sorted(set(range(len(schema.fields))) - kept)

    @property
    def ranges_needed(self) -> list[str]:
        """The columns of which the table must hold the ranges: dates, and those with bins."""
        schema = self.schema
        names = {*self.cohort.columns, *(schema.names[position] for position in self._numbers)}
        binned = [column.name for column in schema.fields if column.bins]
        dates = [column.name for column in schema.rules.dates]
        return [name for name in (*binned, *dates) if name in names]

    def _numbers_of(self, table: Table, position: int) -> Floats:
        column = self.schema.fields[position]
        if column.bins:
            lows, highs = table.ranges[column.name].T
        else:
            lows, highs = ranges_of_codes(column, table.codes[:, position]).T
        return np.where(lows == highs, lows, np.nan)

    def select(self, table: Table) -> SelectedRows:
        """Whether a row is kept depends on that row alone, and no row makes this fail."""
        kept, remaining = np.ones(len(table.codes), bool), [len(table.codes)]
        for condition in self.cohort.conditions:
            kept &= condition.is_met(table.codes, table.ranges)
            remaining.append(int(kept.sum()))
        codes = table.codes
        if self.cohort.conditions or self._dropped:
            codes = codes[kept]
            codes[:, self._dropped] = MISSING
        numbers = {position: self._numbers_of(table, position)[kept] for position in self._numbers}
        return SelectedRows(codes, numbers, tuple(remaining))
