"""One column of a draft, from its cells."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fedspn.base.schemas.draft_limits import proposed_limits
from fedspn.base.schemas.identifier_detection import look_personal
from fedspn.base.schemas.natural_order import ordered_categories, sorted_values
from fedspn.base.tables.detect.layout_without_schema import DATE
from fedspn.base.tables.formats.grid import Labelled, cell_text, fold
from fedspn.base.tables.read.cells import DASHES, FALSE_WORDS, TRUE_WORDS, USUAL_MISSING
from fedspn.base.tables.read.durations import duration_in_days
from fedspn.base.tables.read.numbers import number_readings, split_bound

Field = dict[str, Any]
RARE = 5
_MOST_CATEGORIES, _MOST_INTEGER_CODES = 30, 8
_SENTINEL = re.compile(r"-(1|7+|8+|9+)|9{2,}[78]?|7{3,}|8{3,}|99+\.9+")
_BOOLEAN_WORDS = {*TRUE_WORDS, *FALSE_WORDS}


def round_step(span: float) -> float:
    """1, 2 or 5 times a power of ten, about a sixth of the span."""
    power = 10.0 ** math.floor(math.log10(span / 6))
    return max(m * power for m in (1, 2, 5) if m * power <= span / 6 * 1.000001)


def tidy(edges: set[float]) -> list[float]:
    rounded = {float(f"{edge:.12g}") for edge in edges}
    return [int(edge) if edge.is_integer() else edge for edge in sorted(rounded)]


def _rounded_edges(numbers: Sequence[float]) -> set[float]:
    """Quartiles on a round step, so that none is a patient's value."""
    low, *quartiles, high = np.quantile(numbers, [0.1, 0.25, 0.5, 0.75, 0.9]).tolist()
    step = round_step((high - low) or max(numbers) - min(numbers) or abs(high) or 1)
    edges = {round(quartile / step) * step for quartile in quartiles}
    return {edge for edge in edges if edge > min(numbers)} or {max(edges) + step}


def _sentinels(numbers: list[float]) -> list[float]:
    """Codes such as -9 and 999 that lie well apart from all other values."""
    suspects = {n for n in set(numbers) if _SENTINEL.fullmatch(f"{n:g}") or n in (77, 88)}
    if not (rest := [number for number in numbers if number not in suspects]):
        return []
    low, high = min(rest), max(rest)
    reach = max(1.0, (high - low) / 2)
    below = (
        n
        for n in suspects
        if (n < 0 <= low and (n < -1 or len(set(rest)) > 2)) or n < low - 2 * reach - 1
    )
    return sorted({*below, *(n for n in suspects if n > max(high + reach, 1.5 * high))})


