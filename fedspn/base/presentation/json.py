"""A result as a JSON document: its fields, and under `about` what people are told of it."""

import json
from dataclasses import asdict
from datetime import datetime
from typing import Any, cast

from fedspn.base.presentation.content import Presentation
from fedspn.base.presentation.result import Result


def about(presentation: Presentation) -> dict[str, Any]:
    return {
        "title": presentation.title,
        "facts": dict(presentation.facts),
        "notes": [note for part in presentation.with_sections() for note in part.notes],
        "warnings": presentation.all_warnings,
    }


def document(result: Result) -> dict[str, Any]:
    return asdict(cast(Any, result)) | {"about": about(result.presentation())}


def render(result: Result, **more: object) -> str:
    """`more` has keys to put before the result's own."""
    return json.dumps(more | document(result), indent=2, default=datetime.isoformat)
