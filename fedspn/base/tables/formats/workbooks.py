"""Workbooks as grids: xlsx, xls and ods. A cell is read as its owner sees it."""

import io
import re
import warnings
import zipfile
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

from fedspn.base.errors import InputError
from fedspn.base.tables.formats.grid import Grid, Percent, Row, cell_text, needs_extra, typed

ZIP_MAGIC, OLE_MAGIC = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_MERGED = "are merged with another, and were given its value"
_MOST_ROWS, _MOST_COLUMNS = 1 << 20, 1 << 14
_Range = tuple[int, int, int, int]
"""First row, first column, last row and last column, all from 0."""
_Sheet = tuple[list[_Range], Iterator[list[object]]]
_Sheets = dict[str, tuple[bool, Callable[[], Any]]]
"""By name: whether it is visible, and a context that opens it."""


@contextmanager
def _reading(path: Path, kind: str) -> Iterator[None]:
    """These libraries fail in every way on a damaged file."""
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions
            yield
    except InputError:
        raise
    except ImportError:
        raise needs_extra(f"{path} is an {kind} workbook, which", "sheets") from None
    except Exception:
        raise InputError(f"{path} is not an {kind} workbook, or is damaged or locked") from None


@lru_cache(maxsize=256)
def _shows_percent(number_format: str) -> bool:
    return "%" in re.sub(r'"[^"]*"|\\.|\[[^]]*]|_.', "", number_format)


def _shown(value: object, number_format: str) -> object:
    if type(value) in (int, float) and _shows_percent(number_format):
        return Percent(float(value))  # type: ignore[arg-type]
    return typed(value)


def _xlsx_ranges(sheet: Any) -> list[_Range]:
    """openpyxl gives them only with the whole sheet in memory."""
    from openpyxl.utils import range_boundaries

    found, rest = set[bytes](), b""
    with sheet._get_source() as source:  # noqa: SLF001
        while block := source.read(1 << 20):
            found.update(
                re.findall(
                    rb"<(?:\w+:)?mergeCell\s+ref=.([A-Z]+[0-9]+:[A-Z]+[0-9]+)\W", rest + block
                )
            )
            rest = block[-100:]
    corners: Iterator[Any] = (range_boundaries(each.decode()) for each in found)
    return [(top - 1, left - 1, bottom - 1, right - 1) for left, top, right, bottom in corners]


@contextmanager
def _xlsx_book(path: Path, *, formulas: bool = False) -> Iterator[Any]:
    import openpyxl

    with path.open("rb") as file:
        with _reading(path, "xlsx"):
            book = openpyxl.load_workbook(file, read_only=True, data_only=not formulas)
        with closing(book):
            yield book


@contextmanager
def _xlsx_sheet(path: Path, name: str) -> Iterator[_Sheet]:
    def rows() -> Iterator[list[object]]:
        pairs = zip(
            values[name].iter_rows(), formulas[name].iter_rows(values_only=True), strict=True
        )
        # This warning would quote the cell. The cell itself reads as #VALUE!.
        warnings.filterwarnings("ignore", "Cell .* is marked as a date", module="openpyxl")
        for cells, written in pairs:
            # A formula that was never calculated must not pass for an empty cell.
            yield [
                (str(text) if text and c.data_type == "n" else None)
                if c.value is None
                else _shown(c.value, c.number_format)
                for c, text in zip(cells, written, strict=True)
            ]

    with _xlsx_book(path) as values, _xlsx_book(path, formulas=True) as formulas:
        for book in (values, formulas):
            book[name].reset_dimensions()  # some programs record a wrong size
        yield _xlsx_ranges(values[name]), rows()


def _xlsx(path: Path) -> _Sheets:
    with _xlsx_book(path) as book:
        visible = {sheet.title: sheet.sheet_state == "visible" for sheet in book.worksheets}
    return {name: (shown, partial(_xlsx_sheet, path, name)) for name, shown in visible.items()}


