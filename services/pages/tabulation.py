"""Table 1, as lines of text and as a page."""

from html import escape
from typing import Any

from fedspn import Tabulation
from fedspn.base.tabulation import footnote, lines
from services.pages.frame import page, table


def csv_lines(result: Tabulation) -> list[list[Any]]:
    header = ["column", "value", "label", "group", "count", "percent"]
    header += ["low", "high"] * bool(result.privacy)
    entries = (*result.counts, *result.missing)
    return [header, *([entry.get(key) for key in header] for entry in entries)]


def tabulation_page(result: Tabulation) -> str:
    title = "Patients of all sites" + f", by {result.by}" * bool(result.by)
    return page(title, f"{table(*lines(result))}<p>{escape(footnote(result))}</p>")
