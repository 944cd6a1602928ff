"""The audit log as CSV, as JSON and in words."""

import json
import re
from collections.abc import Iterable, Iterator
from typing import Any

from services.party.state.audit import Verdict

FIRST_COLUMNS = ("number", "time", "who", "action", "decision")
_COLUMNS = (*FIRST_COLUMNS, "id", "model", "dataset", "rows", "purpose", "reason")


def csv_lines(entries: Iterable[dict[str, Any]]) -> Iterator[list[object]]:
    """Whatever has no column of its own is JSON in `more`."""
    yield [*_COLUMNS, "more", "hash"]
    for entry in entries:
        more = {key: value for key, value in entry.items() if key not in (*_COLUMNS, "hash")}
        yield [*(entry.get(key, "") for key in _COLUMNS), json.dumps(more), entry["hash"]]


def json_parts(entries: Iterable[dict[str, Any]], verdict: Verdict) -> Iterator[str]:
    count, head = 0, None
    yield '{"entries": ['
    for count, entry in enumerate(entries, 1):
        separator = ",\n" if count > 1 else "\n"
        yield separator + json.dumps(entry)
        head = entry["hash"]
    ending = {"verified": verdict.problem is None, "count": count, "head": head}
    if verdict.problem:
        ending["problem"] = verdict.problem
    yield f"\n], {json.dumps(ending).removeprefix('{')}\n"


def _in_words(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} {_in_words(each)}" for key, each in value.items())
    if isinstance(value, list):
        return ", ".join(map(_in_words, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:,}" if isinstance(value, int) else str(value)


def facts_of(entry: dict[str, Any]) -> list[tuple[str, str]]:
    """An entry's details, as labels and words. Ids and digests are shortened."""
    facts = []
    for key, value in entry.items():
        if key in (*FIRST_COLUMNS, "format", "hash", "damaged") or value in ("", None, [], {}):
            continue
        label, text = key.replace("_", " "), _in_words(value)
        if key == "id":
            label = "request" if entry["action"] == "query" else "job"
        facts.append((label, text[:8] if re.fullmatch("[0-9a-f]{32,}", text) else text))
    return facts


def detail(entry: dict[str, Any]) -> str:
    text = "; ".join(f"{label}: {words}" for label, words in facts_of(entry))
    return f"DAMAGED. {text}" if entry.get("damaged") else text
