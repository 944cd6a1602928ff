"""Cells in rows, before anything is known about their meaning."""

import math
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date, timedelta

from fedspn.base.errors import InputError

Row = tuple[int, Sequence[object]]
"""The row's number, as its owner would count it, and its cells."""
_NO_KEYS = (bool, memoryview, tuple)


@dataclass(frozen=True)
class DayCount:
    """How a statistics package stores a date: as a number of units since a day of its own."""

    start: date
    units_per_day: int

    def date_of(self, number: float) -> date:
        return self.start + timedelta(days=number // self.units_per_day)


@dataclass(frozen=True)
class Grid:
    """One way to read a source: a delimiter of a text file, or a sheet of a workbook."""

    label: str
    rows: Callable[[], Iterator[Row]]
    delimiter: str | None = None
    sheet: str | None = None
    guesses: Counter[str] = field(default_factory=Counter)
    """What its reading assumes, and for how many cells if that is known."""
    titles: Mapping[str, str] = field(default_factory=dict)
    """By heading, where the source describes its columns."""
    day_counts: Mapping[str, DayCount] = field(default_factory=dict)
    """By heading, for the columns whose numbers the source declares to be dates."""
    warnings: dict[str, str] = field(default_factory=dict)
    """By topic: what its owner may not expect, such as hidden rows. Reading adds to them."""
    lines: Callable[[], Iterator[str]] | None = None
    """Of a text file, before they are split."""
    periods: frozenset[str] = frozenset()
    """The headings of those that it declares to count calendar weeks, months or quarters."""

    @property
    def laid_out_by_hand(self) -> bool:
        """Whether it can have titles, blank rows and notes. If not, its first row is the header."""
        return self.delimiter is not None or self.sheet is not None


@dataclass(frozen=True)
class Percent:
    """A number that a spreadsheet shows as a hundred times itself."""

    fraction: float

    def __str__(self) -> str:
        return f"{100 * self.fraction:.12g}%"


@dataclass(frozen=True, eq=False)
class Labelled:
    """A code of a statistics package. Its source makes one for each code of each column."""

    code: object
    labels: Mapping[object, str]
    """Of the whole column."""
    declared_missing: bool = False

    def __str__(self) -> str:
        return str(self.code)


def typed(cell: object) -> object:
    """Fit to be a dict's key, to which True and 1 would be the same."""
    if cell.__hash__ is None or isinstance(cell, _NO_KEYS):
        return str(cell)
    return cell


def cell_text(cell: object) -> str:
    """Trimmed text for a cell of any type."""
    if cell is None or (isinstance(cell, float) and math.isnan(cell)):
        return ""
    text = cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)
    if text.isascii():
        return text.strip()
    return unicodedata.normalize("NFC", text.replace("\u200b", "").replace("\ufeff", "")).strip()


def trimmed(cells: Sequence[object]) -> list[str]:
    texts = list(map(cell_text, cells))
    while texts and not texts[-1]:
        texts.pop()
    return texts


def fold(text: str) -> str:
    return " ".join(text.casefold().split())


def extra_hint(what: str, extra: str) -> str:
    """It names the extra's libraries, as fedspn itself is not on a package index."""
    libraries = {
        "postgres": '"psycopg[binary]"',
        "sheets": "xlrd",
        "sklearn": "scikit-learn",
        "stats": "pyreadstat",
    }
    return f"{what} needs the {extra} extra: run `pip install {libraries[extra]}`"


def needs_extra(what: str, extra: str) -> InputError:
    return InputError(extra_hint(what, extra))
