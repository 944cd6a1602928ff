"""Whether a site's whole table has times that can be follow-up. Its errors stay at the site."""

from collections.abc import Collection, Sequence

import numpy as np

from fedspn.base.errors import InputError
from fedspn.base.schemas.lookup import column_position
from fedspn.base.tables.read.ranges import Ranges, Table
from fedspn.base.tables.read.reader import TableReader
from spn.encoding import Floats

_DURATION_NEEDED = "a time must be a duration, such as the days from diagnosis"


def _look_like_dates(numbers: Floats) -> bool:
    """Whether all are dates that were written as one number, such as 20240131."""
    year, month, day = numbers // 10_000, numbers // 100 % 100, numbers % 100
    is_date = (year >= 1900) & (year <= 2200) & (month >= 1) & (month <= 12)
    return bool((is_date & (day >= 1) & (day <= 31)).all())


def _times(column: str, own_ranges: Floats, *, is_declared_date: bool) -> Floats:
    lows, highs = own_ranges.T
    known = lows[~np.isnan(lows)]
    if is_declared_date or (len(known) and _look_like_dates(known)):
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


def checked_follow_up(
    label: str, ranges: Ranges, columns: Sequence[str], dates: Collection[str] = ()
) -> list[Floats]:
    """The numbers of the time and any entry. `dates` are the columns that a file says are dates."""
    exits, *entries = (
        _times(f"{label}: column {name!r}", ranges[name], is_declared_date=name in dates)
        for name in columns
    )
    if entries and (late := int((entries[0] > exits).sum())):
        raise InputError(
            f"{label}: entry is after exit in {late:,} of its rows, as {columns[1]!r} is "
            f"greater than {columns[0]!r}; both must count from the same origin"
        )
    return [exits, *entries]


def declared_dates(reader: TableReader) -> list[str]:
    """The schema's columns that the file itself says are dates."""
    layout, places = reader.layout, map(reader.source_of, range(len(reader.schema.fields)))
    return [
        name
        for name, place in zip(reader.schema.names, places, strict=True)
        if place is not None and layout.header[place] in layout.grid.day_counts
    ]


def check_follow_up(reader: TableReader, table: Table, columns: Sequence[str]) -> None:
    """`columns` are the time and any entry, whose ranges `reader` has read into `table`."""
    schema = reader.schema
    names = [schema.names[column_position(schema, name, "the schema")] for name in columns]
    for name in names:
        if np.isnan(table.ranges[name]).all():
            raise InputError(
                f"{reader.label}: column {name!r} has no times at all; fill it in, or leave this "
                "site out"
            )
    checked_follow_up(reader.label, table.ranges, names, declared_dates(reader))
