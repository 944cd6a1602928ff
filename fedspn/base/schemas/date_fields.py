"""A Table Schema's fields of type date and datetime, which serve in a cohort's conditions."""

from contextlib import suppress
from datetime import date, datetime, timedelta
from typing import Any

from spn.schema import DateColumn

Document = dict[str, Any]
DATE_TYPES = ("date", "datetime")
_KEPT_KEYS = ("name", "title", "aliases", "format", "missingValues")
_LIMITS = {
    "minimum": ("minimum", 0),
    "maximum": ("maximum", 0),
    "exclusiveMinimum": ("minimum", 1),
    "exclusiveMaximum": ("maximum", -1),
}
"""For each constraint: the limit that it sets, and the days to add to make that inclusive."""


def _limit_date(text: str, pattern: str) -> date | None:
    with suppress(ValueError):
        return datetime.fromisoformat(text).date()
    with suppress(ValueError):
        return datetime.strptime(text, pattern).date()
    return None


def date_field(field: Document, limits: Document) -> Document:
    """The entry for a `DateColumn`. It takes the constraints that it applies out of `limits`."""
    entry = {key: field[key] for key in _KEPT_KEYS if key in field}
    entry["format"] = str(entry.get("format", "default")).removeprefix("fmt:")
    for key, (limit, days) in _LIMITS.items():
        if key in limits and (day := _limit_date(str(limits[key]), entry["format"])):
            with suppress(OverflowError):
                # A time of day is dropped, so the day of an exclusive time is partly allowed.
                entry[limit] = day + timedelta(days if field["type"] == "date" else 0)
                del limits[key]
    return entry


def date_document(column: DateColumn) -> Document:
    """What `date_field` reads back as the same."""
    field = column.model_dump(mode="json", by_alias=True, exclude_defaults=True)
    limits = {key: field.pop(key) for key in ("minimum", "maximum") if key in field}
    return {**field, "type": "date", **({"constraints": limits} if limits else {})}
