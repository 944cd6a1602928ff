"""Cells in rows, before anything is known about their meaning."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

Row = tuple[int, Sequence[object]]
"""The row's number, as its owner would count it, and its cells."""


@dataclass(frozen=True)
class Grid:
    """One way to read a source: a delimiter of a text file, or a sheet of a workbook."""

    label: str
    rows: Callable[[], Iterator[Row]]
    delimiter: str | None = None
    sheet: str | None = None

    @property
    def laid_out_by_hand(self) -> bool:
        """Whether it can have titles, blank rows and notes. If not, its first row is the header."""
        return self.delimiter is not None or self.sheet is not None
