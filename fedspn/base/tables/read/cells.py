"""From what a cell holds to its code. What does not fit is INVALID, and every guess is named."""

import difflib
import re
from collections.abc import Iterable
from functools import cached_property, lru_cache

from fedspn.base.tables.bounds import stated_bound, undressed
from fedspn.base.tables.formats.grid import Labelled, Percent, cell_text, fold
from fedspn.base.tables.numbers import (
    ANY_NUMBER,
    LEGACY,
    LONGEST_WITHOUT_NOISE,
    Bins,
    Marks,
    Range,
    number_readings,
    range_of_bound,
    without_noise,
)
from fedspn.base.tables.read.durations import duration_in_days, in_unit, is_date
from fedspn.base.tables.read.label_meanings import INVALID as INVALID
from fedspn.base.tables.read.label_meanings import LabelMeanings, just_under, number_of_label
from fedspn.base.tables.read.label_meanings import Reading as Reading
from fedspn.base.tables.read.labels import DASHES as DASHES
from fedspn.base.tables.read.labels import USUAL_MISSING as USUAL_MISSING
from fedspn.base.tables.read.labels import code_and_label
from spn.encoding import MISSING
from spn.schema import Column, Schema

NOTE_STEP = 256
LIKELY_POINT = "likely ."
"""As a file's decimal mark: nothing in it shows which, and its kind usually has points."""
BY_SIZE = "by size"
"""As a file's decimal mark: of two readings, take the one of the size that the schema expects."""

FALSE_WORDS = ("false", "no", "n", "f", "unchecked")
TRUE_WORDS = ("true", "yes", "y", "t", "checked")
_SIGNED = re.compile(r"\(?\+|.*\+\)?$|±|trace$|pos(itive)?$", re.IGNORECASE)
_WHOLE = re.compile(r"-?(0|[1-9][0-9]*)")
_MARKED_AS_TEXT = re.compile(r"'([^'\"]+)|=\"([^'\"]+)\"")
"""How spreadsheets mark a cell as text: '042 or ="042"."""
_SPANS_BINS = "could lie in more than one bin; move the edge, or list it as missing"
_MOST_NOTES, _MOST_CACHED, _MOST_LISTED, _ALIKE = 100, 20_000, 12, 0.5


class _Spellings:
    """Looks a text up exactly, then without case, then as a number, where that is unambiguous."""

    def __init__(self, entries: Iterable[tuple[str, int]]) -> None:
        self.exact = {cell_text(text): code for text, code in entries}
        self.folded: dict[str, int] = {}
        self.numbers: dict[float, int] = {}
        for text, code in self.exact.items():
            self.folded[fold(text)] = code if self.folded.get(fold(text), code) == code else INVALID
            if LEGACY.fullmatch(text):
                same = self.numbers.get(number := float(text), code) == code
                self.numbers[number] = code if same else INVALID


