"""The syntax of a cohort's conditions, such as `age >= 65` or `subtype = TACS,PACS`.

A condition is only ever split into its three parts. It is never run as code, nor put into SQL.
`fedspn.base.cohorts` gives those parts their meaning under a schema.
"""

import csv
import re
from dataclasses import dataclass

MAX_CONDITIONS = 20
MAX_CONDITION_CHARACTERS = 1000
_OPERATORS = {
    "=": "=",
    "==": "=",
    "!=": "!=",
    "<>": "!=",
    "≠": "!=",
    "<": "<",
    "<=": "<=",
    "≤": "<=",
    ">": ">",
    ">=": ">=",
    "≥": ">=",
}
_CONDITION = re.compile(
    r'\s*+(?:"(?P<quoted>(?:[^"]|"")++)"\s*+|(?P<bare>[^"=!<>≠≤≥]++))'
    r"(?P<operator>==|!=|<>|<=|>=|[=<>≠≤≥])(?P<right>.*)"
)
_FORM = 'write one column, an operator and a value, such as "age >= 65" or "subtype = TACS,PACS"'


@dataclass(frozen=True)
class ParsedCondition:
    column: str
    operator: str
    """One of =, !=, <, <=, > and >=."""
    right: str
    """All that follows the operator."""
    values: tuple[str, ...]
    """The same, split at the commas that are outside quotation marks."""


def parse_condition(text: str) -> ParsedCondition:
    """Raises ValueError, with a message for the person who wrote the condition."""
    if len(text) > MAX_CONDITION_CHARACTERS:
        raise ValueError(f"a condition has at most {MAX_CONDITION_CHARACTERS:,} characters")
    match = _CONDITION.fullmatch(text) if text.isprintable() else None
    if match is None:
        raise ValueError(f"{text[:80]!r} is not a condition; {_FORM}")
    column = match["quoted"].replace('""', '"') if match["quoted"] else match["bare"].strip()
    right = match["right"].strip()
    values = tuple(value.strip() for value in next(csv.reader([right], skipinitialspace=True)))
    if not values or "" in values:
        raise ValueError(f"the condition {text[:80]!r} lacks a value; {_FORM}")
    return ParsedCondition(column, _OPERATORS[match["operator"]], right, values)


def quoted_if_needed(text: str) -> str:
    """A column's name or a value, as a condition must spell it."""
    if re.search(r'[",=!<>≠≤≥]', text):
        return '"' + text.replace('"', '""') + '"'
    return text
