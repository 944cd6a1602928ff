"""Columns that say how another column's cell in the same row is meant.

One is a REDCap checkbox's choice for "unknown", beside which an unticked choice is not a no. The
other holds the `<` or `>` of a laboratory result. The header alone shows which columns these are.
"""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache

from fedspn.base.tables.bounds import stated_bound
from fedspn.base.tables.detect.layout import Layout
from fedspn.base.tables.formats.grid import Labelled, Row, cell_text, fold
from fedspn.base.tables.read.cells import FALSE_WORDS
from fedspn.base.tables.read.labels import USUAL_MISSING, is_usual_missing_code, means_missing
from spn.schema import Column, Schema, name_key

_RAW_CHOICE = re.compile(r"(.*?[^_])___([\w-]+)", re.S)
_LABEL_CHOICE = re.compile(r"(.*?)[ ._(]{1,3}choice[=._](.*?)[).]?", re.S)
_SURE_CODES = frozenset({"unk", "asku", "nask", "navu"})
_OTHER_CODES = frozenset({"ni", "inv", "nav", "msk", "na", "np", "unc", "qi", "qs", "nd", "dk"})
"""REDCap's missing-data codes and their like. These could be ordinary choices too."""
_SIGN_WORDS = ("operator", "comparator", "op", "sign", "modifier", "qualifier", "prefix", "flag")
_UNTICKED = frozenset({"0", "0.0", *FALSE_WORDS})
_LONGEST_HEADING = 2000


@lru_cache(maxsize=4096)
def _choice(heading: str) -> tuple[str, str] | None:
    """The checkbox and the choice that a heading names."""
    if len(heading) > _LONGEST_HEADING or not ("___" in heading or "choice" in heading):
        return None
    match = _RAW_CHOICE.fullmatch(heading) or _LABEL_CHOICE.fullmatch(heading)
    return (name_key(match[1]), fold(match[2])) if match else None


def _says_unknown(choice: str, siblings: set[str], missing: Sequence[str]) -> bool:
    if choice in (re.sub("[^a-z0-9]", "_", fold(code)) for code in missing):
        return True
    if choice in _OTHER_CODES:
        ordinary = siblings - _OTHER_CODES - _SURE_CODES
        return bool(siblings & _SURE_CODES) or all(c.lstrip("_").isdigit() for c in ordinary)
    words = choice.replace(".", " ")
    return choice in _SURE_CODES or (len(choice) > 1 and means_missing(words))


def _could_say_unknown(choice: str) -> bool:
    return choice.startswith("_") or choice in _OTHER_CODES or is_usual_missing_code(choice)


def is_missing_data_choice(heading: str) -> bool:
    """Whether a heading is surely a checkbox's missing-data code, as `history___unk` is."""
    return (found := _choice(heading)) is not None and found[1] in _SURE_CODES


def _is_ticked(cell: object) -> bool:
    text = fold(cell_text(cell))
    return text not in _UNTICKED and (text not in USUAL_MISSING or text == "unknown")