_spellings = lru_cache(maxsize=32)(_Spellings)
"""A wide table's columns mostly have the same ones."""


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
    """A cache: `reader[cell]` is the cell's code, plus NOTE_STEP times its place in `notes`.

    `decimal` is the mark that the rest of the file uses, if that is known.
    """

    def __init__(self, schema: Schema, column: Column, decimal: str | None = ".") -> None:
        super().__init__()
        self.column, self.notes = column, [""]
        stated = column.decimal_char or {",": ".", ".": ","}.get(column.group_char or "")
        self._decimal, self._decimal_is_stated = stated or decimal, stated is not None
        own = column.missing_values
        self._missing = _spellings(
            tuple((t, MISSING) for t in (schema.missing_values if own is None else own))
        )
        self._own_missing = {cell_text(text) for text in own or ()}
        self._bins = Bins(column) if column.bins else None
        if column.type == "boolean":
            entries = _boolean_entries(column)
        elif column.bins:
            entries = [(text, code) for code, text in enumerate(column.texts)]
        else:
            entries = [(s, i) for i, c in enumerate(column.categories) for s in c.spellings]
        self._values = _spellings(tuple(entries))
        self._has_signs = not column.bins and any(map(_SIGNED.match, self._values.exact))
        self._is_text = column.type == "string"
        marks = self._bins.marks if self._bins else self._values.numbers
        self._snapped = Marks([*marks, *self._missing.numbers]).snapped

    @cached_property
    def _labels(self) -> LabelMeanings:
        return LabelMeanings(self.column, self.reading, self._by_label, self._missing.folded)

    def __missing__(self, cell: object) -> int:
        if len(self) > _MOST_CACHED:
            self.clear()  # measurements hardly repeat
        code, note = self.reading(cell)
        if note not in self.notes and len(self.notes) < _MOST_NOTES:
            self.notes.append(note)
        value = self[cell] = code + NOTE_STEP * (
            self.notes.index(note) if note in self.notes else 0
        )
        return value

    def read(self, cell: object) -> int:
        return self.reading(cell)[0]

    def reading(self, cell: object) -> Reading:
        if isinstance(cell, Labelled):
            return self._labels.reading(cell)
        if isinstance(cell, Percent):
            return self._percent(cell)
        text = cell_text(cell)
        if not isinstance(cell, str | bytes) and self._is_text and LEGACY.fullmatch(text):
            return self._number_as_text(text)
        if text in self._values.exact and text not in self._own_missing:
            return self._values.exact[text], ""
        if text in self._missing.exact or not text:
            return MISSING, ""
        numbers = self.numbers(cell, text)
        readings = {self.of_number(n, text) for n in numbers} or {self._of_words(cell, text)}
        if readings == {(INVALID, "")} and (quoted := _MARKED_AS_TEXT.fullmatch(text)):
            return self.reading(quoted[1] or quoted[2])
        if "\0" in text and readings == {(INVALID, "")} and "\0" not in text.strip("\0 "):
            return self.reading(text.strip("\0 "))  # padding, as text files lose it
        code, note = readings.pop() if len(readings) == 1 else (INVALID, "")
        if self._bins and len(numbers) == 1 and code >= 0 and len(text) > 4 and text[-4] in ".,":
            guessed = self._decimal == LIKELY_POINT or ("," in text and self._decimal != ",")
            if (
                guessed
                and not self._decimal_is_stated
                and len(set(number_readings(text).values())) > 1
            ):
                kind = "decimal mark" if min(numbers) < 1000 else "thousands separator"
                note = f"had their {text[-4]!r} read as a {kind}"
        return code, note

    def numbers(self, cell: object, text: str) -> set[float]:
        """More than one if a mark could group thousands or start the decimals."""
        if LEGACY.fullmatch(text) and (self._decimal == "." or not isinstance(cell, str)):
            return {float(text)} - {float("inf"), float("-inf")}
        if (group := self.column.group_char) and group not in ".,":
            text = text.replace(group, "")
        readings, mark = number_readings(text), self._decimal and self._decimal[-1]
        if self._decimal == BY_SIZE and len(both := set(readings.values())) > 1:
            return {n for n in both if self._bins and self._bins.is_near(n)} or both
        if mark not in readings:
            return set(readings.values())
        if self._decimal_is_stated or (self._decimal == mark and mark in text):
            return {readings[mark]}
        near = {number for number in readings.values() if self._bins and self._bins.is_near(number)}
        return {readings[mark]} | (set() if readings[mark] in near else near)

    def of_number(self, number: float, text: str) -> Reading:
        if self._is_text:  # 042 is not 42, and 1.10 is not 1.1
            whole = re.fullmatch(r"(-?(0|[1-9][0-9]*))[.,]0", text)
            code = self._values.exact.get(whole[1]) if whole else None
            if code is not None and all(_WHOLE.fullmatch(c.value) for c in self.column.categories):
                return code, "had a trailing .0 dropped"
            return MISSING if whole and whole[1] in self._missing.exact else INVALID, ""
        number = self._snapped(number)
        if number in self._missing.numbers and (
            self.column.missing_values or number not in self._values.numbers
        ):
            return MISSING, ""
        code = self._bins.code(number) if self._bins else self._values.numbers.get(number)
        return INVALID if code is None else code, ""

    def _number_as_text(self, text: str) -> Reading:
        """A spreadsheet has made a number of it, and may have lost its zeros."""
        number = self._snapped(float(text))
        plain = (text if number == float(text) else repr(number)).removesuffix(".0")
        if plain in self._own_missing or (
            number in self._missing.numbers and number not in self._values.numbers
        ):
            return MISSING, ""
        code = self._values.numbers.get(number, INVALID)
        if code == INVALID or self._values.exact.get(plain, self._values.exact.get(text)) == code:
            return code, ""
        return INVALID, ""

    def _of_words(self, cell: object, text: str) -> Reading:
        folded = fold(text)
        if (code := self._values.folded.get(folded)) is not None:
            is_guess = self._is_text and code >= 0
            return code, "matched a value in another letter case" if is_guess else ""
        if folded in self._missing.folded:
            return MISSING, ""
        if self._bins and (reading := self._of_decorated(text)):
            return reading
        if self._bins and (length := self._duration(cell, text)) is not None:
            in_bin = self._bins.code(self._snapped(length))
            note = f"are time differences, and were read in {self.column.unit}"
            return (INVALID, "") if in_bin is None else (in_bin, note)
        ambiguous = (folded in DASHES and self._has_signs) or (
            text == "None" and (self._is_text or self.column.type == "boolean")
        )
        if not ambiguous and (folded in USUAL_MISSING or text == "None"):
            return MISSING, f"held {text!r}, which was taken as missing"
        return self._of_code_and_label(text)

    def _of_code_and_label(self, text: str) -> Reading:
        """As in a file with value labels, the label says what the code means."""
        both = None if self._bins else code_and_label(text)
        if not both or (place := self._by_label(both[1])) is None or place == INVALID:
            return INVALID, ""
        if self._values.numbers.get(float(both[0]), place) != place:
            return place, "were read by their labels, as the codes differ"
        return place, "hold a code and a label, and were read by the label"

    def _duration(self, cell: object, text: str) -> float | None:
        """A time difference in the column's unit, if the cell is one and the unit is of time."""
        days = duration_in_days(cell, text)
        return None if days is None else in_unit(days, self.column.unit)

    def _of_decorated(self, text: str) -> Reading | None:
        assert self._bins
        sign, rest = stated_bound(text)
        rest = rest if self.column.bare_number else undressed(rest) or rest
        if rest == text or not (numbers := self.numbers(rest, rest)):
            return None
        if not sign:
            codes = {self.of_number(number, rest)[0] for number in numbers}
            return codes.pop() if len(codes) == 1 else INVALID, ""
        (code, *others) = {self._bins.code_of_bound(sign, self._snapped(n)) for n in numbers}
        if others or code is None:
            return INVALID, ""
        return code, "gave only a bound, such as <5, which lies within one bin"

    def in_schema_unit(self, number: float) -> float:
        return number

    def stated_range(self, cell: object) -> Range:
        """What a valid cell of a column with bins says of its number, beyond naming a bin."""
        if isinstance(cell, Labelled):
            return self._range_of_labelled(cell)
        if isinstance(cell, Percent):
            shown = float(str(cell)[:-1])
            return self.stated_range(cell.fraction if self._holds_fractions else shown)
        sign, text = "", cell_text(cell).strip("\0 ")
        if not (numbers := self.numbers(cell, text)):
            if quoted := _MARKED_AS_TEXT.fullmatch(text):
                return self.stated_range(quoted[1] or quoted[2])
            if fold(text) in self._values.folded and not stated_bound(text)[0]:
                return ANY_NUMBER
            sign, text = stated_bound(text)
            text = text if self.column.bare_number else undressed(text) or text
            numbers = self.numbers(text, text)
        if not numbers:
            length = self._duration(cell, cell_text(cell))
            return ANY_NUMBER if length is None else (length, length)
        plain = numbers if len(text) <= LONGEST_WITHOUT_NOISE else map(without_noise, numbers)
        meant = [self._snapped(self.in_schema_unit(number)) for number in plain]
        if not sign and len(meant) == 1:
            return meant[0], meant[0]
        return range_of_bound(sign, min(meant))[0], range_of_bound(sign, max(meant))[1]

    def _range_of_labelled(self, cell: Labelled) -> Range:
        match number_of_label(cell):
            case (low, high):
                top = just_under(high) if high.startswith("<") else float(high)
                return self.stated_range(float(low))[0], self.stated_range(top)[1]
            case (only,):
                return self.stated_range(float(only) if LEGACY.fullmatch(only) else only)
        names_a_bin = self._by_label(cell.labels.get(cell.code, "")) is not None
        return ANY_NUMBER if names_a_bin else self.stated_range(cell.code)

    @property
    def _holds_fractions(self) -> bool:
        return self.column.bare_number and max(self.column.bins) <= 1

    def _percent(self, cell: Percent) -> Reading:
        if not self._bins:
            named = str(cell) in self._values.exact
            return self.reading(str(cell) if named else cell.fraction)
        if self._holds_fractions:
            return self.read(cell.fraction), "are shown as per cent, and were read as fractions"
        return self.read(float(str(cell)[:-1])), "are shown as per cent, and were read as shown"

    def _by_label(self, label: str) -> int | None:
        return self._values.exact.get(label, self._values.folded.get(fold(label)))

    def is_outside_limits(self, cell: object) -> bool:
        """For an INVALID cell: whether it is a number, which only the constraints forbid."""
        return isinstance(cell, Percent) or len(self.numbers(cell, cell_text(cell))) == 1

    def explain(self, cell: object) -> str:
        """Why a cell is INVALID. The text quotes the cell, so it must stay where the file is."""
        text = cell_text(cell)
        label = cell.labels.get(cell.code) if isinstance(cell, Labelled) else None
        shown = f"{text[:60]!r} ({label})" if label else repr(text[:60])
        numbers = self.numbers(cell, text)
        if len(numbers) > 1:
            low, high = sorted(numbers)
            return (
                f"{shown} could be {low:g} or {high:g}; save the file without thousands "
                "separators, or give the column a decimalChar"
            )
        if self._bins and isinstance(cell, Labelled) and (stated := number_of_label(cell)):
            if len(stated) > 1 or not LEGACY.fullmatch(stated[0]):
                return f"{shown} {_SPANS_BINS}"
        elif label and self.read(text) >= 0 and not self._bins:
            return (
                f"{shown} has a label that names no value, and the file's other labels show that "
                "its codes are not the schema's; add the label as an alias"
            )
        if text == "None" or text in DASHES:
            return (
                f"{shown} could be a result or a missing value; make it an alias, or list it in "
                "missingValues"
            )
        if self._bins:
            sign, rest = stated_bound(text)
            if numbers or isinstance(cell, Percent) or self._duration(cell, text) is not None:
                return f"{shown} is outside the allowed range"
            if duration_in_days(cell, text) is not None:
                return (
                    f"{shown} is a time difference, and not a number; to read such durations, "
                    "give the column the unit of its bins, such as `unit: days`"
                )
            if is_date(cell, text):
                return (
                    f"{shown} is not a number but a date; a time must be a duration, such as days"
                )
            if sign and number_readings(rest):
                return f"{shown} {_SPANS_BINS}"
            hint = "; if it only has a unit, set bareNumber: false" if undressed(rest) else ""
            return f"{shown} is not a number{hint}"
        return f"{shown} is not in the schema; {self._nearest(text, numbers)}"

    def _shown(self, code: int) -> str:
        label = self.column.categories[code].label if self.column.categories else None
        return repr(self.column.texts[code]) + (f" ({label})" if label else "")

    def _nearest(self, text: str, numbers: set[float]) -> str:
        if self.column.type == "boolean" and not numbers:
            return "it is a boolean, so list any other word in trueValues or falseValues"
        known = {fold(spelling): code for spelling, code in self._values.exact.items()}
        is_short = len(self.column.texts) <= _MOST_LISTED and not (numbers and self._values.numbers)
        alike = difflib.get_close_matches(fold(text[:60]), known, 1, _ALIKE if is_short else 0)
        if not alike:  # by its letters, `female` is nearer to M than to F
            return f"its values are {', '.join(map(self._shown, range(len(self.column.texts))))}"
        nearest = known[alike[0]]
        if numbers and self._values.numbers:
            closest = min(self._values.numbers, key=lambda key: abs(key - min(numbers)))
            nearest = (
                self._values.numbers[closest] if self._values.numbers[closest] >= 0 else nearest
            )
        value = self._shown(nearest)
        if self._is_text and numbers & self._values.numbers.keys():
            return f"the nearest value is {value}, and a code's zeros count"
        return f"the nearest value is {value}"
