"""Comparing the units that a file states with the schema's. Nothing is converted by a guess."""

import math
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence

from fedspn.base.errors import InputError
from fedspn.base.tables.detect.layout import Layout, Sample
from fedspn.base.tables.formats.grid import Labelled, cell_text
from fedspn.base.tables.numbers import number_readings, split_bound
from fedspn.base.tables.read.cells import USUAL_MISSING
from fedspn.base.tables.read.mapping import ColumnMapping
from spn.schema import Schema, name_key

TOP_ROWS = 3
"""How many rows under the header may hold units."""
_Unit = tuple[str, float]
"""What it measures, and its size."""
_DAY = 86_400.0
_PREFIXES = {"k": 1e3, "": 1.0, "d": 0.1, "c": 0.01, "m": 1e-3, "u": 1e-6, "mc": 1e-6}
_PREFIXES |= {"n": 1e-9, "p": 1e-12, "f": 1e-15, "kilo": 1e3, "centi": 0.01, "milli": 1e-3}
_PREFIXES |= {"micro": 1e-6, "deci": 0.1, "nano": 1e-9}
_PREFIXED: dict[str, _Unit] = {
    "g gram gramme": ("mass", 1),
    "l litre liter": ("volume", 1),
    "m metre meter": ("length", 1),
    "mol mole": ("amount", 1),
    "eq": ("charge", 1),
    "u iu ie unit": ("activity", 1),
    "kat": ("activity", 6e7),
    "pa": ("pressure", 1),
    "s sec second": ("time", 1),
}
_PLAIN: dict[str, _Unit] = {
    "min minute": ("time", 60),
    "h hr hour": ("time", 3600),
    "d day tage jours": ("time", _DAY),
    "wk week wochen": ("time", 7 * _DAY),
    "mo mth month monate mois": ("time", 365.25 / 12 * _DAY),
    "y yr year a jahre ans años": ("time", 365.25 * _DAY),
    "lb pound": ("mass", 453.59237),
    "oz ounce": ("mass", 28.349523),
    "in inch inches": ("length", 0.0254),
    "ft feet": ("length", 0.3048),
    "mm3 cmm": ("volume", 1e-6),
    "cc cm3": ("volume", 1e-3),
    "m2": ("area", 1),
    "mmhg torr": ("pressure", 133.322),
    "cmh2o": ("pressure", 98.0665),
    "°c degc celsius c cel": ("celsius", 1),
    "°f degf fahrenheit f": ("fahrenheit", 1),
    "% percent pct": ("", 0.01),
    "fraction proportion": ("", 1),
    "1 cell beat breath count": ("", 1),
    "k thousand": ("", 1e3),
    "million": ("", 1e6),
    "bpm": ("/time", 1 / 60),
}
_UNITS = {
    prefix + name + plural: (kind, size * factor)
    for table, prefixes in ((_PREFIXED, _PREFIXES), (_PLAIN, {"": 1.0}))
    for names, (kind, size) in table.items()
    for name in names.split()
    for prefix, factor in prefixes.items()
    for plural in (("", "s") if len(name) > 1 else ("",))
}
_POWER = re.compile(r"[x*]?10(?:\^|\*\*?|e)?([0-9]{1,2})")
_BRACKETED = re.compile(r"[(\[]([^()\[\]]+)[)\]]\s*$")
_LAST_WORD = re.compile(r"(,| in| en)? ([^\s,]{2,}|%)$")
_UNIT_WORDS = ("unit", "units", "uom", "einheit", "unite", "unité", "unidad", "eenheid", "u")
_MOST_UNITS = 20
_LOOKS_LIKE_UNIT = re.compile(r"\S*[%°/]\S*|[(\[].*[)\]]")


def _spelling(text: str) -> str:
    text = unicodedata.normalize("NFKC", text.replace("º", "°")).casefold()
    text = text.replace("\N{GREEK SMALL LETTER MU}", "u").replace("\N{MULTIPLICATION SIGN}", "x")
    text = re.sub(r"^in (?=\S)", "", text.strip(" ()[]")).replace(" per ", "/")
    return re.sub(r"[\s\[\]]|\^(?=[23](/|$))|\.$", "", text)


def _readings(text: str) -> list[_Unit]:
    """What the text may mean as a unit. It is empty for one that is not known here."""
    top, *bottom = _spelling(text[:60]).split("/")
    if power := _POWER.fullmatch(top):
        first: _Unit | None = ("", 10.0 ** int(power[1]))
    else:
        first = _UNITS.get(top or "1") if bottom or top not in ("", "1") else None
    if first is None or not all(part in _UNITS for part in bottom):
        return []
    kind = "/".join([first[0], *(_UNITS[part][0] for part in bottom)])
    found = [(kind, first[1] / math.prod(_UNITS[part][1] for part in bottom))]
    if (top, bottom) == ("g", ["l"]) and "G" in text:  # giga, in blood counts
        found.append(("/volume", 1e9))
    if (top, bottom) == ("m", ["ul"]):  # millions
        found = [("/volume", 1e12)]
    return found


def is_unit(text: str) -> bool:
    return bool(_readings(text))


def units_agree(ours: str, theirs: str) -> bool | None:
    """None if that is not known."""
    if _spelling(ours) == _spelling(theirs):
        return True
    pairs = [(a, b) for a in _readings(ours) for b in _readings(theirs)]
    if any(a[0] == b[0] and math.isclose(a[1], b[1]) for a, b in pairs):
        return True
    # An equivalent is a mole of sodium, and half a mole of calcium.
    by_valence = any({a[0], b[0]} == {"amount/volume", "charge/volume"} for a, b in pairs)
    return False if pairs and not by_valence else None


