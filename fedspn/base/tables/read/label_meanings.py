"""What the labelled codes of one column stand for. A file's label wins over its code.

The answer depends on the schema and on the file's labels, which count as its header.
"""

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass

from fedspn.base.tables.bounds import stated_bound, undressed
from fedspn.base.tables.formats.grid import Labelled, cell_text, fold
from fedspn.base.tables.numbers import LEGACY
from fedspn.base.tables.read.labels import (
    LabelMatcher,
    grade_in,
    is_usual_missing_code,
    means_missing,
    without_code,
)
from spn.encoding import MISSING
from spn.schema import Column

INVALID = -2
Reading = tuple[int, str]
"""The code, and what was guessed, in words that follow a count of cells."""
_SPAN = re.compile(
    r"(-?[0-9]+(?:\.[0-9]+)?) ?(?:-|\N{EN DASH}|to) ?(<?) ?([0-9]+(?:\.[0-9]+)?)[^0-9]*"
)
_DENIAL = re.compile(r"(no|not|non|none|never|absent|nein|nee)\b")
_ALIVE, _DEATH = re.compile(r"alive|living|surviv"), re.compile(r"dea(d|th)|died|mortal|deceased")
_WITH_UNIT = re.compile(r"-?[0-9.,]*[0-9] ?([a-z%°µ]\S*|[A-Z]\S{0,2}|\S*/\S*)?")
"""`99 years`, but not `99. Other` or `997 Equipment failure`."""
_LARGEST_SCORE = 10
_COULD_BE_ZERO = re.compile(r"(not (given|taken|done|performed)|no (response|record))\b")
"""For a dose or a count, 0 with such a label is the true number."""


@dataclass(frozen=True)
class _LabelSet:
    labels: Mapping[object, str]
    """Kept, so that no other set gets its id."""
    places: dict[object, int]
    """By the file's code: the value that its label names."""
    codes_differ: bool
    """Whether the file gives its codes other meanings than the schema does."""


def number_of_label(cell: Labelled) -> tuple[str, ...]:
    """What a label says of a number: the number, a bound, the two ends of a span, or nothing."""
    label = cell_text(cell.labels.get(cell.code))
    for text in (label, without_code(label, cell.code)):
        if LEGACY.fullmatch(text):
            return (text,)
        if span := _SPAN.fullmatch(text):
            return span[1], span[2] + span[3]
        sign, rest = stated_bound(text)
        if sign and (number := undressed(rest)):
            return (sign + number,)
    return ()


