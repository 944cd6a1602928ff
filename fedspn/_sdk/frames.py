"""Rows that a program passes in: a DataFrame, a list of dicts, or a 2-D array in schema order."""

import sys
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fedspn.base.errors import InputError
from fedspn.base.schemas.titles import absent_text, heading_positions
from fedspn.base.tables.formats.grid import typed
from fedspn.base.tables.read.cells import INVALID, CellReader
from fedspn.base.tables.read.companions import Companions
from fedspn.base.tables.read.ranges import RangeReader, Ranges
from fedspn.base.tables.read.redcap import check_labels
from fedspn.base.warning_log import warn
from spn.encoding import MISSING, Codes
from spn.schema import Schema

Rows = pd.DataFrame | Sequence[Mapping[str, object]] | Sequence[Sequence[object]] | NDArray[Any]
_R_INTEGER_NA = -(2**31)
_NO_VALUE = {_R_INTEGER_NA, pd.NA, pd.NaT}
_FEW_ROWS = 4


def as_frame(rows: Rows, schema: Schema) -> pd.DataFrame:
    if isinstance(rows, pd.DataFrame):
        numbered = rows.columns.equals(pd.RangeIndex(len(schema.fields)))
        if numbered and schema.position("0") is None:
            return rows.set_axis(list(schema.names), axis=1)
        return rows
    if isinstance(rows, Sequence) and not isinstance(rows, str):
        records = [dict(row) for row in rows if isinstance(row, Mapping)]
        if len(records) == len(rows):
            return _from_records(records, schema)
    array = rows if isinstance(rows, np.ndarray) else np.array(rows, dtype=object)
    if array.ndim != 2:
        raise InputError("rows must be a DataFrame, a list of dicts, or a 2-D array")
    if array.shape[1] != len(schema.fields):
        raise InputError(
            f"the array has {array.shape[1]} columns, but the model has {len(schema.fields)}"
        )
    return pd.DataFrame(array, columns=list(schema.names), copy=False)


def _from_records(records: list[dict[str, object]], schema: Schema) -> pd.DataFrame:
    """Leaving a key out of a dict is the plain way to say unknown, so no column is absent."""
    given = list(dict.fromkeys(key for record in records for key in record))
    keys = dict(zip(given, heading_positions(schema, list(map(str, given))), strict=True))
    unknown = [str(key) for key, position in keys.items() if position is None]
    if unknown and len(unknown) == len(keys):
        raise _no_columns(schema)
    if unknown and len(set(keys.values())) <= len(schema.fields):
        warn(f"ignored keys: {', '.join(unknown)}")
    names = {key: key if place is None else schema.names[place] for key, place in keys.items()}
    renamed = [{names[key]: value for key, value in record.items()} for record in records]
    if any(len(new) < len(old) for new, old in zip(renamed, records, strict=True)):
        raise InputError("a row gives one column under two names")
    columns = list(dict.fromkeys([*schema.names, *names.values()]))
    return pd.DataFrame(renamed, columns=columns, dtype=object)


def _no_columns(schema: Schema) -> InputError:
    return InputError(f"the rows have none of the model's columns: {', '.join(schema.names[:5])}")


def column_places(frame: pd.DataFrame, schema: Schema) -> dict[int, int]:
    """By position in the schema: the place in the frame."""
    places: dict[int, int] = {}
    for place, position in enumerate(heading_positions(schema, list(map(str, frame.columns)))):
        if position is not None and places.setdefault(position, place) != place:
            raise InputError(f"two columns stand for {schema.names[position]!r}")
    if len(frame.columns) and not places:
        raise _no_columns(schema)
    return places


def _distinct(cells: NDArray[Any], name: str) -> tuple[NDArray[np.intp], list[object]]:
    """Each cell's place among the different ones, or -1 if it is empty."""
    try:
        if len(cells) <= _FEW_ROWS:
            hash(distinct := tuple(cells))
            numbers = np.arange(len(cells))
        else:
            numbers, distinct = pd.factorize(cells)  # type: ignore[assignment]
    except TypeError:
        raise InputError(f"column {name!r} must hold single values") from None
    if len(distinct) < len(cells) and cells.dtype == object and {0, 1} & {*distinct}:
        told_apart = np.fromiter(map(typed, cells), object, len(cells))  # True equals 1
        numbers, distinct = pd.factorize(told_apart)  # type: ignore[assignment]
    if "rpytools" in sys.modules and any(
        isinstance(cell, bool | np.bool_) and cell for cell in cells
    ):
        warn(f"R's logical NA arrives as TRUE, so pass {name!r} through as.integer()")
    return numbers, [None if cell in _NO_VALUE else cell for cell in distinct]


