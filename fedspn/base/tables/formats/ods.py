"""The sheets of an OpenDocument spreadsheet. Runs of equal rows stay runs until they are read."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from zipfile import ZipFile

from fedspn.base.tables.formats.grid import Percent
from fedspn.base.tables.formats.limits import BYTES_PER_CELL, MAX_CELL, check_expanded_size
from fedspn.base.tables.formats.sheets import (
    MOST_COLUMNS,
    MOST_ROWS,
    TOO_MANY_CELLS,
    Book,
    CellText,
    Range,
    Sheet,
    SheetRow,
    feed,
    xml_parser,
)
from fedspn.base.tables.formats.signatures import wrong_kind

_OFFICE, _TABLE, _TEXT, _STYLE, _DRAWING = (
    f"urn:oasis:names:tc:opendocument:xmlns:{name}:1.0 "
    for name in ("office", "table", "text", "style", "drawing")
)
_CELLS = (f"{_TABLE}table-cell", f"{_TABLE}covered-table-cell")
_ROW, _PARAGRAPH = f"{_TABLE}table-row", f"{_TEXT}p"
_SPACES = {f"{_TEXT}s": " ", f"{_TEXT}tab": "\t", f"{_TEXT}line-break": "\n"}
_NO_CONTENT = (f"{_OFFICE}annotation", f"{_TABLE}tracked-changes", f"{_TABLE}dde-links", _DRAWING)
_OTHER_DOCUMENTS = tuple(f"{_OFFICE}{name}" for name in ("text", "presentation", "drawing"))
_Attributes = dict[str, str]
_Run = tuple[SheetRow, int]


def _count(attributes: _Attributes, name: str) -> int:
    return max(1, int(attributes.get(f"{_TABLE}number-{name}", 1)))


def _is_hidden(attributes: _Attributes) -> bool:
    return attributes.get(f"{_TABLE}visibility", "visible") != "visible"


def _expanded(runs: list[_Run]) -> Iterator[SheetRow]:
    for (first, cells, hidden), repeats in runs:
        for number in range(first, first + repeats):
            yield number, list(cells), hidden


class _Parser:
    def __init__(self, book: Book) -> None:
        self.parser, self.sheets = xml_parser(namespaces=True), list[Sheet]()
        self.parser.StartElementHandler, self.parser.EndElementHandler = self._start, self._end
        self._book, self._text, self._paragraphs = book, CellText(book), 0
        self._style, self._hiding_styles = "", set[str]()
        self._runs, self._merged, self._cells = list[_Run](), list[Range](), list[object]()
        self._row: _Attributes = {}
        self._cell: _Attributes = {}
        self._top = self._left = self._columns = self._size = self._skipping = 0

    def _start(self, tag: str, attributes: _Attributes) -> None:
        if self._skipping or tag.startswith(_NO_CONTENT):
            self._skipping, self.parser.CharacterDataHandler = self._skipping + 1, None
        elif tag in _CELLS:
            self._cell, self._paragraphs = attributes, 0
            self._text.take()
        elif tag == _PARAGRAPH:
            if self._paragraphs:
                self._text.add("\n")
            self._paragraphs += 1
            self.parser.CharacterDataHandler = self._text.add
        elif tag == _ROW:
            self._row, self._cells, self._left = attributes, [], 0
        elif tag in _SPACES:
            self._text.add(_SPACES[tag] * min(int(attributes.get(f"{_TEXT}c", 1)), MAX_CELL + 1))
        elif tag == f"{_TABLE}table-column":
            first = self._columns
            self._columns = min(first + _count(attributes, "columns-repeated"), MOST_COLUMNS)
            if _is_hidden(attributes):
                self.sheets[-1].hidden_columns.update(range(first, self._columns))
        elif tag == f"{_TABLE}table":
            self._start_sheet(attributes)
        elif tag == f"{_STYLE}style":
            self._style = attributes.get(f"{_STYLE}name", "")
        elif tag == f"{_STYLE}table-properties" and attributes.get(f"{_TABLE}display") == "false":
            self._hiding_styles.add(self._style)
        elif tag in _OTHER_DOCUMENTS:
            what = "an OpenDocument text or presentation"
            raise wrong_kind(self._book.label, what, "ask for the table as CSV or xlsx")

    def _start_sheet(self, attributes: _Attributes) -> None:
        self._runs, self._merged, self._top, self._columns = [], [], 0, 0
        name = attributes.get(f"{_TABLE}name", f"Sheet{len(self.sheets) + 1}")
        visible = attributes.get(f"{_TABLE}style-name") not in self._hiding_styles
        self.sheets.append(Sheet(name, visible, partial(_expanded, self._runs), self._merged.copy))

    def _end(self, tag: str) -> None:
        if self._skipping:
            self._skipping -= 1
        elif tag == _PARAGRAPH:
            self.parser.CharacterDataHandler = None
        elif tag in _CELLS:
            self._end_cell()
        elif tag == _ROW:
            repeats = min(_count(self._row, "rows-repeated"), MOST_ROWS - self._top)
            if self._cells:
                self._runs.append(((self._top, self._cells, _is_hidden(self._row)), repeats))
                self._size += BYTES_PER_CELL * repeats * len(self._cells)
                check_expanded_size(self._book.label, self._size, self._book.stored, TOO_MANY_CELLS)
            self._top += repeats

    def _end_cell(self) -> None:
        top, left, cell = self._top, self._left, self._cell
        self._left = min(left + _count(cell, "columns-repeated"), MOST_COLUMNS)
        if (value := self._value()) is not None:
            self._cells += [None] * (left - len(self._cells)) + [value] * (self._left - left)
            high, wide = _count(cell, "rows-spanned"), _count(cell, "columns-spanned")
            if high * wide > 1:
                self._merged.append((top, left, top + high - 1, left + wide - 1))

    def _value(self) -> object:
        text, kind = self._text.take(), self._cell.get(f"{_OFFICE}value-type")
        if kind in ("float", "currency", "percentage") and f"{_OFFICE}value" in self._cell:
            number = float(self._cell[f"{_OFFICE}value"])
            if kind == "percentage":
                return Percent(number)
            return int(number) if number.is_integer() else number
        stated = self._cell.get(f"{_OFFICE}{kind}-value") if kind in ("boolean", "date") else None
        return stated or text or None


def ods_sheets(path: Path, book: Book) -> list[Sheet]:
    content = _Parser(book)
    with ZipFile(path) as archive:
        listing = "META-INF/manifest.xml"
        if listing in archive.namelist() and b"encryption-data" in archive.read(listing):
            what = "an OpenDocument file that is locked with a password"
            raise wrong_kind(book.label, what, "save it without one")
        with archive.open("content.xml") as file:
            for _ in feed(content.parser, file, book.label):
                pass
    return content.sheets
