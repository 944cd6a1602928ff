"""Whether a site's whole table has times that can be follow-up. Its errors stay at the site."""

from collections.abc import Sequence

import numpy as np

from fedspn.base.errors import InputError
from fedspn.base.schemas.lookup import column_position
from fedspn.base.tables.read.ranges import Table
from fedspn.base.tables.read.reader import TableReader
from spn.encoding import Floats

_DURATION_NEEDED = "a time must be a duration, such as the days from diagnosis"


def _look_like_dates(numbers: Floats) -> bool:
    """Whether all are dates that were written as one number, such as 20240131."""
    year, month, day = numbers // 10_000, numbers // 100 % 100, numbers % 100
    is_date = (year >= 1900) & (year <= 2200) & (month >= 1) & (month <= 12)
    return bool((is_date & (day >= 1) & (day <= 31)).all())


def _times(reader: TableReader, table: Table, name: str) -> Floats:
    position = column_position(reader.schema, name, "the schema")
    name, place = reader.schema.names[position], reader.source_of(position)
    lows, highs = table.ranges[name].T
    known, column = ~np.isnan(lows), f"{reader.label}: column {name!r}"
    if not known.any():
        raise InputError(f"{column} has no times at all; fill it in, or leave this site out")
    is_declared = place is not None and reader.layout.header[place] in reader.layout.grid.day_counts
    if is_declared or _look_like_dates(lows[known]):
        raise InputError(f"{column} holds dates, and {_DURATION_NEEDED}")
    if ranges := int((lows < highs).sum()):
        raise InputError(
            f"{column} gives only a bound or a bin, such as >365, in {ranges:,} of its rows; "
            "give each patient's time as a number"
        )
    if negative := int((lows < 0).sum()):
        raise InputError(
            f"{column} has a negative time in {negative:,} of its rows, such as "
            f"{np.nanmin(lows):g}; correct them, or list a code for unknown in missingValues"
        )
    times: Floats = lows
    return times


def check_follow_up(reader: TableReader, table: Table, columns: Sequence[str]) -> None:
    """`columns` are the time and any entry, whose ranges `reader` has read into `table`."""
    exits, *entries = (_times(reader, table, name) for name in columns)
    if entries and (late := int((entries[0] > exits).sum())):
        raise InputError(
            f"{reader.label}: entry is after exit in {late:,} of its rows, as {columns[1]!r} is "
            f"greater than {columns[0]!r}; both must count from the same origin"
        )