@dataclass
class FieldDraft:
    """`patients` has an id for each cell, so that one patient's many visits count once."""

    cells: Sequence[object]
    patients: Sequence[Hashable]
    decimal: str
    notes: list[str] = field(default_factory=list)

    def _left_out(self, why: str) -> Field | None:
        self.notes = [f"left out, as {why}"]
        return None

    def field(self) -> Field | None:
        texts = [
            "" if isinstance(c, Labelled) and c.declared_missing else cell_text(c)
            for c in self.cells
        ]
        signed = any(
            re.fullmatch(r"\(?\+.*|[0-9]\+|±", text) and not number_readings(text)
            for text in set(texts)
        )
        blanked = Counter(
            t for t in texts if t and fold(t) in USUAL_MISSING and not (signed and t in DASHES)
        )
        self.notes += (
            f"{text!r} is taken as missing ({count:,} cells); if it is a value, list it"
            for text, count in blanked.items()
        )
        self._owners = defaultdict[str, set[Hashable]](set)
        for text, patient in zip(texts, self.patients, strict=True):
            if text and text not in blanked and len(self._owners[text]) < RARE:
                self._owners[text].add(patient)
        if not (texts := [text for text in texts if text and text not in blanked]):
            return self._left_out("it is empty here")
        if (
            sum(bool(DATE.match(text)) and not number_readings(text) for text in texts)
            > len(texts) / 2
        ):
            return self._left_out("it holds dates")
        labels = next((cell.labels for cell in self.cells if isinstance(cell, Labelled)), {})
        if (
            labels
            and sum(text in set(map(str, labels)) for text in set(texts)) > len(set(texts)) / 2
        ):
            return self._labelled({str(code): label for code, label in labels.items()}, set(texts))
        if durations := self._durations(set(texts)):
            return durations
        numbers = {text: self._number(text) for text in set(texts)}
        figures = [text for text in texts if numbers[text] is not None]
        if signed or len(figures) < 0.9 * len(texts) or self._are_codes(Counter(figures)):
            return self._textual(texts)
        if len(figures) < len(texts):
            self.notes.append(
                "has cells that are not numbers; correct them, or list them as missing"
            )
        return self._numeric(figures, [float(numbers[text] or 0) for text in figures])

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
        return {"type": "number", "unit": "days", "bins": tidy(_rounded_edges(days))}

    def _number(self, text: str) -> float | None:
        readings = number_readings(split_bound(text.removesuffix("%"))[1])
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

    def _labelled(self, labels: dict[str, str], seen: set[str]) -> Field | None:
        if len(labels) > 8 * _MOST_CATEGORIES or look_personal(list(labels.values())):
            return self._left_out("its labels look like names or identifiers")
        declared = {str(c) for c in self.cells if isinstance(c, Labelled) and c.declared_missing}
        codes = [
            c
            for c in labels
            if c not in declared
            and (c in seen or not c.isalpha())
            and fold(labels[c]) not in USUAL_MISSING
        ]
        common = {text for text, owners in self._owners.items() if len(owners) >= RARE}
        if (
            len(codes) > _MOST_INTEGER_CODES or not common
        ):  # a label for each patient is a list of them
            codes = [code for code in codes if code in common]
        codes += sorted(common - labels.keys())
        if not codes:
            return self._left_out(f"no value occurs for {RARE} patients")
        twice = {label for label, count in Counter([*labels.values(), *codes]).items() if count > 1}
        whole = all(re.fullmatch(r"-?(0|[1-9][0-9]*)", code) for code in codes)
        categories = [
            {"value": int(code) if whole else code}
            | ({} if labels.get(code, code) in twice | {code} else {"label": labels[code]})
            for code in codes
        ]
        return {
            "type": "integer" if whole else "string",
            "categories": ordered_categories(categories),
        }

    def _numeric(self, texts: list[str], numbers: list[float]) -> Field | None:
        distinct, whole = set(numbers), all(number.is_integer() for number in numbers)
        if whole and len(numbers) >= 10 and len(distinct) >= 0.9 * len(numbers):
            counting = np.mean(np.diff(numbers) == 1) > 0.7
            if counting or (
                len(distinct) == len(numbers)
                and (len(numbers) > 100 or (min(numbers) > 9999 and any(n % 100 for n in numbers)))
            ):
                return self._left_out("it looks like an identifier")
        more: Field = {}
        if codes := _sentinels(numbers):
            more["missingValues"] = ["", *(f"{code:g}" for code in codes)]
            self.notes.append(
                f"{' and '.join(more['missingValues'][1:])} is listed as missing; check that"
            )
            texts, numbers = map(
                list,
                zip(
                    *((t, n) for t, n in zip(texts, numbers, strict=True) if n not in codes),
                    strict=True,
                ),
            )
            distinct, whole = set(numbers), all(number.is_integer() for number in numbers)
        bounds = {
            (split_bound(text)[0], number) for text, number in zip(texts, numbers, strict=True)
        }
        dressed = any(text.endswith("%") for text in texts)
        if not any(sign for sign, _ in bounds) and not dressed:
            if distinct == {0}:
                return self._left_out(
                    "it is 0 throughout, which may mean no or not measured; add it by hand"
                )
            if distinct <= {0, 1}:
                return {"type": "boolean"} | more
            if whole and len(distinct) <= min(_MOST_INTEGER_CODES, len(numbers) / 2):
                if max(distinct) > 9999 and any(number % 100 for number in distinct):
                    return self._left_out("its few long numbers may be identifiers")
                advice = "add labels, and codes that other sites may use"
                if 9 in distinct and not distinct & {6, 7}:
                    advice += ". Check whether 9 means missing"
                self.notes.append(advice)
                return {"type": "integer", "categories": sorted(map(int, distinct))} | more
        drafted: Field = {"type": "number", "bins": self._edges(numbers, bounds)} | more
        if dressed:
            drafted["bareNumber"] = False
        limits, note = proposed_limits(numbers)
        if note:
            self.notes.append(note)
        return drafted | {"constraints": limits} if limits else drafted

    def _edges(self, numbers: list[float], bounds: set[tuple[str, float]]) -> list[float]:
        self.notes.append("move the bin edges to clinically meaningful ones")
        others = [number for number in numbers if number]
        if 0 < len(others) < len(numbers) and min(others) > np.median(others) / 4:
            self.notes.append("0 lies apart from the other values; check whether it means missing")
        edges = _rounded_edges(numbers)
        low = max(
            (n * (1.001 if s == "<=" else 1) for s, n in bounds if s[:1] == "<"), default=-math.inf
        )
        high = min((n for s, n in bounds if s[:1] == ">"), default=math.inf)
        if low > high:
            self.notes.append("its bounds, such as <5 and >2, overlap; list some as missing")
        inside = {edge for edge in edges if low <= edge <= high}  # so that a bound lies in one bin
        return tidy(inside or {limit for limit in (low, high) if math.isfinite(limit)})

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
        common = sorted(
            same[0]
            for same in groups.values()
            if len(set().union(*(self._owners[t] for t in same))) >= RARE
        )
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
        unlisted = (
            f"{rare} rare values are not listed; `fedspn data check` shows them, to add or alias"
        )
        self.notes.append(unlisted if rare else "add categories that other sites may use")
        return {"type": "string", "categories": sorted_values(common)}
