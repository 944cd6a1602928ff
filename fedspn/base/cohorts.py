"""A cohort: the patients who meet all of a job's conditions.

A patient whose cell is missing meets no condition on it, `!=` included. A cell that gives only a
range, such as `<60`, meets a condition if every number in that range does.
"""

import difflib
import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date

import numpy as np
from numpy.typing import NDArray

from fedspn.base.errors import InputError
from fedspn.base.events import MOST_CHOICES_SHOWN, choices_text
from fedspn.base.tables.formats.grid import fold
from fedspn.base.tables.numbers import LEGACY
from fedspn.base.tables.read.cells import INVALID, CellReader
from fedspn.base.tables.read.ranges import Ranges, ranges_of_codes
from spn.conditions import MAX_CONDITIONS, ParsedCondition, parse_condition, quoted_if_needed
from spn.encoding import MISSING, Codes, Floats
from spn.schema import Column, DateColumn, Schema, number_text

Mask = NDArray[np.bool_]
_EQUALITIES = ("=", "!=")
_OPPOSITES = {"=": "!=", "!=": "=", "<": ">=", ">=": "<", ">": "<=", "<=": ">"}
_WORDS = {"=": "is", "!=": "is not"}
_NUMBER_WORDS = {"<": "is under", "<=": "is at most", ">": "is over", ">=": "is at least"}
_DATE_WORDS = {"<": "is before", "<=": "is on or before", ">": "is after", ">=": "is on or after"}


@dataclass(frozen=True)
class Condition:
    column: Column | DateColumn
    position: int | None
    """In the schema's fields. None for a date."""
    operator: str
    values: tuple[float, ...]
    """In ascending order: codes if `compares_codes`, and otherwise numbers or the days of dates."""

    @property
    def compares_codes(self) -> bool:
        column = self.column
        return isinstance(column, Column) and not column.bins and self.operator in _EQUALITIES

    def _spelled(self, value: float, *, labelled: bool) -> str:
        column = self.column
        if isinstance(column, DateColumn):
            return date.fromordinal(int(value)).isoformat()
        if not self.compares_codes:
            unit = f" {column.unit}" if labelled and column.unit else ""
            return number_text(value) + unit
        label = column.categories[int(value)].label if labelled and column.categories else None
        return label or column.texts[int(value)]

    @property
    def text(self) -> str:
        """With the schema's own names and codes. It parses back to the same condition."""
        values = [quoted_if_needed(self._spelled(each, labelled=False)) for each in self.values]
        if len(values) > 1 and _is_spelling(self.column, ",".join(values)):
            values = [text if text.startswith('"') else f'"{text}"' for text in values]
        return f"{quoted_if_needed(self.column.name)} {self.operator} {','.join(values)}"

    @property
    def words(self) -> str:
        """For people, with titles and labels."""
        words = _WORDS | (_DATE_WORDS if self.position is None else _NUMBER_WORDS)
        values = " or ".join(self._spelled(each, labelled=True) for each in self.values)
        return f"{self.column.title or self.column.name} {words[self.operator]} {values}"

    def _ranges(self, codes: Codes, ranges: Ranges) -> Floats:
        if self.column.name in ranges or not isinstance(self.column, Column):
            return ranges[self.column.name]
        return ranges_of_codes(self.column, codes[:, self.position])

    def _compare(self, operator: str, codes: Codes, ranges: Ranges) -> Mask:
        if self.compares_codes:
            own: Codes = codes[:, self.position]
            if operator == "=":
                return np.isin(own, self.values)
            return np.isin(own, [*self.values, MISSING], invert=True)
        spans = self._ranges(codes, ranges)
        lows, highs = spans[:, 0], spans[:, 1]
        result: Mask
        if operator == "=":
            result = (lows == highs) & np.isin(lows, self.values)
        elif operator == "!=":
            result = ~np.isnan(lows)
            for value in self.values:
                result &= (value < lows) | (value > highs)
        elif operator in ("<", "<="):
            result = highs < self.values[0] if operator == "<" else highs <= self.values[0]
        else:
            result = lows > self.values[0] if operator == ">" else lows >= self.values[0]
        return result

    def is_met(self, codes: Codes, ranges: Ranges) -> Mask:
        """The rows that are known to meet it. A column without `ranges` is judged by its bins."""
        return self._compare(self.operator, codes, ranges)

    def is_broken(self, codes: Codes, ranges: Ranges) -> Mask:
        """The rows that are known not to meet it. A row whose cell is missing is not among them."""
        return self._compare(_OPPOSITES[self.operator], codes, ranges)


def _is_spelling(column: Column | DateColumn, text: str) -> bool:
    """Whether a list is one value with commas in its name. As a number, `1,0` is none."""
    if isinstance(column, DateColumn):
        return False
    spellings = [*(column.true_values or ()), *(column.false_values or ())]
    spellings += (spelling for category in column.categories for spelling in category.spellings)
    return fold(text) in map(fold, spellings)


def _unquoted(text: str) -> str:
    return text[1:-1] if len(text) > 2 and text[0] == text[-1] == "'" else text


def _number(text: str) -> float:
    if not LEGACY.fullmatch(text) or not math.isfinite(float(text)):
        raise InputError(f"{text[:60]!r} is not a number such as 65 or 0.5")
    return float(text) + 0.0  # -0.0 becomes 0.0


