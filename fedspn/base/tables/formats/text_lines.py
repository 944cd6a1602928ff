"""The lines of a text, in bounded memory, and without the characters that only pad it."""

import io
import re
from collections.abc import Iterator
from typing import IO

from fedspn.base.tables.formats.limits import MAX_LINE

_BLOCK = 1 << 16
_CELL_EDGES = ',;\t| "\r\n'
_NULS = re.compile("\0+")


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


def unpadded(text: str) -> str:
    """Without byte-order marks, which pieces of a file bring along, or NULs at a cell's ends.

    A NUL inside a cell stays, as it may have replaced a digit.
    """
    text = text.replace("\ufeff", "")
    return _NULS.sub(_unless_padding, text) if "\0" in text else text
