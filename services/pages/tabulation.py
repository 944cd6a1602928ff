"""Table 1, as lines of text and as a page."""

from html import escape
from typing import Any

from fedspn import Tabulation
from fedspn.base.tabulation import footnote, lines
from services.pages.frame import page, table


def csv_lines(result: Tabulation) -> list[list[Any]]:
    header = ["column", "value", "label", "group", "count", "percent"]
    if result.privacy:
        header += ["low", "high"]
    header += ["percent_low", "percent_high"]
    entries = (*result.counts, *result.missing)
    return [header, *([entry.get(key) for key in header] for entry in entries)]


def tabulation_page(result: Tabulation) -> str:
    title = f"Patients of all sites, by {result.by}" if result.by else "Patients of all sites"
    return page(title, f"{table(*lines(result))}<p>{escape(footnote(result))}</p>")
