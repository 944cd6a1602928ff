"""Delimited text files, gzipped or not, in whatever encoding they were saved."""

import codecs
import csv
import gzip
import io
import re
import zlib
from collections import Counter
from collections.abc import Collection, Iterator
from functools import partial
from itertools import chain
from pathlib import Path
from typing import IO, cast

from fedspn.base.errors import InputError
from fedspn.base.tables.formats.grid import Grid, Row
from fedspn.base.tables.read.numbers import number_readings

DELIMITERS = (",", ";", "\t", "|", " ")
GZIP_MAGIC = b"\x1f\x8b"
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


def open_bytes(path: Path) -> IO[bytes]:
    with path.open("rb") as file:
        zipped = file.read(2) == GZIP_MAGIC
    return cast("IO[bytes]", gzip.open(path)) if zipped else path.open("rb")


def _decodes(path: Path, encoding: str) -> bool:
    with open_bytes(path) as file:
        try:
            for _ in codecs.iterdecode(iter(partial(file.read, _BLOCK), b""), encoding):
                pass
        except UnicodeError:
            return False
    return True


def _detect_encoding(path: Path, words: Collection[str]) -> str:
    """A file with no mark that is not UTF-8 gets the code page in which it spells most `words`."""
    with open_bytes(path) as file:
        head = file.read(_BLOCK)
    for mark, encoding in MARKS.items():
        if head.startswith(mark):
            return encoding
    if b"\0" in head:
        even, odd = head[0::2].count(0), head[1::2].count(0)
        if max(even, odd) < len(head) / 8 or min(even, odd) > len(head) / 16:
            raise InputError(f"{path} is not a table in a format that fedspn reads")
        return "utf-16-le" if odd > even else "utf-16-be"
    if _decodes(path, "utf-8"):
        return "utf-8"
    telling = {word.casefold() for word in words if not word.isascii()}

    def hits(page: str) -> int:
        text = head.decode(page, errors="replace").casefold()
        return sum(word in text for word in telling)

    return next(p for p in sorted(CODE_PAGES, key=hits, reverse=True) if _decodes(path, p))


def _rows(path: Path, encoding: str, delimiter: str) -> Iterator[Row]:
    line = 0
    try:
        with io.TextIOWrapper(open_bytes(path), encoding, newline="") as file:
            lines = (text.strip() for text in file) if delimiter == " " else file
            reader = csv.reader(chain(lines, [_END]), delimiter=delimiter, skipinitialspace=True)
            end, before = [_END], list[str]()
            for cells in reader:
                first, line = line + 1, reader.line_num
                if line > first and _swallowed_rows(cells, before, delimiter):
                    line = first - 1
                    raise csv.Error("a quotation mark is never closed")
                if cells != end:
                    yield first, (before := cells)
    except UnicodeError:
        raise InputError(f"{path} is not {encoding} text; name its encoding") from None
    except csv.Error as error:
        cause = (
            "a cell is too long, or a quotation mark is never closed"
            if "limit" in str(error)
            else error
        )
        raise InputError(f"{path}, row {line + 1}: {cause}") from None
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise damaged_gzip(path) from None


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


def damaged_gzip(path: Path) -> InputError:
    return InputError(f"{path} is a damaged or incomplete gzip file")


def text_grids(path: Path, encoding: str | None, words: Collection[str]) -> list[Grid]:
    """One reading of the file for each delimiter that it might use."""
    given = encoding
    try:
        encoding = encoding or _detect_encoding(path, words)
        "".encode(encoding)
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise damaged_gzip(path) from None
    except LookupError:
        raise InputError(f"{encoding!r} is not the name of an encoding") from None
    guess = f"it is not UTF-8, and was read as {encoding}; if letters look wrong, pass --encoding"
    guesses = Counter({guess: 0} if not given and encoding in CODE_PAGES else {})
    return [
        Grid(str(path), partial(_rows, path, encoding, delimiter), delimiter, guesses=guesses)
        for delimiter in DELIMITERS
    ]
