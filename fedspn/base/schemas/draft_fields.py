"""One column of a draft, from its cells. A value is listed only if several patients have it."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from fedspn.base.schemas.draft_bins import rounded_edges, tidy
from fedspn.base.schemas.draft_dates import counts_days, holds_dates
from fedspn.base.schemas.draft_flags import flag_field, yes_or_no_field
from fedspn.base.schemas.draft_labels import (
    are_made_from_data,
    labelled_as_missing,
    labelled_codes,
    labelled_field,
    labels_of,
)
from fedspn.base.schemas.draft_limits import proposed_limits
from fedspn.base.schemas.draft_missing import missing_codes, public_codes
from fedspn.base.schemas.identifier_detection import look_personal
from fedspn.base.schemas.natural_order import sorted_values
from fedspn.base.tables.bounds import stated_bound
from fedspn.base.tables.formats.grid import Labelled, cell_text, fold
from fedspn.base.tables.numbers import number_readings
from fedspn.base.tables.read.cells import FALSE_WORDS, TRUE_WORDS
from fedspn.base.tables.read.durations import duration_in_days
from fedspn.base.tables.read.labels import (
    DASHES,
    USUAL_MISSING,
    is_usual_missing_code,
    means_missing,
)
from spn.schema import number_text

Field = dict[str, Any]
RARE = 5
_MOST_CATEGORIES, _MOST_INTEGER_CODES = 30, 8
_BOOLEAN_WORDS = {*TRUE_WORDS, *FALSE_WORDS}
_UNLISTED = "{} rare values are not listed; `fedspn data check` shows them, to add or alias"
_SIGNED = re.compile(r"\(?\+.*|[0-9]\+|±")


def _listed(numbers: Iterable[float]) -> str:
    return ", ".join(map(number_text, sorted(numbers)))


@dataclass
class FieldDraft:
    """`patients` has an id for each cell, so that one patient's many visits count once.

    `notes` stay at the site. Without `blank_may_mean_no`, as in REDCap, a blank is unanswered.
    """

    heading: str
    cells: Sequence[object]
    patients: Sequence[Hashable]
    decimal: str
    blank_may_mean_no: bool = True
    title: str = ""
    notes: list[str] = field(default_factory=list)

    def _left_out(self, why: str) -> Field | None:
        self.notes = [f"left out, as {why}"]
        return None

    def _is_common(self, texts: Iterable[str]) -> bool:
        """Whether enough patients have one of the texts for a draft to show it."""
        patients = set[Hashable]()
        for text in texts:
            patients |= self._owners.get(text, set())
            if len(patients) >= RARE:
                return True
        return False

    def _are_common(self, numbers: Collection[float]) -> bool:
        return self._is_common(text for n in numbers for text in self._spellings.get(n, ()))

    def field(self) -> Field | None:
        self._missing: list[str] = []
        if not (drafted := self._field()):
            return None
        blanks = sum(not cell_text(cell) for cell in self.cells)
        drafted, note = flag_field(
            drafted, self._values, blanks, blank_may_mean_no=self.blank_may_mean_no
        )
        if note:
            self.notes.append(note)
        if self._missing:
            self.notes.insert(0, f"{', '.join(self._missing)} is listed as missing; check that")
            blank = [] if "" in drafted.get("falseValues", ()) else [""]
            drafted["missingValues"] = [*blank, *self._missing]
        return drafted

    def _field(self) -> Field | None:
        labels = labels_of(self.cells)
        texts = self._known_texts(labels)
        if not texts:
            return self._left_out("it is empty here")
        if holds_dates(texts):
            return self._left_out("it holds dates")
        labels = {code: label for code, label in labels.items() if code not in self._no_values}
        if 2 * len(labels.keys() & set(texts)) > len(set(texts)):
            return self._labelled(labels, texts)
        if durations := self._durations(set(texts)):
            return durations
        words = {text for text in set(texts) if self._numbers[text] is None}
        if len(words) < len(set(texts)):
            texts = self._without_mixed_codes(texts, words)
        figures = [text for text in texts if text not in words]
        if self._signed or len(figures) < 0.9 * len(texts) or self._are_codes(Counter(figures)):
            return self._textual(texts)
        if len(figures) < len(texts):
            self.notes.append(
                "has cells that are not numbers; correct them, or list them as missing"
            )
        plain = [float(self._numbers[text] or 0) for text in figures if text not in labels]
        if plain and (codes := labelled_codes(labels, plain)):
            self._missing += (code for code in labels if code in codes)
            figures = self._without(figures, codes)
        return self._numeric(self._without_codes(figures, labels))

    def _known_texts(self, labels: dict[str, str]) -> list[str]:
        """The cells that hold a value, as far as the file and the usual spellings show."""
        texts = list(map(cell_text, self.cells))
        declared = {str(c) for c in self.cells if isinstance(c, Labelled) and c.declared_missing}
        self._no_values = declared | labelled_as_missing(labels)
        self._missing += (c for c in labels if c in self._no_values and self._number(c) is not None)
        counts = Counter(text for text in texts if text and text not in self._no_values)
        self._signed = any(_SIGNED.fullmatch(text) and not number_readings(text) for text in counts)
        for text, count in list(counts.items()):
            if fold(text) in USUAL_MISSING and not (self._signed and text in DASHES):
                self.notes.append(
                    f"{text!r} is taken as missing ({count:,} cells); if it is a value, list it"
                )
                del counts[text]
        self._owners = defaultdict[str, set[Hashable]](set)
        for text, patient in zip(texts, self.patients, strict=True):
            if text in counts and len(self._owners[text]) < RARE:
                self._owners[text].add(patient)
        self._numbers = {text: self._number(text) for text in counts}
        self._spellings = defaultdict[float | None, list[str]](list)
        for text, number in self._numbers.items():
            self._spellings[number].append(text)
        self._values = set(counts)
        return [text for text in texts if text in counts]

    def _without(self, texts: list[str], codes: Collection[str]) -> list[str]:
        self._values.difference_update(codes)
        return [text for text in texts if text in self._values]

    def _without_mixed_codes(self, texts: list[str], words: set[str]) -> list[str]:
        """Sets aside `not done` among numbers, and -99 among words."""
        figures = set(texts) - words
        if all(map(means_missing, words)):
            codes = words
        elif all(map(is_usual_missing_code, figures)) and not any(map(str.isdigit, "".join(words))):
            codes = figures
        else:
            return texts
        self._missing += sorted(code for code in codes if self._is_common([code]))
        if not all(self._is_common([code]) for code in codes):
            self.notes.append("it has rare missing codes; `fedspn data check` shows them, to list")
        return self._without(texts, codes)

    def _without_codes(self, texts: list[str], labels: dict[str, str]) -> list[str]:
        """Sets aside the unlabelled numbers that mean missing. All `texts` are numbers."""
        numbers = [float(self._numbers[text] or 0) for text in texts]
        codes = missing_codes(numbers)
        meant = {self._numbers.get(code) for code in labels}
        if doubtful := codes.doubtful - meant:
            self.notes.append(f"check whether {_listed(doubtful)} means missing")
        if not (found := codes.found - meant):
            return texts
        listed = public_codes(found, set(numbers) - found, self._are_common) - meant
        self._missing += (t for t in map(number_text, sorted(listed)) if t not in self._missing)
        if rare := found - listed:
            self.notes.append(
                f"{_listed(rare)} may mean missing, but is too rare for a draft to show; if it "
                "does, add it to missingValues"
            )
        return self._without(texts, [text for code in found for text in self._spellings[code]])

    def _durations(self, known: set[str]) -> Field | None:
        """A column of time differences, in days. None for any other, and for a few labels."""
        days = []
        for cell in self.cells:
            if (text := cell_text(cell)) in known:
                if (length := duration_in_days(cell, text)) is None:
                    return None
                days.append(length)
        if len(known) <= _MOST_CATEGORIES:
            return None
        return {"type": "number", "unit": "days", "bins": tidy(rounded_edges(days))}

    def _number(self, text: str) -> float | None:
        readings = number_readings(stated_bound(text.removesuffix("%"))[1])
        number = readings.get(self.decimal, min(readings.values(), default=None))
        return number if number is None or number == 0 or 1e-30 < abs(number) < 1e30 else None

    def _are_codes(self, counts: Counter[str]) -> bool:
        """Whether zeros tell its values apart, as in 042 and 0042, or 1.1 and 1.10."""
        padded = [text for text in counts if re.match(r"0[0-9]", text)]
        fractions = Counter(
            self._number(t) for t in counts if re.fullmatch(r"[0-9]+\.[0-9]*[1-9]0*", t)
        )
        has_equal_numbers = max(fractions.values(), default=0) > 1
        if len(counts) <= _MOST_CATEGORIES and (padded or has_equal_numbers):
            return True
        return len({len(text) for text in padded}) > 1

    def _labelled(self, labels: dict[str, str], texts: list[str]) -> Field | None:
        if len(labels) > 8 * _MOST_CATEGORIES or look_personal(list(labels.values())):
            return self._left_out("its labels look like names or identifiers")
        if all(self._numbers[text] is not None for text in set(texts)):
            texts = self._without_codes(texts, labels)
        seen = set(texts)
        codes = [code for code in labels if code in seen or not code.isalpha()]
        common = {text for text in seen if self._is_common([text])}
        everyone = {*seen, *self._no_values}
        if (
            len(codes) > _MOST_INTEGER_CODES  # a label for each patient is a list of them
            or not common
            or are_made_from_data(labels_of(self.cells), everyone)
        ):
            codes = [code for code in codes if code in common]
        codes += sorted(common - labels.keys())
        if not codes:
            return self._left_out(f"no value occurs for {RARE} patients")
        if rare := len(seen - set(codes)):
            self.notes.append(_UNLISTED.format(rare))
        if (seen - common) & set(codes):
            self.notes.append(
                "its labels are listed as the file declares them, rare values' too; remove any "
                "that was written for one patient"
            )
        return labelled_field(codes, labels)

    def _numeric(self, texts: list[str]) -> Field | None:
        numbers = [float(self._numbers[text] or 0) for text in texts]
        distinct, whole = set(numbers), all(number.is_integer() for number in numbers)
        if counts_days(self.heading, self.title, numbers):
            return self._left_out("its name and its numbers suggest dates")
        if whole and len(numbers) >= 10 and len(distinct) >= 0.9 * len(numbers):
            counting = np.mean(np.diff(numbers) == 1) > 0.7
            if counting or (
                len(distinct) == len(numbers)
                and (len(numbers) > 100 or (min(numbers) > 9999 and any(n % 100 for n in numbers)))
            ):
                return self._left_out("it looks like an identifier")
        bounds = {text: sign for text in set(texts) if (sign := stated_bound(text)[0])}
        dressed = any(text.endswith("%") for text in texts)
        if not bounds and not dressed:
            if distinct == {0}:
                return self._left_out(
                    "it is 0 throughout, which may mean no or not measured; add it by hand"
                )
            if distinct <= {0, 1}:
                return {"type": "boolean"}
        if len(texts) < RARE or len(set().union(*(self._owners[t] for t in set(texts)))) == 1:
            return self._left_out(f"fewer than {RARE} patients have a value")
        few = len(distinct) <= min(_MOST_INTEGER_CODES, len(numbers) / 2)
        if whole and few and not bounds and not dressed:
            if max(distinct) > 9999 and any(number % 100 for number in distinct):
                return self._left_out("its few long numbers may be identifiers")
            if common := sorted(int(n) for n in distinct if self._are_common([n])):
                return self._whole_numbers(common, distinct.difference(common))
        drafted: Field = {"type": "number", "bins": self._edges(numbers, bounds)}
        if dressed:
            drafted["bareNumber"] = False
        limits, note = proposed_limits(numbers)
        if note:
            self.notes.append(note)
        return drafted | {"constraints": limits} if limits else drafted

    def _whole_numbers(self, common: list[int], rare: set[float]) -> Field:
        """With rare ones it has bins, so that the table fits a draft that does not show them."""
        distinct = {*common, *rare}
        odd_nine = 9 in distinct and 6 not in distinct
        if odd_nine:
            self.notes.append("check whether 9 means missing")
        if not rare or (odd_nine and rare <= {7, 8, 9}):
            advice = "add labels, and codes that other sites may use"
            self.notes.append(_UNLISTED.format(len(rare)) if rare else advice)
            return {"type": "integer", "categories": common}
        self.notes.append(
            f"{len(rare)} rare values, which fewer than {RARE} patients have, are not listed, so "
            "it has bins; if its numbers are codes, list them as categories"
        )
        lone = common[0] + 0.5 if max(rare) > common[0] else common[0]
        gaps = [low + 1 for low, high in pairwise(common) if high - low == 2]  # used or not
        return {"type": "number", "bins": sorted([*common[1:], *gaps]) or [lone]}

    def _edges(self, numbers: list[float], bounds: dict[str, str]) -> list[float]:
        """`bounds` gives the sign of each text that has one."""
        self.notes.append("move the bin edges to clinically meaningful ones")
        others = [number for number in numbers if number]
        if 0 < len(others) < len(numbers) and min(others) > np.median(others) / 4:
            self.notes.append("0 lies apart from the other values; check whether it means missing")
        edges, low, high, public = rounded_edges(numbers), -math.inf, math.inf, set()
        for text, sign in bounds.items():
            limit = float(self._numbers[text] or 0) * (1.001 if sign == "<=" else 1)
            low, high = (max(low, limit), high) if sign[0] == "<" else (low, min(high, limit))
            if self._is_common([text]):
                public.add(limit)
        if low > high:
            self.notes.append("its bounds, such as <5 and >2, overlap; list some as missing")
        inside = {edge for edge in edges if low <= edge <= high}  # so that a bound lies in one bin
        if not (inside := inside or public & {low, high}):
            self.notes.append("a rare bound, such as <5, spans an edge; move that edge")
        return tidy(inside or edges)

    def _textual(self, texts: list[str]) -> Field | None:
        counts, groups = Counter(texts), defaultdict[str, list[str]](list)
        if {*map(fold, counts)} <= {*_BOOLEAN_WORDS, "0", "1"} and {*map(fold, counts)} != {"f"}:
            return {"type": "boolean"}
        for text, _ in counts.most_common():
            short = 2 <= len(text) <= 3 and fold(text) not in _BOOLEAN_WORDS  # AA, Aa and aa
            groups[text if short and len(self._owners[text]) >= RARE else fold(text)].append(text)
        if sum(map(len, texts)) / len(texts) > 40 or len(groups) > min(
            _MOST_CATEGORIES, max(2, len(texts) / 2)
        ):
            return self._left_out("it looks like free text or an identifier")
        common = sorted(same[0] for same in groups.values() if self._is_common(same))
        if len(common) < len(groups) and (boolean := yes_or_no_field(counts)):
            return boolean
        if not common:
            return self._left_out(f"no value occurs for {RARE} patients")
        if look_personal(common):
            return self._left_out(
                "its values look like names or record numbers; add it by hand if not"
            )
        if any(len(same) > 1 for same in groups.values()):
            self.notes.append("values that differ only in letter case are taken as one")
        if len({*map(fold, common)}) < len(common):
            self.notes.append("short values that differ only in letter case are kept apart")
        rare = len(groups) - len(common)
        advice = "add categories that other sites may use"
        self.notes.append(_UNLISTED.format(rare) if rare else advice)
        return {"type": "string", "categories": sorted_values(common)}
