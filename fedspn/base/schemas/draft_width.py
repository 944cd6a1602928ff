"""Refusing a table with too many columns to model, without a look at all of them."""

from collections.abc import Collection, Iterator
from dataclasses import replace

from fedspn.base.errors import InputError
from fedspn.base.tables.detect.layout import Layout
from spn.limits import MAX_COLUMNS

_STEP = 4


class TooManyColumnsError(InputError):
    pass


def require_few_enough(fields: Collection[object], label: str) -> None:
    if len(fields) > MAX_COLUMNS:
        raise TooManyColumnsError(
            f"{label} has more columns to model than a schema's limit of {MAX_COLUMNS:,} columns; "
            "draft from a copy with only those that you need"
        )


def _first_columns(layout: Layout, width: int) -> Layout:
    grid = replace(
        layout.grid,
        rows=lambda: ((number, cells[:width]) for number, cells in layout.grid.rows()),
        guesses=layout.grid.guesses.copy(),
        warnings={},
    )
    sample = [(number, texts[:width]) for number, texts in layout.sample]
    return replace(
        layout, grid=grid, header=layout.header[:width], sample=sample, header_cells=width
    )


def narrower_layouts(layout: Layout) -> Iterator[Layout]:
    """Ever more of a very wide table's first columns. Together they are under a third of it."""
    width = 2 * MAX_COLUMNS
    while _STEP * width <= len(layout.header):
        yield _first_columns(layout, width)
        width *= _STEP
