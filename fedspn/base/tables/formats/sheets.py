"""What the readers of xlsx, xls and ods have in common."""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from typing import IO
from xml.parsers import expat

from fedspn.base.tables.formats.limits import MAX_CELL, cell_too_long

MOST_ROWS, MOST_COLUMNS = 1 << 20, 1 << 14
"""Of a sheet, in any spreadsheet program."""
TOO_MANY_CELLS = "delete what lies far below or beside the table, or save the table as CSV"
_BLOCK, _LONGEST_TAG = 1 << 16, 8 * MAX_CELL
Range = tuple[int, int, int, int]
"""First row, first column, last row and last column, all from 0."""
SheetRow = tuple[int, list[object], bool]
"""The number from 0, the cells up to the last that holds anything, and whether it is hidden."""


@dataclass(frozen=True)
class Sheet:
    name: str
    visible: bool
    rows: Callable[[], Iterable[SheetRow]]
    """Those that hold anything, in order."""
    merged: Callable[[], Iterable[Range]]
    hidden_columns: set[int] = field(default_factory=set)
    """From 0. It is complete once the first row has been read."""


@dataclass(frozen=True)
class Book:
    """A workbook's file. `stored` is as for `check_expanded_size`, so None in a noisy job."""

    label: str
    stored: int | None

    def long_cell(self) -> str:
        """What stands for a cell that is past the limit. Only a noisy job goes on."""
        if self.stored is not None:
            raise cell_too_long(self.label)
        return "<too long>"


class CellText:
    """Collects the pieces of one cell's text, up to the limit."""

    def __init__(self, book: Book) -> None:
        self._book, self._text = book, ""

    def add(self, piece: str) -> None:
        if len(self._text) <= MAX_CELL:
            self._text += piece
        else:
            self._book.long_cell()

    def take(self) -> str:
        text, self._text = self._text, ""
        return text if len(text) <= MAX_CELL else self._book.long_cell()


@lru_cache(maxsize=256)
def shows_percent(number_format: str) -> bool:
    return "%" in re.sub(r'"[^"]*"|\\.|\[[^]]*]|_.', "", number_format)


def _refuse_entities(*_: object) -> None:
    raise ValueError("no workbook declares entities")


def xml_parser(*, namespaces: bool = False) -> expat.XMLParserType:
    parser = expat.ParserCreate(namespace_separator=" " if namespaces else None)
    parser.buffer_text, parser.EntityDeclHandler = True, _refuse_entities
    return parser


def feed(parser: expat.XMLParserType, file: IO[bytes], label: str) -> Iterator[None]:
    """Parses the file, and pauses after each block."""
    fed = waiting = 0
    while block := file.read(max(_BLOCK, waiting)):  # an unfinished tag is parsed again each time
        parser.Parse(block)
        fed += len(block)
        if (waiting := fed - max(parser.CurrentByteIndex, 0)) > _LONGEST_TAG:
            raise cell_too_long(label)
        yield
    parser.Parse(b"", True)
    yield
