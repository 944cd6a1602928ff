"""`fedspn datasets`."""

from dataclasses import asdict
from typing import TYPE_CHECKING

from services.cli import options as o
from services.cli.terminal import note, print_json, print_table

if TYPE_CHECKING:
    from fedspn.base.offers import DatasetInfo, OfferedColumn

_MOST_VALUES = 12


def _values_text(column: "OfferedColumn") -> str:
    values = [
        value if label == value else f"{value} ({label})"
        for value, label in zip(column.values, column.labels, strict=True)
    ]
    if len(values) > _MOST_VALUES:
        values[_MOST_VALUES:] = [f"and {len(values) - _MOST_VALUES} more"]
    return "for --where only" if column.type == "date" else ", ".join(values)


def _print_alike(alike: list["DatasetInfo"]) -> None:
    """Data sets of several sites that have the same name and columns."""
    first = alike[0]
    print(f"{first.name}, at {', '.join(dataset.site for dataset in alike)}")
    lines = [
        (c.name, c.title or "", f"{c.type} ({c.unit})" if c.unit else c.type, _values_text(c))
        for c in first.columns
    ]
    print_table(["COLUMN", "TITLE", "TYPE", "VALUES"], lines)
    if first.withheld:
        print(f"Withheld: {', '.join(first.withheld)}")


def datasets(profile: o.Profile = None, as_json: o.Json = False) -> None:
    """Show what each site offers: its data sets' names and columns, and no counts.

    \b
    Example: fedspn datasets --profile fed/profile.yaml
    """
    with o.connect(profile) as client:
        offered = client.datasets()
    if as_json:
        print_json([asdict(dataset) for dataset in offered])
        return
    if not offered:
        note("No data set is listed.")
    groups: dict[object, list[DatasetInfo]] = {}
    for dataset in offered:
        groups.setdefault((dataset.name, dataset.columns, dataset.withheld), []).append(dataset)
    for number, alike in enumerate(groups.values()):
        if number:
            print()
        _print_alike(alike)