class LabelMeanings:
    """`read` reads an ordinary cell. `spelled` finds a value by its text, and `missing` holds the
    schema's missing values, folded.
    """

    def __init__(
        self,
        column: Column,
        read: Callable[[object], Reading],
        spelled: Callable[[str], int | None],
        missing: Collection[str],
    ) -> None:
        self._column, self._read, self._spelled, self._missing = column, read, spelled, missing
        self._matcher, self._sets = LabelMatcher(column, spelled), dict[int, _LabelSet]()

    def _label_set(self, labels: Mapping[object, str]) -> _LabelSet:
        if id(labels) not in self._sets:
            places = self._matcher.places(labels)
            by_code = {code: self._read(code)[0] for code in labels}
            moved = {place for code, place in places.items() if by_code[code] != place}
            differ = any(
                own >= 0 and (places[code] != own if code in places else own in moved)
                for code, own in by_code.items()
            )
            self._sets[id(labels)] = _LabelSet(labels, places, differ)
        return self._sets[id(labels)]

    def _as_missing(self, cell: Labelled, label: str) -> Reading | None:
        if cell.declared_missing:
            return MISSING, "are declared missing in the file"
        words = without_code(label, cell.code)
        if label and (means_missing(words) or fold(words) in self._missing):
            return (
                MISSING,
                f"hold {cell}, which the file labels {label!r}, and were taken as missing",
            )
        return None

    def reading(self, cell: Labelled) -> Reading:
        label = cell_text(cell.labels.get(cell.code))
        return (self._of_number if self._column.bins else self._of_category)(cell, label)

    def _of_category(self, cell: Labelled, label: str) -> Reading:
        (code, note), known = self._read(cell.code), self._label_set(cell.labels)
        if (place := known.places.get(cell.code)) is not None:
            if known.codes_differ:
                return place, "were read by their labels, as the codes differ"
            is_plain = code == place or self._spelled(label) == place
            return place, "" if is_plain else f"are labelled {label!r}, and were matched by that"
        if known.codes_differ and code != MISSING:
            code = INVALID
        if code < 0:
            return self._as_missing(cell, label) or (code, note if code == MISSING else "")
        words = fold(without_code(label, cell.code))
        if self._column.type == "boolean":
            is_alive = _ALIVE.match(words) and _DEATH.search(fold(self._column.name))
            ours = "true" if code and (_DENIAL.match(words) or is_alive) else None
            if code and label:
                note = f"are labelled {label!r}, and were read as true"
        else:
            ours = self._column.categories[code].label
            if means_missing(words):
                note = f"are labelled {label!r}, but the schema lists {cell} as a value"
            elif not ours and self._is_other_grade(cell, label):
                note = (
                    f"hold {cell}, which the file labels {label!r}, and were read as {cell}; if "
                    "the schema's values are the labels' numbers, add the labels as aliases"
                )
        if label and ours:
            note = (
                f"hold {cell}, which the file labels {label!r} and the schema {ours!r}, and were "
                "read by that code; if the two mean the same, add an alias, and otherwise a mapping"
            )
        return code, note

    @staticmethod
    def _is_other_grade(cell: Labelled, label: str) -> bool:
        """Whether the label numbers its value otherwise than the code does: 1 is `Stage 0`."""
        grade = grade_in(without_code(label, cell.code))
        return grade is not None and isinstance(cell.code, int | float) and grade != cell.code

    def _is_out_of_scale(self, cell: Labelled) -> bool:
        """Whether a labelled number is one that people use for a missing value."""
        code = cell.code
        negative = isinstance(code, int | float) and code < 0 < self._column.bins[0]
        return is_usual_missing_code(code) or (negative and 1 not in cell.labels)

    def _of_number(self, cell: Labelled, label: str) -> Reading:
        code, note = self._read(cell.code)
        if not cell.declared_missing and (stated := number_of_label(cell)):
            if code == MISSING:
                return code, note
            first, *others = {self._of_end(stated, end) for end in stated}
            return (INVALID, "") if others or first < 0 else (first, "were read by their labels")
        if (place := self._spelled(label)) is not None:
            return place, ""
        zero = cell.code == 0 and _COULD_BE_ZERO.match(fold(without_code(label, 0)))
        if (missing := self._as_missing(cell, label)) and (cell.declared_missing or not zero):
            return missing
        is_measure = undressed(label) == str(cell) and (
            _WITH_UNIT.fullmatch(label) or not self._is_out_of_scale(cell)
        )
        if not label or code == MISSING or is_measure:
            return code, note
        if self._is_out_of_scale(cell):
            return (
                MISSING,
                f"hold {cell}, which the file labels {label!r}, and were taken as missing",
            )
        if code == INVALID:
            return code, ""
        is_score = isinstance(cell.code, int) and abs(cell.code) <= _LARGEST_SCORE
        if is_score and not zero and not without_code(label, cell.code)[0].isdigit():
            return code, f"hold {cell}, labelled {label!r}, and were read as that number"
        return code, (
            f"hold {cell}, which the file labels {label!r}, and were read as that number; if it is "
            "no measurement, list it in missingValues"
        )

    def _of_end(self, stated: tuple[str, ...], end: str) -> int:
        if len(stated) == 2 and end.startswith("<"):  # as in 40-<50
            return self._read(just_under(end))[0]
        return self._read(float(end) if LEGACY.fullmatch(end) else end)[0]


def just_under(end: str) -> float:
    """For the open end of a span, such as `<50`: a number under it by more than any noise."""
    number = float(end[1:])
    return number - 1e-6 * (abs(number) or 1)
