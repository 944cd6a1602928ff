"""The sheets of an xlsx workbook, Strict or not, read as a stream.

openpyxl reads dates and number formats. Its own reader does not open Strict files, says nothing of
hidden rows, and makes a cell for every gap up to the last formatted one.
"""

import posixpath
import re
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from zipfile import ZipFile

from openpyxl.styles.numbers import BUILTIN_FORMATS, is_date_format, is_timedelta_format
from openpyxl.utils import column_index_from_string
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH, from_excel, from_ISO8601

from fedspn.base.tables.formats.grid import Percent
from fedspn.base.tables.formats.sheets import (
    MOST_COLUMNS,
    Book,
    CellText,
    Range,
    Sheet,
    SheetRow,
    feed,
    shows_percent,
    xml_parser,
)

_TRUE, _WORKBOOK = ("1", "true"), "xl/workbook.xml"
_MERGE = re.compile(rb"<(?:\w+:)?mergeCell\s+ref=.([A-Z]+)([0-9]+):([A-Z]+)([0-9]+)\W")
_ESCAPE = re.compile(r"_x(00[0-7][0-9A-F])_")
_Attributes = dict[str, str]
_Shown = Callable[[float], object]


@cache
def _place(letters: str) -> int:
    return column_index_from_string(letters) - 1


def _unescaped(text: str) -> str:
    return _ESCAPE.sub(lambda code: chr(int(code[1], 16)), text) if "_x" in text else text


def _is_hidden(attributes: _Attributes, size: str) -> bool:
    return attributes.get("hidden") in _TRUE or attributes.get(size) in ("0", "0.0")


class _Package:
    """The parts that all sheets share."""

    def __init__(self, path: Path, book: Book) -> None:
        self.path, self.book, self.epoch = path, book, WINDOWS_EPOCH
        with ZipFile(path) as archive:
            # A part's name has no case, and some programs write it with backslashes.
            self._names = {name.lower().replace("\\", "/"): name for name in archive.namelist()}
            main = dict(self._related(archive, "").values()).get("officeDocument", _WORKBOOK)
            related = self._related(archive, main)
            self.sheets: list[tuple[str, bool, str]] = []
            """The name, whether it is visible, and its part."""
            for _, tag, attributes in self._elements(archive, main, ("sheet", "workbookPr")):
                if tag == "workbookPr" and attributes.get("date1904") in _TRUE:
                    self.epoch = MAC_EPOCH
                ids = [value for key, value in attributes.items() if key.endswith(":id") and value]
                if ids and related[ids[0]][0] == "worksheet":
                    visible = attributes.get("state", "visible") == "visible"
                    self.sheets.append((attributes["name"], visible, related[ids[0]][1]))
            parts = dict(related.values())
            styles, strings = (
                self._names.get(parts.get(kind, f"xl/{kind}.xml").lower().replace("\\", "/"))
                for kind in ("styles", "sharedStrings")
            )
            self.styles = self._styles(archive, styles) if styles else {}
            self.strings = self._strings(archive, strings) if strings else []

    def _elements(
        self, archive: ZipFile, part: str, tags: tuple[str, ...]
    ) -> Iterator[tuple[str, str, _Attributes]]:
        """Those with these tags: the parent's tag, their own, and their attributes."""
        parser, parents, found = xml_parser(), [""], list[tuple[str, str, _Attributes]]()

        def start(name: str, attributes: _Attributes) -> None:
            if (tag := name.rpartition(":")[2]) in tags:
                found.append((parents[-1], tag, attributes))
            parents.append(tag)

        parser.StartElementHandler, parser.EndElementHandler = start, lambda _: parents.pop()
        with archive.open(part) as file:
            for _ in feed(parser, file, self.book.label):
                yield from found
                found.clear()

    def _related(self, archive: ZipFile, part: str) -> dict[str, tuple[str, str]]:
        """By id: the kind and the name of each part that this one refers to."""
        folder, name = posixpath.split(part.replace("\\", "/"))
        listing = self._names.get(posixpath.join(folder, "_rels", f"{name}.rels").lower())
        found = {}
        for _, _, each in self._elements(archive, listing, ("Relationship",)) if listing else ():
            target = posixpath.normpath(posixpath.join(folder, each["Target"])).lstrip("/")
            kind = each["Type"].rpartition("/")[2]
            found[each["Id"]] = kind, self._names.get(target.lower(), target)
        return found

    def _styles(self, archive: ZipFile, part: str) -> dict[str, _Shown]:
        """By style, for those that show a number as something else."""
        formats, used = {str(key): text for key, text in BUILTIN_FORMATS.items()}, []
        for parent, _, attributes in self._elements(archive, part, ("numFmt", "xf")):
            if parent == "numFmts":
                formats[attributes["numFmtId"]] = attributes.get("formatCode", "")
            elif parent == "cellXfs":
                used.append(attributes.get("numFmtId", "0"))
        shown: dict[str, _Shown] = {}
        for key, text in formats.items():
            if is_date_format(text):
                shown[key] = partial(self._date, is_timedelta_format(text))
            elif shows_percent(text):
                shown[key] = lambda number: Percent(float(number))
        return {str(style): shown[key] for style, key in enumerate(used) if key in shown}

    def _date(self, is_duration: bool, number: float) -> object:
        try:
            return from_excel(number, self.epoch, timedelta=is_duration)
        except (OverflowError, ValueError):
            return "#VALUE!"

    def _strings(self, archive: ZipFile, part: str) -> list[str]:
        parser, text, strings, phonetic = xml_parser(), CellText(self.book), list[str](), False

        def start(name: str, _: _Attributes) -> None:
            nonlocal phonetic
            if (tag := name.rpartition(":")[2]) == "t" and not phonetic:
                parser.CharacterDataHandler = text.add
            phonetic = phonetic or tag == "rPh"

        def end(name: str) -> None:
            nonlocal phonetic
            parser.CharacterDataHandler = None
            if name.rpartition(":")[2] == "si":
                strings.append(_unescaped(text.take()))
                phonetic = False

        parser.StartElementHandler, parser.EndElementHandler = start, end
        with archive.open(part) as file:
            for _ in feed(parser, file, self.book.label):
                pass
        return strings

    def merged(self, part: str) -> list[Range]:
        """They are listed after the rows, so they are looked for first."""
        found, rest = set[tuple[bytes, ...]](), b""
        with ZipFile(self.path) as archive, archive.open(part) as file:
            while block := file.read(1 << 20):
                if b"mergeCell" in (text := rest + block):
                    found.update(_MERGE.findall(text))
                rest = block[-100:]
        return [
            (int(top) - 1, _place(left.decode()), int(bottom) - 1, _place(right.decode()))
            for left, top, right, bottom in found
        ]


