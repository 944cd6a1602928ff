"""Writing results as CSV, whole or not at all, and so that text stays text in a spreadsheet."""

import csv
import io
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, TextIO

from fedspn.base.errors import InputError
from fedspn.base.presentation.csv import safe_cell

if TYPE_CHECKING:
    import pandas as pd

_ROWS_AT_ONCE = 50_000


def check_destination(out: Path | None, inputs: Iterable[Path | None] = ()) -> None:
    """Before any work is done, so that none is wasted."""
    if out is None:
        return
    if out.is_dir() or not out.absolute().parent.is_dir():
        raise InputError(f"cannot write {out}: it is a folder, or its folder does not exist")
    if out.is_file() and any(path and path.exists() and out.samefile(path) for path in inputs):
        raise InputError(f"{out} is also an input, and would be lost; choose another name")
    if out.suffix.lower() in (".xlsx", ".parquet", ".gz"):
        raise InputError(f"fedspn writes plain text, so {out} would be misnamed")


@contextmanager
def text_output(out: Path | None) -> Iterator[TextIO]:
    from fedspn.base.files import replacing

    if out is None:
        yield sys.stdout
    else:
        with replacing(out) as file:
            text = io.TextIOWrapper(file, "utf-8", newline="", write_through=True)
            yield text
            text.detach()


@contextmanager
def csv_rows(out: Path | None) -> Iterator[Callable[[Iterable[Sequence[object]]], None]]:
    with text_output(out) as stream:
        writer = csv.writer(stream, lineterminator="\n")
        yield lambda rows: writer.writerows(map(safe_cell, row) for row in rows)


def write_categories(frame: "pd.DataFrame", out: Path | None) -> None:
    """As `csv_rows` would, but quickly, for columns that have few distinct values."""
    import numpy as np

    def spelled(cell: object) -> str:
        csv.writer(line := io.StringIO(), lineterminator="\r\n").writerow([safe_cell(cell)])
        return line.getvalue().removesuffix("\r\n")

    factors = [column.factorize() for _, column in frame.items()]
    # An empty cell's code is -1, which picks the empty text at the end.
    texts = [np.array([*map(spelled, values.tolist()), ""], object) for _, values in factors]
    with text_output(out) as stream:
        stream.write(",".join(map(spelled, frame.columns)) + "\n")
        for start in range(0, len(frame), _ROWS_AT_ONCE):
            own = (
                t[c[start:][:_ROWS_AT_ONCE]].tolist()
                for t, (c, _) in zip(texts, factors, strict=True)
            )
            stream.write("\n".join(map(",".join, zip(*own, strict=True))) + "\n")
