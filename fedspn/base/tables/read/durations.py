"""Cells that are differences of times, as pandas, Parquet, spreadsheets and databases give them."""

import re
from datetime import date, timedelta

_SECONDS_PER_DAY = 86_400
_DAYS_PER_UNIT = {
    "second": 1 / _SECONDS_PER_DAY,
    "minute": 1 / 1440,
    "hour": 1 / 24,
    "day": 1.0,
    "week": 7.0,
    "month": 365.25 / 12,
    "year": 365.25,
}
_SHORT_UNITS = {"min": "minute", "h": "hour", "d": "day", "wk": "week", "mo": "month", "y": "year"}
_DAYS, _SECONDS = r"(-?[0-9]{1,9}(?:\.[0-9]{1,15})?)", r"([0-9]{1,2}(?:\.[0-9]{1,9})?)"
_DURATIONS = (
    re.compile(rf"{_DAYS} days?(?:,? \+?([0-9]{{1,2}}):([0-9]{{2}}):{_SECONDS})?"),
    re.compile(rf"P{_DAYS}D(?:T([0-9]{{1,2}})H([0-9]{{1,2}})M{_SECONDS}S)?"),
    re.compile(r"(0)0?:(00):(00)()"),  # a difference of zero is written without its days
)
_DATE = re.compile(r"([0-9]{4}([-/.])[0-9]{1,2}\2[0-9]{1,2}|[0-9]{1,2}([-/.])\w{1,3}\3[0-9]{4})\b")


def duration_in_days(cell: object, text: str) -> float | None:
    """None if the cell, whose text this is, is no time difference."""
    if isinstance(cell, timedelta):
        return cell.total_seconds() / _SECONDS_PER_DAY
    for pattern in _DURATIONS:
        if match := pattern.fullmatch(text):
            days, hours, minutes, seconds = (float(part or 0) for part in match.groups())
            return days + (3600 * hours + 60 * minutes + seconds) / _SECONDS_PER_DAY
    return None


def in_unit(days: float, unit: str | None) -> float | None:
    """None if the schema's `unit` is not one of time. A month is a twelfth of 365.25 days."""
    name = (unit or "").strip().casefold().removesuffix("s")
    length = _DAYS_PER_UNIT.get(_SHORT_UNITS.get(name, name))
    return None if length is None else float(f"{days / length:.12g}")


def is_date(cell: object, text: str) -> bool:
    return isinstance(cell, date) or _DATE.match(text) is not None