class _SheetParser:
    def __init__(self, package: _Package, hidden_columns: set[int]) -> None:
        self._package, self._hidden_columns = package, hidden_columns
        self._parser = xml_parser()
        self._text, self._formula = CellText(package.book), CellText(package.book)
        self._rows, self._cells = list[SheetRow](), list[object]()
        self._number, self._hidden, self._place = -1, False, -1
        self._cell: _Attributes = {}
        self._has_formula = self._phonetic = False

    def rows(self, part: str) -> Iterator[SheetRow]:
        self._parser.StartElementHandler, self._parser.EndElementHandler = self._start, self._end
        with ZipFile(self._package.path) as archive, archive.open(part) as file:
            for _ in feed(self._parser, file, self._package.book.label):
                yield from self._rows
                self._rows.clear()

    def _start(self, tag: str, attributes: _Attributes) -> None:
        if ":" in tag:
            tag = tag.rpartition(":")[2]
        if tag == "c":
            self._cell, self._has_formula, self._phonetic = attributes, False, False
            name = attributes.get("r")
            self._place = _place(name.rstrip("0123456789")) if name else self._place + 1
        elif tag == "v" or (tag == "t" and not self._phonetic):
            self._parser.CharacterDataHandler = self._text.add
        elif tag == "row":
            stated = int(float(attributes.get("r", 0))) - 1
            self._number, self._place = max(stated, self._number + 1), -1
            self._cells, self._hidden = [], _is_hidden(attributes, "ht")
        elif tag == "f":
            self._formula.take()  # rules of formatting have formulas too
            self._has_formula, self._parser.CharacterDataHandler = True, self._formula.add
        elif tag == "rPh":
            self._phonetic = True
        elif tag == "col" and "min" in attributes and _is_hidden(attributes, "width"):
            last = min(int(attributes["max"]), MOST_COLUMNS)
            self._hidden_columns.update(range(max(int(attributes["min"]) - 1, 0), last))

    def _end(self, tag: str) -> None:
        if ":" in tag:
            tag = tag.rpartition(":")[2]
        if tag == "c":
            if (value := self._value()) is None:
                return
            cells, place = self._cells, self._place
            if place >= MOST_COLUMNS:
                raise ValueError("a sheet has no such column")
            if place == len(cells):
                cells.append(value)
            else:
                cells += [None] * (place + 1 - len(cells))
                cells[place] = value
        elif tag == "row":
            if self._cells:
                self._rows.append((self._number, self._cells, self._hidden))
                self._cells = []
        else:
            self._parser.CharacterDataHandler = None

    def _value(self) -> object:
        text, kind = self._text.take(), self._cell.get("t", "n")
        formula = f"={self._formula.take()}" if self._has_formula else None
        if not text:  # a formula that was never calculated must not pass for an empty cell
            return formula if kind == "n" else None
        if kind == "s":
            return self._package.strings[int(text)] or None
        try:
            if kind == "n":
                number = float(text) if "." in text or "E" in text or "e" in text else int(text)
                shown = self._package.styles.get(self._cell.get("s", "0"))
                return shown(number) if shown else number
            if kind == "d":
                return from_ISO8601(text)
        except (ValueError, OverflowError):
            return text
        return str(text in _TRUE) if kind == "b" else _unescaped(text)


def xlsx_sheets(path: Path, book: Book) -> list[Sheet]:
    package = _Package(path, book)

    def sheet(name: str, visible: bool, part: str) -> Sheet:
        hidden = set[int]()
        merged = cache(partial(package.merged, part))
        return Sheet(
            name, visible, lambda: _SheetParser(package, hidden).rows(part), merged, hidden
        )

    return [sheet(*each) for each in package.sheets]
