"""The wording that all results share: risks, dates, options and privacy.

`fedspn.base.schemas.titles` has the titles of columns and the labels of values.
"""

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime


def risk_text(risk: float) -> str:
    """A risk is never rounded to 0% or 100%, which would read as certain."""
    if risk < 0.001:
        return "<0.1%"
    if risk > 0.999:
        return ">99.9%"
    return f"{risk:.1%}"


def date_text(moment: datetime) -> str:
    return f"{moment.astimezone(UTC):%Y-%m-%d %H:%M} UTC"


def options_text(options: Mapping[str, object]) -> str:
    def text(value: object) -> str:
        if isinstance(value, list | tuple) and all(isinstance(item, str) for item in value):
            return ",".join(value)
        return str(value)

    return ", ".join(f"{name}={text(value)}" for name, value in options.items())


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
    cohort: str | None = None,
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
        "Cohort": cohort or "",
        "Options": options_text(options or {}),
        "Privacy": privacy_text(privacy),
        "Rounding": rounding,
    }
    return {name: value for name, value in facts.items() if value}