class Companions:
    """`places` gives, by position in the schema, the place of each column in `header`."""

    def __init__(self, schema: Schema, header: Sequence[str], places: Mapping[int, int]) -> None:
        self._header, self._columns = header, {p: schema.fields[i] for i, p in places.items()}
        self._unknown: dict[int, list[int]] = {}
        """By the place of a choice for "unknown": those of its checkbox's other choices."""
        self._signs: dict[int, int] = {}
        """By the place of a column of signs: that of its numbers."""
        self.remarks: list[str] = []
        self._find_unknown_choices(schema)
        if len(header) > len(places):
            self._find_signs()

    def _checkboxes(self) -> dict[str, dict[int, str]]:
        """Each one's choices, by their places.

        Programs that tidy names make `history_unk` of `history___unk`. The schema's names then
        show that there is such a checkbox.
        """
        boxes: dict[str, dict[int, str]] = {}
        tidied = set[str]()
        for place, found in enumerate(map(_choice, self._header)):
            if (
                not found
                and place in self._columns
                and (found := _choice(self._columns[place].name))
            ):
                tidied.add(found[0])
            if found:
                boxes.setdefault(found[0], {})[place] = found[1]
        for place, heading in enumerate(self._header if tidied else ()):
            *stem, last = re.split(r"[ ._]", heading)
            if place not in self._columns and (key := name_key("".join(stem))) in tidied:
                boxes[key].setdefault(place, fold(last))
        return boxes

    def _find_unknown_choices(self, schema: Schema) -> None:
        for choices in self._checkboxes().values():
            read = [p for p in choices if p in self._columns and not self._columns[p].bins]
            own = (code for place in read for code in self._columns[place].missing_values or ())
            missing, siblings = [*schema.missing_values, *own], set(choices.values())
            for place, choice in choices.items() if read else ():
                if place not in self._columns and _says_unknown(choice, siblings, missing):
                    self._unknown[place] = read
                elif place not in self._columns and _could_say_unknown(choice):
                    self.remarks.append(
                        f"if {self._header[place]!r} is a missing-data code, list that code in "
                        "missingValues, so that the other choices are missing beside it"
                    )
                elif len(read) > 1 and choice in _SURE_CODES:
                    self.remarks.append(
                        f"{self._header[place]!r} looks like a missing-data code, but the schema "
                        "has it as a choice; remove it there if the others are unknown beside it"
                    )

    def _find_signs(self) -> None:
        others = {name_key(h): p for p, h in enumerate(self._header) if p not in self._columns}
        for place, column in self._columns.items():
            for stem in self._stems(place, column):
                for key in (k for word in _SIGN_WORDS for k in (stem + word, word + stem)):
                    if key in others:
                        self._signs[others[key]] = place

    def _stems(self, place: int, column: Column) -> set[str]:
        if not column.bins:
            return set()
        own = name_key(self._header[place])
        return {own, own.removesuffix("value").removesuffix("result"), name_key(column.name)} - {""}

    def __bool__(self) -> bool:
        return bool(self._unknown or self._signs)

    def applied(self, cells: Sequence[object], counts: Counter[str]) -> Sequence[object]:
        """One row, with each cell as it is meant. `counts` gets the changes, by their kind."""
        row = type(cells)(cells) if isinstance(cells, list) else list(cells)  # see LooselySplit
        width = len(cells)
        for source, choices in self._unknown.items():
            if source < width and _is_ticked(cells[source]):
                for place in (p for p in choices if p < width):
                    if fold(cell_text(row[place])) in _UNTICKED:
                        row[place] = ""
                        counts[
                            f"are unticked beside the missing-data code {self._header[source]!r}, "
                            "and were taken as missing"
                        ] += 1
        for source, place in self._signs.items():
            if max(source, place) < width and (bound := _bounded(cells[source], row[place])):
                row[place] = bound
                counts[f"were read as bounds, by the sign in {self._header[source]!r}"] += 1
        return row

    def applied_to(self, layout: Layout) -> Layout:
        """The same table, whose rows come as they are meant. Its grid counts the changes."""
        if not self:
            return layout
        grid, counts = layout.grid, Counter[str]()

        def rows() -> Iterator[Row]:
            counts.clear()
            for number, cells in grid.rows():
                yield number, self.applied(cells, counts) if number > layout.header_row else cells
            for text, count in counts.items():
                grid.guesses[text] = count

        return replace(layout, grid=replace(grid, rows=rows))


def _bounded(sign_cell: object, cell: object) -> str | None:
    """The cell as a bound, if it holds a number and its companion a sign."""
    if isinstance(sign_cell, Labelled):
        sign_cell = sign_cell.labels.get(sign_cell.code, sign_cell.code)
    if not isinstance(sign_cell, str) or not sign_cell:
        return None
    sign, rest = stated_bound(f"{cell_text(sign_cell)} 0")
    text = cell_text(cell)
    if not sign or rest != "0" or not re.match(r"-?[.,]?[0-9]", text):
        return None
    if isinstance(cell, Labelled) and (cell.declared_missing or cell.code in cell.labels):
        return None
    return sign + text
