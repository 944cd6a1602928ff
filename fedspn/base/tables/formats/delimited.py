"""Delimited text files, in whatever encoding they were saved."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from functools import partial
from itertools import chain

from fedspn.base.errors import InputError
from fedspn.base.tables.formats.containers import Content
from fedspn.base.tables.formats.grid import Grid, Row
from fedspn.base.tables.formats.limits import (
    MAX_CELL,
    MAX_FILE_COLUMNS,
    MAX_LINE,
    cell_too_long,
    check_columns,
    line_too_long,
)
from fedspn.base.tables.formats.text_lines import blocks_of_lines, lines_in, unpadded
from fedspn.base.tables.numbers import number_readings

DELIMITERS = (",", ";", "\t", "|", " ")
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
CODE_PAGES = (
    *(f"cp{n}" for n in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 850, 852, 932, 949, 950)),
    *("gbk", "iso8859-2", "iso8859-15", "mac-roman", "latin-1"),
)
_BLOCK = 1 << 20
_END = "\x1a"
"""The end-of-file mark of DOS. One is added, to show whether a quotation is still open."""
_CONTROLS = bytes({*range(1, 32)} - {*b"\t\n\v\f\r\x1a\x1b"})
_NULS = "it has NUL bytes; those at the start or the end of a cell were dropped"


class _LongLineError(Exception):
    pass


def allow_long_cells() -> None:
    """The csv module has one limit for the whole process. It is raised, and never lowered."""
    csv.field_size_limit(max(csv.field_size_limit(), MAX_CELL))


def _decodes(content: Content, encoding: str) -> bool:
    """It stops at a line that is past the limit, as the reading will."""
    unbroken = 0
    with content.open() as file:
        try:
            for text in codecs.iterdecode(iter(partial(file.read, _BLOCK), b""), encoding):
                unbroken = 0 if "\n" in text or "\r" in text else unbroken + len(text)
                if unbroken > MAX_LINE:
                    break
        except UnicodeError:
            return False
    return True


def _detect_encoding(content: Content, words: Collection[str]) -> str:
    """A file with no mark that is not UTF-8 gets the code page in which it spells most `words`."""
    with content.open() as file:
        head = file.read(_BLOCK)
    for mark, encoding in MARKS.items():
        if head.startswith(mark):
            return encoding
    if b"\0" in head:
        even, odd = head[0::2].count(0), head[1::2].count(0)
        is_wide = max(even, odd) >= len(head) / 8 and min(even, odd) <= len(head) / 16
        if is_wide and re.match(rb"[\r\n]*[^\r\n]*\0", head):  # else the NULs are cells
            return "utf-16-le" if odd > even else "utf-16-be"
        text = head.replace(b"\0", b"")
        is_binary = len(text.translate(None, _CONTROLS)) <= 0.99 * len(text)
        if is_binary or re.match(rb"\0|([^\0]\0\0\0){2}", head):
            raise InputError(
                f"{content.label} has NUL bytes and is not text, nor a table in another format "
                "that fedspn reads; export it as CSV"
            )
    if _decodes(content, "utf-8"):
        return "utf-8"
    telling = {word.casefold() for word in words if not word.isascii()}

    def hits(page: str) -> int:
        text = head.decode(page, errors="replace").casefold()
        return sum(word in text for word in telling)

    return next(p for p in sorted(CODE_PAGES, key=hits, reverse=True) if _decodes(content, p))


def _lines(content: Content, encoding: str, guesses: Counter[str]) -> Iterator[str]:
    def blocks() -> Iterator[str]:
        with content.open() as binary, io.TextIOWrapper(binary, encoding, newline="") as file:
            for block in blocks_of_lines(file):
                if block is None:
                    raise _LongLineError
                if "\0" in block:
                    guesses[_NULS] = 0
                yield unpadded(block)

    return chain.from_iterable(map(lines_in, blocks()))


def _rows(
    label: str, text: Callable[[], Iterator[str]], encoding: str, delimiter: str
) -> Iterator[Row]:
    line, lines = 0, map(str.strip, text()) if delimiter == " " else text()
    reader = csv.reader(chain(lines, [_END]), delimiter=delimiter, skipinitialspace=True)
    end, before = [_END], list[str]()
    try:
        for cells in reader:
            first, line = line + 1, reader.line_num
            if line > first and _swallowed_rows(cells, before, delimiter):
                line = first - 1
                raise csv.Error("a quotation mark is never closed")
            if len(cells) > MAX_FILE_COLUMNS:
                check_columns(label, len(cells))
            if cells != end:
                yield first, (before := cells)
    except UnicodeError:
        raise InputError(f"{label} is not {encoding} text; name its encoding") from None
    except _LongLineError:
        raise line_too_long(label, reader.line_num + 1) from None
    except csv.Error as error:
        where = f"{label}, row {line + 1}"
        if "limit" not in str(error):
            raise InputError(f"{where}: {error}") from None
        if reader.line_num > line + 1:
            raise cell_too_long(where, "perhaps a quotation mark is never closed") from None
        raise cell_too_long(where) from None


def _swallowed_rows(cells: list[str], before: list[str], delimiter: str) -> bool:
    """Whether a quoted cell runs to the file's end, or has a line with numbers where rows do."""
    if cells[-1].endswith(_END):
        return True
    numeric = [place for place, text in enumerate(before) if number_readings(text)]
    for place, cell in enumerate(cells):
        *whole, last = (line.split(delimiter) for line in re.split(r"\r\n?|\n", cell))
        rows = [row for row in whole[1:] if len(row) == len(before) > 1]
        if whole and len(last) > 1:
            rows.append(last + cells[place + 1 :])
        for row in (row for row in rows if len(row) == len(before)):
            if (numeric and all(number_readings(row[i]) for i in numeric)) or len(rows) > 3:
                return True
    return False


def text_grids(content: Content, encoding: str | None, words: Collection[str]) -> list[Grid]:
    """One reading of the file for each delimiter that it might use."""
    given, label = encoding, content.label
    try:
        encoding = encoding or _detect_encoding(content, words)
        "".encode(encoding)
    except LookupError:
        raise InputError(f"{encoding!r} is not the name of an encoding") from None
    allow_long_cells()
    guess = f"it is not UTF-8, and was read as {encoding}; if letters look wrong, pass --encoding"
    guesses = Counter({guess: 0} if not given and encoding in CODE_PAGES else {})
    lines = partial(_lines, content, encoding, guesses)
    return [
        Grid(
            label, partial(_rows, label, lines, encoding, each), each, guesses=guesses, lines=lines
        )
        for each in DELIMITERS
    ]
