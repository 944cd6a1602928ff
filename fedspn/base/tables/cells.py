"""From what a cell holds to its code. Nothing is guessed: what does not fit is INVALID."""

import difflib
import math
import re
import unicodedata
from bisect import bisect_right
from collections.abc import Iterable

from spn.encoding import MISSING
from spn.schema import Column, Schema

INVALID = -2

USUAL_MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "\\n", "missing", "unknown"}
    | {"?", ".", "-", "--", "\N{EN DASH}", "\N{EM DASH}"}
)
FALSE_WORDS, TRUE_WORDS = ("false", "no", "n", "f"), ("true", "yes", "y", "t")

_PLAIN = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9][0-9]{{0,2}}([{group}' ][0-9]{{3}})+(\{mark}[0-9]+)?")
    for mark, group in (".,", ",.")
}


def cell_text(cell: object) -> str:
    """Trimmed text for a cell of any type."""
    if cell is None or (isinstance(cell, float) and math.isnan(cell)):
        return ""
    text = cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)
    if text.isascii():
        return text.strip()
    return unicodedata.normalize("NFC", text.replace("\u200b", "").replace("\ufeff", "")).strip()


def fold(text: str) -> str:
    return " ".join(text.casefold().split())


def number_readings(text: str) -> dict[str, float]:
    """What the text means if the decimal mark is a point, and if it is a comma."""
    text = " ".join(text.replace("\N{MINUS SIGN}", "-").split())
    readings = {}
    for mark, other in (".,", ",."):
        digits = re.sub(rf"[{other}' ]", "", text) if _GROUPED[mark].fullmatch(text) else text
        if other not in digits and _PLAIN.fullmatch(digits := digits.replace(mark, ".")):
            readings[mark] = float(digits)
    return {mark: number for mark, number in readings.items() if math.isfinite(number)}


class _Spellings:
    """Looks a text up exactly, then without case, then as a number, where that is unambiguous."""

    def __init__(self, entries: Iterable[tuple[str, int]]) -> None:
        self.exact = {cell_text(text): code for text, code in entries}
        self.loose: dict[str | float, int] = {}
        for text, code in self.exact.items():
            numbers: list[str | float] = [float(text)] if _PLAIN.fullmatch(text) else []
            for key in [fold(text), *numbers]:
                self.loose[key] = code if self.loose.get(key, code) == code else INVALID

    def find(self, text: str, number: float | None) -> int | None:
        code = self.exact.get(text, self.loose.get(fold(text)))
        return self.loose.get(number) if code is None and number is not None else code


def _boolean_entries(column: Column) -> list[tuple[str, int]]:
    sides = (column.false_values, column.true_values)
    declared = {text: code for code, side in enumerate(sides) for text in side or ()}
    usual = {word: code for code, words in enumerate((FALSE_WORDS, TRUE_WORDS)) for word in words}
    if any(usual.get(fold(text), code) != code for text, code in declared.items()):
        usual = {"false": 0, "true": 1}  # the schema gives yes and no its own meaning
    usual |= {str(code): code for code, side in enumerate(sides) if side is None}
    taken = set(map(fold, declared))
    return [*((w, code) for w, code in usual.items() if w not in taken), *declared.items()]


class CellReader(dict[object, int]):
    """A cache: `reader[cell]` is a code, MISSING or INVALID.

    `decimal` is the mark that the rest of the file uses, if that is known.
    """

    def __init__(self, schema: Schema, column: Column, decimal: str | None = ".") -> None:
        super().__init__()
        self.column = column
        stated = column.decimal_char or {",": ".", ".": ","}.get(column.group_char or "")
        self._decimal, self._decimal_is_stated = stated or decimal, stated is not None
        own = column.missing_values
        self._missing = _Spellings(
            (t, MISSING) for t in (schema.missing_values if own is None else own)
        )
        self._own_missing = {cell_text(text) for text in own or ()}
        if column.type == "boolean":
            entries = _boolean_entries(column)
        elif column.bins:
            entries = [(text, code) for code, text in enumerate(column.texts)]
        else:
            entries = [(s, i) for i, c in enumerate(column.categories) for s in c.spellings]
        self._values = _Spellings(entries)

    def __missing__(self, cell: object) -> int:
        if len(self) > 5000:
            self.clear()  # measurements hardly repeat
        code = self[cell] = self.read(cell)
        return code

    def _numbers(self, cell: object, text: str) -> set[float]:
        """More than one if a mark could group thousands or start the decimals."""
        if _PLAIN.fullmatch(text) and (self._decimal == "." or not isinstance(cell, str)):
            return {float(text)}
        readings = number_readings(text)
        if self._decimal in readings and (self._decimal_is_stated or self._decimal in text):
            return {readings[self._decimal or "."]}
        return set(readings.values())

    def read(self, cell: object) -> int:
        """Past the cache, to which True and 1 are one key although a schema may tell them apart."""
        text = cell_text(cell)
        if text in self._values.exact and text not in self._own_missing:
            return self._values.exact[text]
        numbers: set[float | None] = {*self._numbers(cell, text)} or {None}
        codes = {self._code(text, number) for number in numbers}
        if codes == {INVALID} and (quoted := re.fullmatch(r"'(.+)|=\"(.+)\"", text)):
            return self.read(quoted[1] or quoted[2])  # how spreadsheets mark a cell as text
        return codes.pop() if len(codes) == 1 else INVALID

    def _code(self, text: str, number: float | None) -> int:
        if text in self._missing.exact or number in self._missing.loose:
            return MISSING
        if (code := self._values.find(text, number)) is not None:
            return code
        if number is not None and self.column.bins:
            limits = self.column.constraints
            low, high = (limits.minimum, limits.maximum) if limits else (None, None)
            outside = (low is not None and number < low) or (high is not None and number > high)
            return INVALID if outside else bisect_right(self.column.bins, number)
        folded = fold(text)
        usual = folded in USUAL_MISSING or folded in self._missing.loose or text == "None"
        return MISSING if usual else INVALID

    def explain(self, cell: object) -> str:
        """Why a cell is INVALID. The text quotes the cell, so it must stay where the file is."""
        text = cell_text(cell)
        shown, numbers = repr(text[:60]), self._numbers(cell, text)
        if len(numbers) > 1:
            low, high = sorted(numbers)
            return (
                f"{shown} could be {low:g} or {high:g}; save the file without thousands "
                "separators, or give the column a decimalChar"
            )
        if self.column.bins:
            return f"{shown} is " + ("outside the allowed range" if numbers else "not a number")
        known = {fold(spelling): code for spelling, code in self._values.exact.items()}
        nearest = known[difflib.get_close_matches(fold(text[:60]), known, 1, 0)[0]]
        if numbers and (coded := [k for k in self._values.loose if isinstance(k, float)]):
            closest = min(coded, key=lambda key: abs(key - min(numbers)))
            nearest = max(0, self._values.loose[closest])
        label = self.column.categories[nearest].label if self.column.categories else None
        value = repr(self.column.texts[nearest]) + (f" ({label})" if label else "")
        return f"{shown} is not in the schema; the nearest value is {value}"
