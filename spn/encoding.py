"""Rows as codes (one small integer a column) and as indicators (one 0 or 1 a value)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Codes = NDArray[np.int16]
Floats = NDArray[np.floating[Any]]
MISSING = -1


def value_columns(sizes: Sequence[int]) -> NDArray[np.intp]:
    """The column that each value belongs to."""
    return np.repeat(np.arange(len(sizes)), sizes)


def column_starts(sizes: Sequence[int]) -> NDArray[np.intp]:
    """The position of each column's first value among all values."""
    return np.cumsum([0, *sizes[:-1]])


def one_hot(codes: Codes, sizes: Sequence[int], dtype: DTypeLike) -> NDArray[Any]:
    """Rows by values. A missing cell is all zeros, which marginalises its column."""
    columns = value_columns(sizes)
    wanted = (np.arange(len(columns)) - column_starts(sizes)[columns]).astype(np.int16)
    indicators: NDArray[Any] = (np.take(codes, columns, axis=1) == wanted).astype(dtype)
    return indicators


def column_totals(by_value: NDArray[Any], sizes: Sequence[int]) -> NDArray[Any]:
    """Along the last axis: for each value, the sum over its column's values."""
    totals = np.add.reduceat(by_value, column_starts(sizes), axis=-1)
    return np.repeat(totals, sizes, axis=-1)


def count_values(codes: Codes, sizes: Sequence[int]) -> NDArray[np.int64]:
    """How many rows have each value. Missing cells are not counted."""
    counts = (np.bincount(codes[:, i] + 1, minlength=n + 1)[1:] for i, n in enumerate(sizes))
    return np.concatenate(list(counts))


def row_keys(codes: Codes) -> NDArray[np.void]:
    """Each row as one item, to sort or compare whole rows."""
    return np.ascontiguousarray(codes).view(f"V{codes.shape[1] * codes.itemsize}")[:, 0]


def padded(codes: Codes, rows: int) -> Codes:
    """Pad `codes` to `rows` rows with empty ones, so that a message's size reveals no row count."""
    return np.pad(codes, ((0, rows - len(codes)), (0, 0)), constant_values=MISSING)
