"""The sheets of a workbook of Excel 97 to 2003."""

import io
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from fedspn.base.tables.formats.grid import Percent
from fedspn.base.tables.formats.sheets import Book, Range, Sheet, SheetRow, shows_percent
from fedspn.base.tables.formats.signatures import other_compound_kind, wrong_kind


def _opened(path: Path, book: Book) -> Any:
    try:
        import xlrd

        return xlrd.open_workbook(
            str(path), formatting_info=True, logfile=io.StringIO(), ragged_rows=True
        )
    except Exception as error:
        if kind := other_compound_kind(path.read_bytes()):
            raise wrong_kind(book.label, *kind) from None
        if "encrypted" in str(error):
            what = "a workbook that is locked with a password"
            raise wrong_kind(book.label, what, "save it without one") from None
        raise


def _rows(workbook: Any, sheet: Any) -> Iterator[SheetRow]:
    import xlrd

    def value(cell: Any) -> object:
        if cell.ctype == xlrd.XL_CELL_NUMBER:
            style = workbook.format_map.get(workbook.xf_list[cell.xf_index].format_key)
            if style and shows_percent(style.format_str):
                return Percent(cell.value)
            return int(cell.value) if cell.value.is_integer() else cell.value
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(min(2e6, abs(cell.value)), workbook.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return str(bool(cell.value)) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    for number, row in enumerate(sheet.get_rows()):
        cells = list(map(value, row))
        while cells and cells[-1] == "":
            cells.pop()
        if cells:
            look = sheet.rowinfo_map.get(number)
            yield number, cells, bool(look and (look.hidden or not look.height))


def _merged(sheet: Any) -> list[Range]:
    return [(top, left, bottom - 1, right - 1) for top, bottom, left, right in sheet.merged_cells]


def xls_sheets(path: Path, book: Book) -> list[Sheet]:
    workbook = _opened(path, book)
    return [
        Sheet(
            sheet.name,
            not sheet.visibility,
            partial(_rows, workbook, sheet),
            partial(_merged, sheet),
            {place for place, look in sheet.colinfo_map.items() if look.hidden or not look.width},
        )
        for sheet in workbook.sheets()
    ]
