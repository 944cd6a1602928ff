"""`fedspn data split`."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from fedspn.base.errors import InputError
from services.cli import options as o
from services.cli.terminal import note, print_json, print_table
from services.pages.csv import csv_rows

if TYPE_CHECKING:
    from fedspn.base.tables.read.reader import TableReader

_REST = "rest"
_OPEN_FILES = 100
_MOST_SITES = 1000


def _rows(reader: "TableReader") -> Iterator[tuple[str, ...]]:
    from fedspn.base.tables.read.reader import texts_of

    for chunk in reader.chunks():
        yield from zip(*(texts_of(chunk, i) for i in range(len(chunk.cells))), strict=True)


def _file_stems(column: str, values: Iterable[str]) -> dict[str, str]:
    """COLUMN-VALUE, safe on any file system, and different even where case does not count."""
    stems, taken = dict[str, str](), set[str]()
    for value in values:
        first = stem = re.sub(r"[^\w.+-]+", "_", f"{column}-{value}").strip("_.-")[:50] or "site"
        while stem.casefold() in taken or stem.casefold() == _REST:
            stem = f"{first}-{len(taken) + len(stem)}"
        taken.add((stems.setdefault(value, stem)).casefold())
    return stems


def _by_column(reader: "TableReader", column: str, sites: int) -> tuple[list[str], list[str]]:
    """The files' stems, and each row's."""
    place = reader.place_of(column)
    values = [row[place].strip() for row in _rows(reader)]
    blank = {"", *reader.schema.missing_values}
    commonest = Counter(value for value in values if value not in blank).most_common(sites)
    if len(commonest) < sites:
        raise InputError(f"{column!r} has {len(commonest)} values, too few for {sites} sites")
    stems = _file_stems(column, (value for value, _ in commonest))
    return [*stems.values(), _REST], [stems.get(value, _REST) for value in values]


def _write(reader: "TableReader", paths: dict[str, Path], destinations: list[str]) -> None:
    for start in range(0, len(paths), _OPEN_FILES):
        with ExitStack() as files:
            some = list(paths.items())[start : start + _OPEN_FILES]
            writers = {stem: files.enter_context(csv_rows(path)) for stem, path in some}
            for write in writers.values():
                write([reader.layout.header])
            for stem, row in zip(destinations, _rows(reader), strict=True):
                if stem in writers:
                    writers[stem]([row])


def split(
    file: o.Table,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Gets site-1.csv, site-2.csv, ...")],
    sites: Annotated[
        int, typer.Option(metavar="N", min=2, max=_MOST_SITES, help="How many files.")
    ] = 3,
    by: Annotated[
        str | None,
        typer.Option(
            metavar="COLUMN",
            help="Write COLUMN-VALUE.csv for each of its N commonest values, and rest.csv.",
        ),
    ] = None,
    partition: Annotated[
        Literal["iid", "dirichlet", "clustered"],
        typer.Option(help="At random, by Dirichlet shares of k-means clusters, or a cluster each."),
    ] = "iid",
    beta: Annotated[
        float, typer.Option(min=0.001, max=1e6, help="For dirichlet. Smaller is more uneven.")
    ] = 0.5,
    seed: Annotated[int, typer.Option(metavar="N", min=0, help="Repeats a split.")] = 0,
    schema: o.SchemaFile = None,
    sheet: o.Sheet = None,
    encoding: o.Encoding = None,
    as_json: o.Json = False,
) -> None:
    """Deal one table out to several site files, to try a federation on it.

    \b
    Example: fedspn data split trial.csv --by hospital --sites 12 --out sites
    """
    from fedspn.base.schemas.binary_default import schema_for
    from fedspn.base.tables.read.reader import TableReader
    from fedspn.base.tables.read.streaming import rereadable
    from services.local.partition import assign_sites
    from spn.limits import FEWEST_FITTED_ROWS

    if by is not None and partition != "iid":
        raise InputError("give --by or --partition, not both")
    with rereadable(file) as readable:
        if by is None or schema:
            reader = TableReader.of_file(
                readable, schema_for([readable], schema), sheet, encoding, row_by_row=True
            )
        else:
            reader = TableReader.without_schema(readable, sheet, encoding)
        if by is None:
            codes, stems = reader.read(), [f"site-{number + 1}" for number in range(sites)]
            if len(codes) < sites * FEWEST_FITTED_ROWS:
                raise InputError(f"{file} has too few rows for {sites} sites")
            assigned = assign_sites(codes, reader.schema.sizes, sites, partition, beta, seed)
            destinations = [stems[site] for site in assigned]
        else:
            stems, destinations = _by_column(reader, by, sites)
        sizes, paths = Counter(destinations), {stem: out / f"{stem}.csv" for stem in stems}
        if by is None and (fewest := min(sizes[stem] for stem in stems)) < FEWEST_FITTED_ROWS:
            raise InputError(f"a site would get {fewest} rows; try another --seed or fewer sites")
        if any(out.glob("site-*.csv")) or any(path.exists() for path in paths.values()):
            raise InputError(f"{out} already holds site files; choose another folder")
        out.mkdir(parents=True, exist_ok=True)
        _write(reader, paths, destinations)
    for remark in reader.remarks():
        note(f"warning: {remark}")
    found = [{"file": str(path), "rows": sizes[stem]} for stem, path in paths.items()]
    if as_json:
        print_json({"sites": found[:sites]} | ({} if by is None else {"rest": found[-1]}))
    else:
        print_table(["FILE", "ROWS"], [list(entry.values()) for entry in found])
