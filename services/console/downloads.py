"""Files that a console hands to the browser."""

from collections.abc import Iterable, Iterator, Sequence

from flask import Response

from fedspn.base.presentation import csv


def download(name: str, parts: Iterable[str | bytes]) -> Response:
    kinds = {"json": "application/json", "html": "text/html"}
    kind = kinds.get(name.rpartition(".")[2], "text/csv")
    disposition = {"Content-Disposition": f'attachment; filename="{name}"'}
    return Response(iter(parts), mimetype=kind, headers=disposition)  # type: ignore[arg-type]


def csv_parts(rows: Iterable[Sequence[object]]) -> Iterator[str]:
    for row in rows:
        yield csv.lines([row], "\r\n")
