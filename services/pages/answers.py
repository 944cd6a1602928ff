"""The blocks that a model's calls for files yield, as rows and as CSV."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from fedspn.base.presentation import csv

Columns = Mapping[str, Any]


def rows_of(block: Columns) -> list[tuple[Any, ...]]:
    columns = [cells if isinstance(cells, list) else cells.tolist() for cells in block.values()]
    return list(zip(*columns, strict=True))


def csv_parts(blocks: Iterable[Columns]) -> Iterator[tuple[int, str]]:
    """Each block's number of rows, and its lines. The first has the header too."""
    for number, block in enumerate(blocks):
        rows = rows_of(block)
        yield len(rows), csv.lines(rows if number else [list(block), *rows])
