"""The audit log as CSV or JSON."""

import json
from collections.abc import Iterable, Iterator
from typing import Any

FIRST_COLUMNS = ("number", "time", "who", "action", "decision")
_COLUMNS = (*FIRST_COLUMNS, "id", "model", "dataset", "rows", "purpose", "reason")


def csv_lines(entries: Iterable[dict[str, Any]]) -> Iterator[list[object]]:
    """Whatever has no column of its own is JSON in `more`."""
    yield [*_COLUMNS, "more", "hash"]
    for entry in entries:
        more = {key: value for key, value in entry.items() if key not in (*_COLUMNS, "hash")}
        yield [*(entry.get(key, "") for key in _COLUMNS), json.dumps(more), entry["hash"]]


def json_parts(entries: Iterable[dict[str, Any]]) -> Iterator[str]:
    count, head = 0, None
    yield '{"entries": ['
    for count, entry in enumerate(entries, 1):
        separator = ",\n" if count > 1 else "\n"
        yield separator + json.dumps(entry)
        head = entry["hash"]
    yield f'\n], "verified": true, "count": {count}, "head": {json.dumps(head)}}}\n'


def detail(entry: dict[str, Any]) -> str:
    shown = {k: v for k, v in entry.items() if v and k not in (*FIRST_COLUMNS, "format", "hash")}
    return " ".join(f"{key}={value}" for key, value in shown.items())
