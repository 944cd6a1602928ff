"""A presentation's table as CSV that a program can parse and a spreadsheet will not run."""

import csv
import io
import re
from collections.abc import Iterable, Sequence

from fedspn.base.presentation.content import Presentation, Table, sentence

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")


def safe_cell(cell: object) -> object:
    if isinstance(cell, bool):
        return str(cell).lower()
    if isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell):
        return "'" + cell  # a spreadsheet would run it; fedspn's reader takes the mark off again
    return cell


def lines(rows: Iterable[Sequence[object]], ending: str = "\n") -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator=ending).writerows(map(safe_cell, row) for row in rows)
    return text.getvalue()


def about(presentation: Presentation, table: Table | None = None) -> str:
    """The title, facts, figures, warnings and notes, in one line."""
    named = {**presentation.facts, **presentation.figures}
    parts = [
        presentation.title,
        *(f"{name}: {value}" for name, value in named.items()),
        *(f"Warning: {warning}" for warning in presentation.all_warnings),
        *presentation.notes,
    ]
    if table and table.note:
        parts.append(table.note)
    return " ".join(" ".join(map(sentence, parts)).split())


def render(presentation: Presentation, table: Table | None = None) -> str:
    """One table, by default the first.

    CSV has no place for a heading, so the first cell of a last column, `about`, says what it is.
    """
    tables = (each for part in presentation.with_sections() for each in part.tables)
    tables = (each for each in tables if not each.is_appendix)
    table = table or next(tables, Table("", (), ()))
    header, rows = list(table.header), [list[object](row) for row in table.rows]
    if table.records:
        header = list(dict.fromkeys(key for record in table.records for key in record))
        rows = [[record.get(key) for key in header] for record in table.records]
    first, *others = rows or [[None] * len(header)]
    described = [*first, about(presentation, table)]
    return lines([[*header, "about"], described, *([*row, None] for row in others)])