def _day(text: str) -> int:
    try:
        if re.fullmatch(r"[0-9]{4}-[0-9]{2}-[0-9]{2}", text):
            return date.fromisoformat(text).toordinal()
    except ValueError:
        pass
    raise InputError(f"{text[:60]!r} is not a date such as 2020-01-31")


def _codes(schema: Schema, column: Column, parsed: ParsedCondition) -> list[int]:
    reader = CellReader(schema, column)
    may_be_one = len(parsed.values) == 1 or _is_spelling(column, parsed.right)
    if may_be_one and (whole := reader.read(parsed.right)) >= 0:
        return [whole]
    codes = []
    for text in map(_unquoted, parsed.values):
        codes.append(code := reader.read(text))
        if code == INVALID and len(column.texts) > MOST_CHOICES_SHOWN:
            raise InputError(reader.explain(text))
        if code == INVALID:
            raise InputError(
                f"{text[:60]!r} is not a value of {column.name!r}; "
                f"choose one of: {choices_text(column)}"
            )
        if code == MISSING:
            raise InputError(f"{text!r} marks a missing cell, and such rows are always left out")
    return codes


def _values(
    schema: Schema, column: Column | DateColumn, parsed: ParsedCondition
) -> Sequence[float]:
    is_equality, texts = parsed.operator in _EQUALITIES, list(map(_unquoted, parsed.values))
    if isinstance(column, Column) and not column.bins:
        if is_equality:
            return _codes(schema, column, parsed)
        if column.type != "integer":
            raise InputError(
                f"the values of {column.name!r} have no order; use = or != with one or more of "
                + ", ".join(column.texts[:20])
            )
    if not is_equality and len(texts) > 1:
        raise InputError(f"{parsed.operator} takes one value, and a number has no commas")
    return list(map(_day if isinstance(column, DateColumn) else _number, texts))


def _column(schema: Schema, name: str) -> tuple[Column | DateColumn, int | None]:
    if dated := schema.date_column(name):
        return dated, None
    if (position := schema.position(name)) is not None:
        return schema.fields[position], position
    titled = [i for i, c in enumerate(schema.fields) if (c.title or "").lower() == name.lower()]
    if len(titled) == 1:
        return schema.fields[titled[0]], titled[0]
    known = [*schema.names, *(column.name for column in schema.rules.dates)]
    close = difflib.get_close_matches(name, known, 1)
    hint = f"the nearest is {close[0]!r}" if close else "`fedspn datasets` lists the columns"
    raise InputError(f"there is no column {name[:80]!r}; {hint}")


def _condition(schema: Schema, text: str) -> Condition:
    try:
        parsed = parse_condition(text)
    except ValueError as error:
        raise InputError(str(error)) from None
    try:
        column, position = _column(schema, parsed.column)
        values = _values(schema, column, parsed)
    except InputError as error:
        problem = str(error)
        if re.search(r"\s(and|or|&&?|\|\|?)\s.*[=<>]", parsed.right, re.IGNORECASE):
            problem = "give each condition on its own, and all must hold; list values with commas"
        elif parsed.operator == "=" and parsed.right.startswith(("<", ">")):
            problem += f"; if you mean a comparison, write {parsed.right[0]}="
        raise InputError(f"in the condition {text[:80]!r}: {problem}") from None
    return Condition(column, position, parsed.operator, tuple(sorted(set(values))))


@dataclass(frozen=True)
class Cohort:
    """With no conditions, it is all patients."""

    conditions: tuple[Condition, ...] = ()

    @classmethod
    def of(cls, schema: Schema, where: Iterable[str]) -> "Cohort":
        """Raises InputError for a condition that does not fit the schema."""
        texts = list(where)
        if len(texts) > MAX_CONDITIONS:
            raise InputError(f"a cohort has at most {MAX_CONDITIONS} conditions")
        return cls(tuple(_condition(schema, text) for text in texts))

    @property
    def texts(self) -> tuple[str, ...]:
        return tuple(condition.text for condition in self.conditions)

    @property
    def words(self) -> str:
        return "; ".join(condition.words for condition in self.conditions) or "all patients"

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(condition.column.name for condition in self.conditions))

    def members(self, codes: Codes, ranges: Ranges) -> Mask:
        kept = np.ones(len(codes), bool)
        for condition in self.conditions:
            kept &= condition.is_met(codes, ranges)
        return kept


def known_conditions(schema: Schema, where: Iterable[str]) -> dict[str, Condition | None]:
    """Each condition under a model's or a table's schema. None if that lacks its column."""
    found: dict[str, Condition | None] = dict.fromkeys(where)
    for text in found:
        with suppress(InputError):
            found[text] = _condition(schema, text)
    return found


def ruled_out_values(schema: Schema, where: Iterable[str]) -> set[tuple[int, int]]:
    """The position and code of each value that no patient of the cohort can have."""
    found = set[tuple[int, int]]()
    for condition in known_conditions(schema, where).values():
        if condition is None or (position := condition.position) is None:
            continue
        codes = np.full((schema.sizes[position], len(schema.fields)), MISSING, np.int16)
        codes[:, position] = np.arange(len(codes))
        found |= {(position, int(code)) for code in np.flatnonzero(condition.is_broken(codes, {}))}
    return found


def cohort_words(schema: Schema, where: Iterable[str]) -> str:
    """A cohort for people. A condition on a column that `schema` lacks is shown as it was given."""
    known = known_conditions(schema, where)
    return "; ".join(each.words if each else text for text, each in known.items()) or Cohort().words
