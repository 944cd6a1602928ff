"""What the opened counts of a table say of the true counts, totals and percentages.

A group's counts come column by column, each column with its empty cells last. Every column counts
the same patients, so each column's total narrows down the size of the group.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from fedspn.base.errors import FedSpnError
from spn.disclosure.rounding import ROUNDED_TO, WITHHELD_UP_TO

NEAR_POINTS = 5
"""A single percentage is given only if its whole range lies within this many points of it."""
NEAR_FRACTION = 0.1
"""A single size of a group is given only if its whole range lies within this fraction of it."""
_NORMAL_95 = 1.96
_NORMAL_99 = 2.58
"""For a group's size. Its interval caps those of its cells, which would otherwise fall short."""
_CLEAR_OF_NOISE = 5
"""Noise alone passes this many deviations in under one table in a million."""
_DAMAGED = "the table is damaged: its columns' totals disagree; tabulate again"

Columns = Sequence[Sequence[int]]


@dataclass(frozen=True)
class Figure:
    """The truth lies from `low` to `high`: surely without noise, and 95 times in 100 with it."""

    value: float | None
    """None if it is withheld, or if no single number is near enough."""
    low: float
    high: float


@dataclass(frozen=True)
class Group:
    size: Figure
    counts: list[list[Figure]]
    """For each column: its values, and then its empty cells."""
    percents: list[list[Figure | None]]
    """For each column's values, of its known cells. None if there is no percentage to give."""


def group_figures(columns: Columns, deviation: float, *, exact: bool = False) -> Group:
    """`deviation` is that of the noise in each count, or 0 if there is none.

    Raises FedSpnError if no table could have given these counts.
    """
    if exact:
        return _exact_group(columns)
    if deviation:
        return _noisy_group(columns, _with_rounding(deviation))
    return _rounded_group(columns)


def lone_count(opened: int, deviation: float, *, exact: bool = False) -> Figure:
    """For a count that is in no group. It has no value if it cannot be told from none."""
    if exact:
        return _exactly(opened)
    if not deviation:
        return _rounded_count(opened)
    deviation = _with_rounding(deviation)
    count = _noisy_count(opened, _NORMAL_95 * deviation)
    return count if opened > _CLEAR_OF_NOISE * deviation else Figure(None, 0, count.high)


def _with_rounding(deviation: float) -> float:
    """A noisy count is opened as a whole number."""
    return math.sqrt(deviation**2 + 1 / 12)


def _rounded_count(opened: int) -> Figure:
    if not opened:
        return Figure(None, 0, WITHHELD_UP_TO)
    return Figure(opened, opened - ROUNDED_TO // 2, opened + ROUNDED_TO // 2)


def _noisy_count(opened: float, reach: float) -> Figure:
    count = max(0, opened)
    return Figure(round(count), max(0, math.floor(count - reach)), math.ceil(count + reach))


def _size(estimate: float, low: float, high: float) -> Figure:
    near = max(estimate - low, high - estimate) <= NEAR_FRACTION * low
    return Figure(estimate if near else None, low, high)


def _percent(share: float, count: Figure, fewest_others: float, most_others: float) -> Figure:
    """`share` estimates the count's fraction of the known cells. The others are the rest."""
    low = count.low / (count.low + most_others) if count.low else 0
    high = count.high / (count.high + fewest_others)
    low, high = math.floor(1000 * low) / 10, math.ceil(1000 * high) / 10
    percent = round(100 * share, 1)
    error = max(max(shown - low, high - shown) for shown in (percent, round(percent)))
    # 0% and 100% would read as "nobody" and "everybody", which these counts never show.
    near = error <= NEAR_POINTS and low <= percent <= high and 0 < percent < 100
    return Figure(percent if near else None, low, high)


def _exactly(value: float) -> Figure:
    return Figure(value, value, value)


def _exact_group(columns: Columns) -> Group:
    if len(set(map(sum, columns))) > 1:
        raise FedSpnError(_DAMAGED)
    percents: list[list[Figure | None]] = []
    for *values, _ in columns:
        known = sum(values)
        percents.append([_exactly(100 * count / known) if known else None for count in values])
    counts = [[_exactly(count) for count in column] for column in columns]
    return Group(_exactly(sum(columns[0])), counts, percents)


def _rounded_group(columns: Columns) -> Group:
    """Without noise, the ranges are exact bounds."""
    counts = [[_rounded_count(opened) for opened in column] for column in columns]
    low = max(sum(count.low for count in column) for column in counts)
    high = min(sum(count.high for count in column) for column in counts)
    if low > high:
        raise FedSpnError(_DAMAGED)
    percents = [_rounded_percents(column, low, high) for column in counts]
    largest = max(map(max, columns))  # rounded up, it may pass the true size
    middle = ROUNDED_TO * round((low + high) / 2 / ROUNDED_TO)
    estimate = max(min(middle, high), low, largest)
    return Group(_size(estimate, low, max(high, largest)), counts, percents)


def _rounded_percents(column: list[Figure], fewest: float, most: float) -> list[Figure | None]:
    """The group has from `fewest` to `most` patients."""
    *values, empty = column
    lows, highs = sum(count.low for count in values), sum(count.high for count in values)
    fewest_known, most_known = max(lows, fewest - empty.high), min(highs, most - empty.low)
    known = min(max(sum(count.value or 0 for count in values), fewest_known), most_known)

    def percent(count: Figure) -> Figure | None:
        if count.value is None:
            return None
        fewest_others = max(lows - count.low, fewest_known - count.high)
        most_others = min(highs - count.high, most_known - count.low)
        return _percent(count.value / known, count, fewest_others, most_others)

    return [percent(count) for count in values]


def _noisy_group(columns: Columns, deviation: float) -> Group:
    """The size is the mean of the columns' totals, each weighted by its inverse variance."""
    weight = sum(1 / len(column) for column in columns)
    total = sum(sum(column) / len(column) for column in columns) / weight
    total_deviation = deviation / math.sqrt(weight)
    size = _noisy_count(total, _NORMAL_99 * total_deviation)
    patients, reach = max(0, round(total)), _NORMAL_95 * deviation

    def within_group(opened: int) -> Figure:
        capped = _noisy_count(min(opened, patients), reach)
        return Figure(capped.value, capped.low, min(_noisy_count(opened, reach).high, size.high))

    counts, percents = [], []
    for column in columns:
        counts.append([within_group(opened) for opened in column])
        # Least squares: the cells share equally what their total differs from the group's.
        fitted = [opened + (total - sum(column)) / len(column) for opened in column[:-1]]
        known, others = sum(fitted), len(column) - 2
        part = others / len(column)
        others_deviation = math.sqrt(
            others * (1 - part) * deviation**2 + (part * total_deviation) ** 2
        )
        own: list[Figure | None] = []
        for cell, count in zip(fitted, counts[-1], strict=False):
            rest = _noisy_count(known - cell, _NORMAL_95 * others_deviation)
            share = cell / known if known > 0 and count.value else 0
            own.append(_percent(share, count, rest.low, rest.high))
        percents.append(own)
    return Group(_size(patients, size.low, size.high), counts, percents)
