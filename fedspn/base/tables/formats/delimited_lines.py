"""Delimited text for a noisy job: each line is decoded and split without a look at any other."""

import codecs
import csv
import io
import re
from collections import deque
from collections.abc import Callable, Collection, Iterator
from functools import partial
from typing import IO

from fedspn.base.errors import InputError
from fedspn.base.tables.formats.containers import Content
from fedspn.base.tables.formats.delimited import CODE_PAGES, DELIMITERS, MARKS, allow_long_cells
from fedspn.base.tables.formats.grid import Grid, Row
from fedspn.base.tables.formats.limits import MAX_CELL
from fedspn.base.tables.formats.text_lines import blocks_of_lines, lines_in, unpadded

ANY_DELIMITER = ""
"""For a table with no header to show its delimiter: each line shows its own."""
_HEAD_BYTES = 4096
_QUOTED = re.compile(r'"[^"]*"')
_Line = tuple[int, str]


class LooselySplit(list[str]):
    """The cells of a line that ends in an empty one, and in which only some delimiters have a space
    after them, as a comma in a text has.
    """


def _wide_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32, if a byte-order mark or the zero bytes of the first line show it."""
    for mark, encoding in MARKS.items():
        if head.startswith(mark):
            return None if mark == codecs.BOM_UTF8 else encoding
    start = len(head) - len(head.lstrip(b"\r\n\0"))
    line = head[:start] + re.split(rb"[\r\n]", head[start:])[0]
    even, odd = line[0::2].count(0), line[1::2].count(0)
    if max(even, odd) < max(2, len(line) / 8) or min(even, odd) > len(line) / 16:
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _line_decoder(words: Collection[str]) -> Callable[[bytes], str]:
    """A line is UTF-8, or else in the code page in which it spells most of `words`."""
    telling = sorted({word for word in words if not word.isascii()})
    folded = {word.casefold() for word in telling}
    distinct: dict[tuple[bytes, ...], str] = {}
    for page in CODE_PAGES:
        distinct.setdefault(tuple(word.encode(page, "replace") for word in telling), page)
    decoders = [codecs.getdecoder(page) for page in distinct.values()]

    def decode(line: bytes) -> str:
        try:
            return line.decode()
        except UnicodeError:
            best, most = "", -1
        for decoder in decoders:
            text = decoder(line, "replace")[0]
            if (hits := sum(map(text.casefold().__contains__, folded))) > most:
                best, most = text, hits
        return best

    return decode


def _decoded_lines(
    file: IO[str], decode: Callable[[bytes], str] | None, *, guessed: bool = False
) -> Iterator[str]:
    """With `decode`, the file was opened as Latin-1, which gives each byte back as it was."""
    for block in blocks_of_lines(file):
        if block is None:
            yield "\n"  # a line that is past the limit is left out
        elif decode is None or (guessed and block.isascii()):
            yield from lines_in(unpadded(block))
        else:
            yield from (unpadded(decode(line.encode("latin-1"))) for line in lines_in(block))


def _lines(content: Content, encoding: str | None, words: Collection[str]) -> Iterator[str]:
    """A byte that is no character spoils only its own cell."""
    try:
        with content.open() as file:
            head = file.read(_HEAD_BYTES)
            encoding = encoding or _wide_encoding(head)
            if encoding and b"\n".decode(encoding, "replace") != "\n":
                file.seek(0)
                yield from _decoded_lines(io.TextIOWrapper(file, encoding, "replace"), None)
                return
            file.seek(len(codecs.BOM_UTF8) if head.startswith(codecs.BOM_UTF8) else 0)
            stated = (
                partial(bytes.decode, encoding=encoding, errors="replace") if encoding else None
            )
            lines = io.TextIOWrapper(file, "latin-1")
            yield from _decoded_lines(lines, stated or _line_decoder(words), guessed=not stated)
    except UnicodeError:  # only for a missing byte-order mark
        raise InputError(f"{content.label} is not {encoding} text; name its encoding") from None


def _splitter(delimiter: str) -> Callable[[str], list[str] | None]:
    """Gives a line's cells, or None if it leaves a quotation open or has too long a cell."""
    if delimiter == ANY_DELIMITER:
        known = {each: _splitter(each) for each in DELIMITERS}
        return lambda line: known[next(filter(line.strip().__contains__, ";\t|,"), " ")](line)
    waiting, spaced = list[str](), f"{delimiter} "
    reader = csv.reader(iter(waiting.pop, None), delimiter=delimiter, skipinitialspace=True)

    def split(line: str) -> list[str] | None:
        if '"' not in line and " " not in line and delimiter != " " and 1 < len(line) < MAX_CELL:
            return line.rstrip("\n").split(delimiter)  # as the reader would, and faster
        waiting.append(line.strip() if delimiter == " " else line)
        try:
            cells = next(reader)
        except (IndexError, csv.Error):  # IndexError: the reader asked for a second line
            return None
        if spaced in line and cells and not cells[-1] and delimiter != " ":
            unquoted = _QUOTED.sub("x", line).rstrip().rstrip(delimiter)
            if 0 < unquoted.count(spaced) < unquoted.count(delimiter):
                return LooselySplit(cells)
        return cells

    return split


def _single_lines(lines: Callable[[], Iterator[str]], delimiter: str) -> Iterator[Row]:
    split = _splitter(delimiter)
    for number, line in enumerate(lines(), 1):
        if (cells := split(line)) is not None:
            yield number, cells


def _records(lines: Callable[[], Iterator[str]], delimiter: str) -> Iterator[Row]:
    """Joins the lines of a quoted cell. If it is not closed properly, its first line is lost."""
    split, numbered, returned = _splitter(delimiter), enumerate(lines(), 1), deque[_Line]()

    def following() -> _Line | None:
        return returned.popleft() if returned else next(numbered, None)

    def starting_with(first: str, taken: list[_Line]) -> Iterator[str]:
        yield first
        for entry in iter(following, None):
            taken.append(entry)
            yield entry[1]

    for number, line in iter(following, None):
        if (cells := split(line)) is None:
            taken: list[_Line] = []
            record = starting_with(line, taken)
            try:
                cells = next(
                    csv.reader(record, delimiter=delimiter, skipinitialspace=True, strict=True)
                )
            except csv.Error:
                returned.extendleft(reversed(taken))
                continue
        yield number, cells


def line_grids(
    content: Content, encoding: str | None, words: Collection[str], *, multiline: bool
) -> list[Grid]:
    """One reading of the file for each delimiter, and last the one with `ANY_DELIMITER`."""
    try:
        "".encode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"{encoding!r} is not the name of an encoding") from None
    allow_long_cells()
    lines, label = partial(_lines, content, encoding, words), content.label
    rows = _records if multiline else _single_lines
    grids = [Grid(label, partial(rows, lines, each), each) for each in DELIMITERS]
    return [*grids, Grid(label, partial(_single_lines, lines, ANY_DELIMITER), ANY_DELIMITER)]