def _xls(path: Path) -> _Sheets:
    import xlrd

    book = xlrd.open_workbook(
        str(path), formatting_info=True, logfile=io.StringIO(), ragged_rows=True
    )

    def value(cell: Any) -> object:
        if cell.ctype == xlrd.XL_CELL_NUMBER:
            style = book.format_map.get(book.xf_list[cell.xf_index].format_key)
            return _shown(
                int(cell.value) if cell.value.is_integer() else cell.value,
                style.format_str if style else "",
            )
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(min(2e6, abs(cell.value)), book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return str(bool(cell.value)) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    @contextmanager
    def opened(sheet: Any) -> Iterator[_Sheet]:
        ranges = [
            (top, left, bottom - 1, right - 1) for top, bottom, left, right in sheet.merged_cells
        ]
        yield ranges, (list(map(value, row)) for row in sheet.get_rows())

    return {sheet.name: (not sheet.visibility, partial(opened, sheet)) for sheet in book.sheets()}


def _ods(path: Path) -> _Sheets:
    from odf import opendocument, table, teletype
    from odf.namespaces import OFFICENS, TABLENS

    def count(node: Any, name: str) -> int:
        return int(node.attributes.get((TABLENS, f"number-{name}"), 1))

    def value(cell: Any) -> object:
        kind, number = (cell.attributes.get((OFFICENS, key)) for key in ("value-type", "value"))
        if kind in ("float", "currency", "percentage"):
            exact = float(number)
            number_format = "%" if kind == "percentage" else ""
            return _shown(int(exact) if exact.is_integer() else exact, number_format)
        stated = (
            cell.attributes.get((OFFICENS, f"{kind}-value"))
            if kind in ("boolean", "date")
            else None
        )
        lines = (
            teletype.extractText(p)
            for p in cell.childNodes
            if getattr(p, "tagName", "") == "text:p"
        )
        return stated or "\n".join(lines) or None

    @contextmanager
    def opened(sheet: Any) -> Iterator[_Sheet]:
        ranges: list[_Range] = []
        runs: list[tuple[list[object], int]] = []
        top = 0
        for row in sheet.getElementsByType(table.TableRow):
            cells: list[object] = []
            for cell in (
                node for node in row.childNodes if "table-cell" in getattr(node, "tagName", "")
            ):
                high, wide = count(cell, "rows-spanned"), count(cell, "columns-spanned")
                if high * wide > 1:
                    ranges.append((top, len(cells), top + high - 1, len(cells) + wide - 1))
                cells += [value(cell)] * min(
                    count(cell, "columns-repeated"), _MOST_COLUMNS - len(cells)
                )
            while cells and cells[-1] is None:
                cells.pop()
            runs.append((cells, repeats := min(count(row, "rows-repeated"), _MOST_ROWS - top)))
            top += repeats
        while runs and not runs[-1][0] and runs[-1][1] > 100:  # the padding up to the sheet's end
            runs.pop()
        yield ranges, (list(cells) for cells, repeats in runs for _ in range(repeats))

    sheets = opendocument.load(str(path)).spreadsheet.getElementsByType(table.Table)
    return {sheet.getAttribute("name"): (True, partial(opened, sheet)) for sheet in sheets}


def _unmerged(
    ranges: list[_Range], rows: Iterator[list[object]], guesses: Counter[str], last_filled: int
) -> Iterator[Row]:
    """A title or a note that spans the table stays one cell.

    No row after the number `last_filled` takes a value from a row above it.
    """
    starting, open_, filled = defaultdict(list), list[tuple[object, int, int, int]](), 0
    for top, *rest in ranges:
        starting[top].append(rest)
    for number, cells in enumerate(rows):
        alone = number in starting and sum(map(bool, map(cell_text, cells))) == 1
        for left, bottom, right in starting.pop(number, ()):
            if left < len(cells) and cell_text(cells[left]) and not (alone and right > left):
                open_.append((cells[left], left, bottom, min(right, _MOST_COLUMNS)))
                filled -= 1
        for value, left, _, right in open_:
            cells += [None] * (right + 1 - len(cells))
            cells[left : right + 1] = [value] * (right + 1 - left)
            guesses[_MERGED] = filled = filled + right + 1 - left
        open_ = [each for each in open_ if min(each[2], last_filled - 1) > number]
        if number >= _MOST_ROWS:
            raise ValueError
        yield number + 1, cells


def workbook_grids(
    path: Path, head: bytes, wanted: str | None, last_filled: int = _MOST_ROWS
) -> list[Grid]:
    kind, load = "xlsx", _xlsx
    with _reading(path, kind):
        if head.startswith(OLE_MAGIC):
            kind, load = "xls", _xls
        else:
            with zipfile.ZipFile(path) as archive:
                kind, load = ("ods", _ods) if "content.xml" in archive.namelist() else (kind, load)
    with _reading(path, kind):
        sheets = load(path)
    if wanted is not None and wanted not in sheets:
        raise InputError(f"{path} has no sheet {wanted!r}; it has {', '.join(sheets)}")

    def rows(name: str, guesses: Counter[str]) -> Iterator[Row]:
        try:
            with sheets[name][1]() as (ranges, cells):
                yield from _unmerged(ranges, cells, guesses, last_filled)
        except Exception:
            with _reading(path, kind):
                raise

    names = [wanted] if wanted else [name for name, (visible, _) in sheets.items() if visible]
    grids = []
    for name in names:
        others = ", ".join(repr(other) for other in names if other != name)
        guesses = Counter(
            {f"this sheet was chosen over {others}; --sheet picks another": 0} if others else {}
        )
        grids.append(
            Grid(
                f"{path}, sheet {name!r}", partial(rows, name, guesses), sheet=name, guesses=guesses
            )
        )
    return grids
