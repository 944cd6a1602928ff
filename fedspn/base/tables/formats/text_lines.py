"""The lines of a text, in bounded memory, and without the characters that only pad it."""

import io
import re
from collections.abc import Iterator
from typing import IO

from fedspn.base.tables.formats.limits import MAX_LINE

_BLOCK = 1 << 16
_CELL_EDGES = ',;\t| "\r\n'
_NULS = re.compile("\0+")
_MISREAD_MARK = "\ufeff".encode().decode("cp1252")
"""What a byte-order mark becomes in a program that does not know it."""
_LINE = r'(?:[^"]++|(?<![^,;\t| ])"(?:{})*+"(?![^,;\t| \r\n]))*+'
_DOUBLED = re.compile(_LINE.format('[^"]++|""'))
_ESCAPED = re.compile(_LINE.format(r'[^"\\]++|\\"?'))


def blocks_of_lines(file: IO[str]) -> Iterator[str | None]:
    """Whole lines, many at a time. None stands for one line that is past the limit."""
    while block := file.read(_BLOCK):
        start = max(block.rfind("\n"), block.rfind("\r")) + 1
        rest = file.readline(MAX_LINE + 2)
        if len(block) - start + len(rest.rstrip("\r\n")) <= MAX_LINE:
            yield block + rest
            continue
        yield block[:start]
        yield None
        while rest and not rest.endswith(("\n", "\r")):
            rest = file.readline(_BLOCK)


def lines_in(block: str) -> Iterator[str]:
    """Unlike `str.splitlines`, it breaks only at CR and LF."""
    return io.StringIO(block, newline="")


def _unless_padding(run: re.Match[str]) -> str:
    before, after = run.string[run.start() - 1 : run.start()], run.string[run.end() : run.end() + 1]
    return "" if before in _CELL_EDGES or after in _CELL_EDGES else run[0]


def _with_doubled_quotes(line: str) -> str:
    """R and MySQL write a quotation mark in a text as \\". A line that is also valid CSV stays."""
    is_escaped = '\\"' in line and not _DOUBLED.fullmatch(line) and _ESCAPED.fullmatch(line)
    return line.replace('\\"', '""') if is_escaped else line


def unpadded(text: str) -> str:
    """Without byte-order marks, which pieces of a file bring along, or NULs at a cell's ends.

    A NUL inside a cell stays, as it may have replaced a digit. Escaped quotation marks are doubled.
    """
    if not text.isascii():
        text = text.replace("\ufeff", "").replace(_MISREAD_MARK, "")
    if "\\" in text and '\\"' in text:
        text = "".join(map(_with_doubled_quotes, lines_in(text)))
    return _NULS.sub(_unless_padding, text) if "\0" in text else text