def _as_meant(
    frame: pd.DataFrame, schema: Schema, places: dict[int, int], *, warns: bool
) -> pd.DataFrame:
    """With what other columns say of its cells, as when a file is read."""
    if len(frame.columns) == len(places):
        return frame
    header = list(map(str, frame.columns))
    check_labels(schema, "the table", header, places)
    if not (companions := Companions(schema, header, places)):
        return frame
    counts, cells = Counter[str](), frame.astype(object).where(frame.notna(), None)
    rows = [companions.applied(row, counts) for row in cells.to_numpy().tolist()]
    for text, count in counts.items() if warns else ():
        warn(f"{count:,} cells {text}")
    return pd.DataFrame(rows, frame.index, frame.columns, dtype=object)


def _encode_two_valued(
    cells: NDArray[Any], places: dict[int, int], readers: Sequence[CellReader], codes: Codes
) -> dict[int, int]:
    """Fill in all valid columns of at most two integers at once, and return the others' places."""
    lows, highs = cells.min(axis=1), cells.max(axis=1)
    is_high = cells == highs[:, None]
    has_two = (is_high | (cells == lows[:, None])).all(axis=1) & (
        lows.astype(np.int64) > _R_INTEGER_NA
    )
    known = {}
    for position, place in places.items():
        if has_two[place]:
            low = high = readers[position].read(lows[place])
            if highs[place] != lows[place]:
                high = readers[position].read(highs[place])
            if INVALID not in (low, high):
                known[position] = low, high
    pairs = np.array(list(known.values()), np.int16).reshape(-1, 2)
    chosen = is_high[[places[position] for position in known]].T
    codes[:, list(known)] = pairs[:, 0] + chosen * (pairs[:, 1] - pairs[:, 0])
    return {position: place for position, place in places.items() if position not in known}


def encode(
    frame: pd.DataFrame,
    schema: Schema,
    readers: Sequence[CellReader],
    unread: Collection[int] = (),
    unneeded: Collection[str] = (),
) -> Codes:
    """The columns in `unread` and `unneeded` may be absent without a warning."""
    places = column_places(frame, schema)
    lacking = [n for i, n in enumerate(schema.names) if i not in places and i not in unread]
    if absent := [name for name in lacking if name not in unneeded]:
        warn(absent_text(schema, absent))
    frame = _as_meant(frame, schema, places, warns=True)
    codes = np.full((len(frame), len(schema.fields)), MISSING, np.int16)
    one_type = len(set(frame.dtypes)) == 1  # then no cell is converted on its way into one array
    cells = frame.to_numpy().T if one_type else [column.to_numpy() for _, column in frame.items()]
    places = {position: place for position, place in places.items() if position not in unread}
    if isinstance(cells, np.ndarray) and cells.dtype.kind == "i" and cells.size:
        places = _encode_two_valued(cells, places, readers, codes)
    for position, place in places.items():
        reader = readers[position]
        numbers, distinct = _distinct(cells[place], reader.column.name)
        known = np.array([*map(reader.read, distinct), MISSING], np.int16)
        codes[:, position] = known[numbers]
        if INVALID in known:
            row = int(np.argmax(codes[:, position] == INVALID))
            problem = reader.explain(distinct[numbers[row]])
            raise InputError(f"row {frame.index[row]}, column {reader.column.name!r}: {problem}")
    return codes


def read_ranges(
    frame: pd.DataFrame,
    schema: Schema,
    readers: Sequence[CellReader],
    codes: Codes,
    names: Collection[str],
) -> Ranges:
    """The numbers behind the `codes` of those of the named columns that the frame has."""
    ranges, places = {}, column_places(frame, schema)
    frame = _as_meant(frame, schema, places, warns=False)
    for position, place in places.items():
        if (name := schema.names[position]) in names:
            cells = frame.iloc[:, place].tolist()
            ranges[name] = RangeReader(readers[position]).read(cells, codes[:, position])
    return ranges


def decode(codes: Codes, schema: Schema) -> pd.DataFrame:
    """Complete rows, as the schema's values."""
    columns = enumerate(schema.fields)
    return pd.DataFrame({c.name: pd.Series(c.values).array.take(codes[:, i]) for i, c in columns})