def _unit_in(text: str) -> str:
    """The unit that ends a label, as in `Weight (kg)` or `Weight in kg`, or else the text."""
    if is_unit(text):
        return text
    if inner := _BRACKETED.search(text[-80:]):
        return inner[1]
    last = _LAST_WORD.search(text[-80:])
    # A bare word may be part of the name, as in `Vitamin D` or `Hospital day`.
    return last[2] if last and (last[1] or "/" in last[2]) and is_unit(last[2]) else text


def rows_near_header(layout: Layout) -> Sample:
    """Those in which a file may describe its columns."""
    above = [layout.row_above] if layout.row_above else []
    return above + [r for r in layout.sample[:TOP_ROWS] if r[0] <= layout.header_row + TOP_ROWS]


def _stated(layout: Layout, places: list[int]) -> Iterator[tuple[int, str, str, bool]]:
    """For these columns of numbers: each place, a unit, where it stands, and if that is a row."""
    for number, texts in rows_near_header(layout):
        own = {place: texts[place] for place in places if place < len(texts)}
        if not any(number_readings(split_bound(text)[1]) for text in own.values()):
            is_title = number < layout.header_row and len(set(texts) - {""}) == 1
            for place, text in own.items():
                if text.casefold() not in USUAL_MISSING and (is_unit(text) or not is_title):
                    yield place, _unit_in(text), f"row {number}", True
        elif number > layout.header_row:
            break
    for place in places:
        heading = layout.header[place]
        for text, where in (
            (heading, "its heading"),
            (layout.grid.titles.get(heading, ""), "its label"),
        ):
            if text and (unit := _unit_in(text)) != text and is_unit(unit):
                yield place, unit, where, False


def check_units(
    layout: Layout, schema: Schema, places: Mapping[int, int], mapping: Mapping[int, ColumnMapping]
) -> list[str]:
    """Raises InputError if a row of units contradicts the schema. Returns any lesser doubts.

    `places` and `mapping` are by position in the schema, for the columns that are read.
    """
    numeric = {place: i for i, place in places.items() if schema.fields[i].bins}
    doubts, stated = [], list(_stated(layout, list(numeric)))
    with_units = {where for _, theirs, where, _ in stated if is_unit(theirs)}
    with_units.update(
        f"row {number}"
        for number, texts in layout.sample[:1]
        if any(len(text) > 2 and is_unit(text) for text in texts)
    )
    for place, theirs, where, is_row in stated:
        column, own = schema.fields[numeric[place]], mapping.get(numeric[place])
        if not column.unit:
            continue
        agree = units_agree(column.unit, theirs)
        said = f"{where} gives {column.name!r} in {theirs[:60]}"
        if own and own.converts:
            if agree:
                doubts.append(f"{said}, as the schema does, but the mapping converts it")
        elif agree is False and is_row:
            raise InputError(
                f"{layout.grid.label}: {said}, but the schema's unit is {column.unit}; convert the "
                "column, or give it a `scale` in the site's mapping"
            )
        elif not agree and (where in with_units or _LOOKS_LIKE_UNIT.fullmatch(theirs[:60])):
            doubts.append(f"{said}, and the schema's unit is {column.unit}; nothing was converted")
    return doubts


class UnitColumns:
    """Columns that give another's unit row by row, as `creatinine_unit` does.

    The arguments are those of `check_units`.
    """

    def __init__(
        self,
        header: Sequence[str],
        schema: Schema,
        places: Mapping[int, int],
        mapping: Mapping[int, ColumnMapping],
    ) -> None:
        numeric = {i: place for i, place in places.items() if schema.fields[i].bins}
        keys = {name_key(text): place for place, text in enumerate(header)} if numeric else {}
        self._header, self._columns = header, dict[int, tuple[str, str | None]]()
        """By the place of the units: the numbers' column, and the unit that they must have."""
        for position, place in numeric.items():
            column, own = schema.fields[position], name_key(header[place])
            converted = position in mapping and mapping[position].converts
            for stem in (own, own.removesuffix("value").removesuffix("result")):
                for key in (k for word in _UNIT_WORDS for k in (stem + word, word + stem)):
                    if key in keys and keys[key] not in numeric.values():
                        self._columns[keys[key]] = column.name, None if converted else column.unit
        self._seen = {place: set[str]() for place in self._columns}

    def see(self, cells: Sequence[Sequence[object]]) -> None:
        """`cells` are by column of the source."""
        for place, seen in self._seen.items():
            for cell in set(cells[place]) if len(seen) < _MOST_UNITS else ():
                text = cell_text(cell.labels.get(cell.code) if isinstance(cell, Labelled) else cell)
                if text.casefold() not in USUAL_MISSING and is_unit(text):
                    seen.add(text[:60])

    def doubts(self) -> Iterator[str]:
        for place, (name, unit) in self._columns.items():
            seen = sorted(self._seen[place])
            if any(not units_agree(unit or seen[0], each) for each in seen):
                yield (
                    f"column {self._header[place]!r} gives {name!r} in {' and '.join(seen[:4])}"
                    + (f", and the schema's unit is {unit}; " if unit else "; ")
                    + "each number was read as if it had the same unit, whatever its row says"
                )
