"""Workbooks as grids: xlsx, xls and ods. Cells are read as shown, and hidden ones are reported."""

import warnings
import zipfile
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from fedspn.base.errors import InputError
from fedspn.base.tables.formats.grid import Grid, Row, cell_text, needs_extra
from fedspn.base.tables.formats.limits import BYTES_PER_CELL, check_expanded_size
from fedspn.base.tables.formats.ods import ods_sheets
from fedspn.base.tables.formats.sheets import MOST_ROWS, TOO_MANY_CELLS, Book, Range, Sheet
from fedspn.base.tables.formats.signatures import format_of
from fedspn.base.tables.formats.xls import xls_sheets

HIDDEN_SHEETS = "hidden sheets"
"""A key of a grid's `warnings`."""
_MERGED = "are merged with another, and were given its value"
_MOST_LISTED, _MERGED_BEYOND_TABLE = 8, 256


@contextmanager
def _reading(label: str, kind: str) -> Iterator[None]:
    """A damaged file fails in every way."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except ImportError:
        raise needs_extra(f"{label} is an {kind} workbook, which", "sheets") from None
    except Exception:
        raise InputError(f"{label} is not an {kind} workbook, or is damaged or locked") from None


def column_letters(place: int) -> str:
    """As a spreadsheet heads the column, which is counted from 0 here."""
    rest, last = divmod(place, 26)
    return (column_letters(rest - 1) if rest else "") + chr(ord("A") + last)


def _listed(names: list[str]) -> str:
    more = len(names) - _MOST_LISTED
    return ", ".join(names[:_MOST_LISTED]) + (f" and {more:,} more" if more > 0 else "")


def _reporting_hidden(sheet: Sheet, said: dict[str, str]) -> Iterator[Row]:
    """The sheet's rows, from 0. Only rows and columns that hold something count as hidden."""
    count, first, seen = 0, 0, set[int]()
    unseen: list[int] | None = None
    for number, cells, hidden in sheet.rows():
        if hidden:
            count, first = count + 1, first or number + 1
            said["hidden rows"] = (
                f"rows that are hidden or filtered out were read like the others ({count:,}), and "
                f"the first is row {first}; delete any that should not count"
            )
        if unseen is None:
            unseen = sorted(sheet.hidden_columns)
        if unseen and unseen[0] < len(cells):
            there = (place for place in unseen[: len(cells)] if place < len(cells))
            if found := {place for place in there if cell_text(cells[place])}:
                seen, unseen = seen | found, [place for place in unseen if place not in found]
                letters = _listed(list(map(column_letters, sorted(seen))))
                said["hidden columns"] = f"hidden columns were read like the others: {letters}"
        yield number, cells


def _with_blank_rows(rows: Iterable[Row]) -> Iterator[tuple[int, list[object]]]:
    """Up to the last row that holds anything."""
    following = 0
    for number, cells in rows:
        if number >= MOST_ROWS:
            raise ValueError("a sheet has no such row")
        for blank in range(following, number):
            yield blank, []
        following = number + 1
        yield number, cells if isinstance(cells, list) else list(cells)


def _within_limit(rows: Iterable[Row], book: Book) -> Iterator[Row]:
    """Every row above a cell is read, and each may be made as wide as the widest."""
    widest = 0
    for row in rows:
        widest = max(widest, len(row[1]))
        size = BYTES_PER_CELL * row[0] * widest
        check_expanded_size(book.label, size, book.stored, TOO_MANY_CELLS)
        yield row


def _unmerged(
    ranges: Iterable[Range],
    rows: Iterable[Row],
    guesses: Counter[str],
    said: dict[str, str],
    last_filled: int,
) -> Iterator[Row]:
    """A title or a note that spans the table stays one cell, and a merge ends at a cell that has
    kept a value of its own.

    No row after the number `last_filled` takes a value from a row above it.
    """
    starting, open_, filled = defaultdict(list), dict[int, tuple[object, int, int]](), 0
    widest = 0
    for top, *rest in ranges:
        starting[top].append(rest)
    for number, cells in _with_blank_rows(rows):
        widest = max(widest, len(cells))
        if number in starting:
            alone = sum(map(bool, map(cell_text, cells))) == 1
            for left, bottom, right in sorted(starting.pop(number)):
                if left < len(cells) and cell_text(cells[left]) and not (alone and right > left):
                    last = min(right, max(widest, left + _MERGED_BEYOND_TABLE))
                    open_[left] = cells[left], bottom, max(left, last)
        for left, (value, bottom, right) in list(open_.items()):
            covered = [cell for cell in cells[left : right + 1] if cell_text(cell)]
            if any(cell != value for cell in covered):
                said.setdefault(
                    "covered",
                    f"values that merged cells hide were read, first in row {number + 1}",
                )
                del open_[left]
                continue
            cells += [None] * (right + 1 - len(cells))
            cells[left : right + 1] = [value] * (right + 1 - left)
            if filled := filled + right + 1 - left - len(covered):
                guesses[_MERGED] = filled
            if min(bottom, last_filled - 1) <= number:
                del open_[left]
        yield number + 1, cells


def _loader(path: Path, head: bytes, book: Book) -> tuple[str, Callable[[], list[Sheet]]]:
    if format_of(head) == "xls":
        return "xls", partial(xls_sheets, path, book)
    with _reading(book.label, "xlsx"), zipfile.ZipFile(path) as archive:
        expanded = sum(part.file_size for part in archive.infolist())
        check_expanded_size(book.label, expanded, book.stored, "save the table as CSV")
        if "content.xml" in archive.namelist():
            return "ods", partial(ods_sheets, path, book)
    from fedspn.base.tables.formats.xlsx import xlsx_sheets  # openpyxl is slow to import

    return "xlsx", partial(xlsx_sheets, path, book)


def workbook_grids(
    path: Path, head: bytes, book: Book, wanted: str | None, last_filled: int = MOST_ROWS
) -> list[Grid]:
    """One for each visible sheet, or for the `wanted` one. `last_filled` is as for `_unmerged`."""
    kind, load = _loader(path, head, book)
    with _reading(book.label, kind), warnings.catch_warnings(action="ignore"):
        sheets = {sheet.name: sheet for sheet in load()}
    if wanted is not None and wanted not in sheets:
        raise InputError(f"{book.label} has no sheet {wanted!r}; it has {', '.join(sheets)}")

    def rows(sheet: Sheet, guesses: Counter[str], said: dict[str, str]) -> Iterator[Row]:
        with _reading(book.label, kind):
            own = _within_limit(_reporting_hidden(sheet, said), book)
            merged = _unmerged(sheet.merged(), own, guesses, said, last_filled)
            yield from _within_limit(merged, book)

    names = [wanted] if wanted else [name for name, sheet in sheets.items() if sheet.visible]
    hidden = [repr(name) for name, sheet in sheets.items() if not sheet.visible and not wanted]
    unread = f"hidden sheets were not read: {_listed(hidden)}; --sheet picks one"
    if not names:
        raise InputError(f"{book.label}: {unread}" if hidden else f"{book.label} is empty")
    grids = []
    for name in names:
        others = _listed([repr(other) for other in names if other != name])
        guesses = Counter(
            {f"this sheet was chosen over {others}; --sheet picks another": 0} if others else {}
        )
        said = {HIDDEN_SHEETS: unread} if hidden else {}
        own = partial(rows, sheets[name], guesses, said)
        label = f"{book.label}, sheet {name!r}"
        grids.append(Grid(label, own, sheet=name, guesses=guesses, warnings=said))
    return grids
