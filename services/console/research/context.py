"""What the researcher's pages work with."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from flask import current_app, request

from fedspn import Client
from fedspn.base.errors import InputError


@dataclass(frozen=True)
class ResearchContext:
    client: Client
    folder: Path
    """Private, and temporary."""


def research_context() -> ResearchContext:
    found: ResearchContext = current_app.extensions["bench"]
    return found


def text(name: str) -> str | None:
    return request.form.get(name, "").strip() or None


def number(name: str) -> float | None:
    try:
        return float(given.replace(",", ".")) if (given := text(name)) else None
    except ValueError:
        raise InputError(f"{name} must be a number") from None


def names(name: str) -> list[str] | None:
    return [part.strip() for part in (text(name) or "").split(",") if part.strip()] or None


def job_terms() -> dict[str, Any]:
    """The fields that every form for a job has."""
    given = {name: text(name) for name in ("purpose", "dataset")}
    return given | {"epsilon": number("epsilon"), "sites": names("sites")}
