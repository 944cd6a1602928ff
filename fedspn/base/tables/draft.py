"""A first schema for a table, for a person to review. A schema is public, so this errs on the
side of leaving out what might point to a patient.
"""

import math
import re
from collections import Counter
from collections.abc import Sequence
from itertools import islice
from typing import Any

import numpy as np

from fedspn.base.errors import InputError
from fedspn.base.tables.body import Body
from fedspn.base.tables.cells import (
    FALSE_WORDS,
    TRUE_WORDS,
    USUAL_MISSING,
    cell_text,
    fold,
    number_readings,
)
from fedspn.base.tables.layout import Layout
from spn.schema import name_key

_CELLS_SEEN = 5_000_000
_MOST_CATEGORIES = 30
_MOST_INTEGER_CODES = 8
_RARE = 5
_IDENTIFYING_WORDS = re.compile(
    r"\b(id|mrn|ssn|nhs|uuid|name|surname|firstname|lastname|initials|dob|birthdate|birthday|born"
    r"|date|phone|email|address|street|zip|zipcode|postcode|accession|patientid"
    r"|(patient|record|case) (no|nr|number))\b"
)
_DATE = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}")
_Field = dict[str, Any]


def _words(name: str) -> str:
    return re.sub(r"[\W_]+", " ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)).casefold().strip()


def _rounded_edges(numbers: Sequence[float]) -> list[float]:
    """Quartiles, on a step of 1, 2 or 5 times a power of ten, so that none is a patient's value."""
    low, *quartiles, high = np.quantile(numbers, [0.1, 0.25, 0.5, 0.75, 0.9]).tolist()
    rough = ((high - low) or max(numbers) - min(numbers) or abs(high) or 1) / 6
    power = 10.0 ** math.floor(math.log10(rough))
    step = max(m * power for m in (1, 2, 5) if m * power <= rough * 1.000001)
    edges = {float(f"{round(quartile / step) * step:.12g}") for quartile in quartiles}
    edges = {edge for edge in edges if edge > min(numbers)} or {float(f"{max(edges) + step:.12g}")}
    return [int(edge) if edge.is_integer() else edge for edge in sorted(edges)]


def _numeric(numbers: list[float], strays: int) -> tuple[_Field | None, str | None]:
    distinct, whole = set(numbers), all(number.is_integer() for number in numbers)
    if whole and len(numbers) >= 10 and len(distinct) >= 0.9 * len(numbers):
        counting = np.mean(np.diff(numbers) == 1) > 0.7
        if counting or (
            len(distinct) == len(numbers) and (len(numbers) > 100 or min(numbers) > 9999)
        ):
            return None, "left out, as it looks like an identifier"
    stray_note = "has cells that are not numbers; correct them, or list them as missing"
    if distinct <= {0, 1}:
        return {"type": "boolean"}, stray_note if strays else None
    if whole and len(distinct) <= min(_MOST_INTEGER_CODES, len(numbers) / 2):
        field = {"type": "integer", "categories": sorted(map(int, distinct))}
        return field, stray_note if strays else "add labels, and codes that other sites may use"
    note = "move the bin edges to clinically meaningful ones"
    commonest, count = Counter(numbers).most_common(1)[0]
    if commonest in (0, -1, 99, 999, -99, -999, 9999) and count > 0.1 * len(numbers):
        note += f", and check whether {commonest:g} means missing"
    return {"type": "number", "bins": _rounded_edges(numbers)}, stray_note if strays else note


def _textual(texts: list[str]) -> tuple[_Field | None, str | None]:
    groups = Counter(map(fold, texts))
    if set(groups) <= {*TRUE_WORDS, *FALSE_WORDS, "0", "1"} and set(groups) != {"f"}:
        return {"type": "boolean"}, None
    long = sum(map(len, texts)) / len(texts) > 40
    if long or len(groups) > min(_MOST_CATEGORIES, max(2, len(texts) / 2)):
        return None, "left out, as it looks like free text or an identifier"
    spelling = {fold(text): text for text, _ in reversed(Counter(texts).most_common())}
    common = sorted(spelling[key] for key, count in groups.items() if count >= _RARE)
    if not common:
        return None, f"left out, as no value occurs {_RARE} times"
    note = "add categories that other sites may use"
    if rare := len(groups) - len(common):
        note = f"{rare} rare values are not listed; `fedspn data check` shows them, to add or alias"
    return {"type": "string", "categories": common}, note


def _field(name: str, cells: Sequence[object], decimal: str) -> tuple[_Field | None, str | None]:
    if _IDENTIFYING_WORDS.search(_words(name)):
        return None, "left out, as its name suggests an identifier or a date"
    texts = [text for text in map(cell_text, cells) if fold(text) not in USUAL_MISSING]
    if not texts:
        return None, "left out, as it is empty here"
    if sum(bool(_DATE.match(text)) for text in texts) > len(texts) / 2:
        return None, "left out, as it holds dates"
    readings = {text: number_readings(text) for text in set(texts)}
    numbers = [r.get(decimal, min(r.values())) for text in texts if (r := readings[text])]
    if len(numbers) >= 0.9 * len(texts):
        return _numeric(numbers, len(texts) - len(numbers))
    return _textual(texts)


def draft_schema(layout: Layout) -> tuple[_Field, list[str]]:
    """The document, and what to review in it."""
    width = len(layout.header)
    body = Body.guessed(layout)
    rows = [cells for _, cells in islice(body, _CELLS_SEEN // width)]
    if not rows:
        raise InputError(f"{layout.grid.label} has a header but no rows")
    fields, review, seen = [], [], set()
    for heading, cells in zip(layout.header, zip(*rows, strict=True), strict=True):
        name = _words(heading).replace(" ", "_") or heading
        if not heading:
            continue
        field, note = _field(heading, cells, layout.decimal or ".")
        if name_key(name) in seen:
            raise InputError(f"{layout.grid.label} has two columns called {name!r}; rename one")
        seen.add(name_key(name))
        fields += [{"name": name, **field}] if field else []
        review += [f"{name}: {note}"] if note else []
    if not fields:
        raise InputError(f"{layout.grid.label} has no column that can be modelled: {review[0]}")
    return {"fields": fields}, review
