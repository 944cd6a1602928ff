"""What the researcher's pages work with."""

from dataclasses import dataclass
from pathlib import Path

from flask import current_app, request

from fedspn import Client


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
