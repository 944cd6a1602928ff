"""Files that a console hands to the browser."""

import csv
import io
from collections.abc import Iterable, Iterator, Sequence

from flask import Response

from fedspn.base.presentation.csv import safe_cell


def download(name: str, parts: Iterable[str | bytes]) -> Response:
    kind = "application/json" if name.endswith(".json") else "text/csv"
    disposition = {"Content-Disposition": f'attachment; filename="{name}"'}
    return Response(iter(parts), mimetype=kind, headers=disposition)  # type: ignore[arg-type]


def csv_parts(rows: Iterable[Sequence[object]]) -> Iterator[str]:
    for row in rows:
        csv.writer(line := io.StringIO()).writerow(map(safe_cell, row))
        yield line.getvalue()
