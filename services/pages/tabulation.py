"""Table 1, as lines of text and as a page."""

from html import escape
from typing import Any

from fedspn import Tabulation
from services.pages.frame import page, table
from spn.rounding import ROUNDED_TO, WITHHELD_UP_TO

_WITHHELD = f"<={WITHHELD_UP_TO}"


def _cell(entry: dict[str, Any]) -> str:
    if entry["count"] is None:
        return _WITHHELD
    interval = f" [{entry['low']:,} to {entry['high']:,}]" if "low" in entry else ""
    percent = "" if entry.get("percent") is None else f" ({entry['percent']:.1f}%)"
    return f"{entry['count']:,}{interval}{percent}"


def lines(result: Tabulation) -> tuple[list[str], list[list[str]]]:
    """The header, and a line for each value with a cell for each group."""
    names = [f"{result.by} = {g['group']}" if result.by else "All" for g in result.groups]
    columns: dict[str, dict[str | None, list[str]]] = {}
    for entry in (*result.counts, *result.missing):
        columns.setdefault(entry["column"], {}).setdefault(entry.get("value"), []).append(
            _cell(entry)
        )
    sizes = [f"about {g['patients']:,}" if g["patients"] else "too few" for g in result.groups]
    body = [["Patients", "", *sizes]]
    for column, values in columns.items():
        for place, (value, cells) in enumerate(values.items()):
            body.append([column * (not place), "(missing)" if value is None else value, *cells])
    return ["Column", "Value", *names], body


def csv_lines(result: Tabulation) -> list[list[Any]]:
    header = ["column", "value", "group", "count", "percent"]
    header += ["low", "high"] * bool(result.privacy)
    entries = (*result.counts, *result.missing)
    return [header, *([entry.get(key) for key in header] for entry in entries)]


def footnote(result: Tabulation) -> str:
    if privacy := result.privacy:
        how = (
            f"Counts have noise for epsilon {privacy['epsilon']:g} and delta {privacy['delta']:g}, "
            "with 95% intervals in brackets."
        )
    else:
        how = (
            f"Counts of {WITHHELD_UP_TO} or fewer are withheld, and the rest are rounded to the "
            f"nearest {ROUNDED_TO}."
        )
    left_out = (
        f" About {result.ungrouped:,} patients have no {result.by}." if result.ungrouped else ""
    )
    return f"{how} Totals, and percentages of the known cells, come from these counts.{left_out}"


def tabulation_page(result: Tabulation) -> str:
    title = "Patients of all sites" + f", by {result.by}" * bool(result.by)
    return page(title, f"{table(*lines(result))}<p>{escape(footnote(result))}</p>")
