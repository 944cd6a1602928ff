"""The wording that all results share: titles, labels, dates, options and privacy."""

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime

from spn.schema import Column

_YES_OR_NO = ("No", "Yes")


def column_title(column: Column) -> str:
    """What people call a column, with its unit."""
    title = column.title or column.name
    if column.unit and f"({column.unit})" not in title:
        return f"{title} ({column.unit})"
    return title


def value_labels(column: Column) -> tuple[str, ...]:
    """What people call each of a column's values, in the order of their codes."""
    if column.type == "boolean":
        return _YES_OR_NO
    if column.bins:
        return column.texts
    return tuple(category.label or category.value for category in column.categories)


def date_text(moment: datetime) -> str:
    return f"{moment.astimezone(UTC):%Y-%m-%d %H:%M} UTC"


def options_text(options: Mapping[str, object]) -> str:
    return ", ".join(f"{name}={value}" for name, value in options.items())


def privacy_text(privacy: Mapping[str, float] | None) -> str:
    if not privacy:
        return "no noise (no epsilon)"
    return f"epsilon {privacy['epsilon']:g}, delta {privacy['delta']:g}"


def job_facts(
    job: str,
    created: datetime | None,
    sites: Sequence[str],
    *,
    purpose: str = "",
    options: Mapping[str, object] | None = None,
    privacy: Mapping[str, float] | None = None,
    rounding: str = "",
) -> dict[str, str]:
    """What every result of a job says of itself. Whatever is empty is left out."""
    facts = {
        "Job": job[:8],
        "Date": date_text(created) if created else "",
        "Purpose": purpose,
        "Sites": ", ".join(sites),
        "Options": options_text(options or {}),
        "Privacy": privacy_text(privacy),
        "Rounding": rounding,
    }
    return {name: value for name, value in facts.items() if value}
