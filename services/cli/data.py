"""`fedspn schema` and `fedspn data`. They run locally, and send nothing anywhere."""

from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from fedspn.base.errors import InputError
from services.cli import options as o
from services.cli.csv_output import check_destination, csv_rows, text_output
from services.cli.terminal import note, print_json, print_table

if TYPE_CHECKING:
    from fedspn.base.tables.reader import TableReader

schema_app = o.group("Prepare the public schema.", "fedspn schema draft patients.csv")
data_app = o.group("Check or split a table.", "fedspn data check patients.csv --schema schema.yaml")
_REVIEW = "A draft. A schema is public: review every line before it leaves this site."


@schema_app.command()
def draft(
    file: o.Table, out: o.Out = None, sheet: o.Sheet = None, encoding: o.Encoding = None
) -> None:
    """Draft a schema to review. Likely identifiers, dates and free text are left out.

    \b
    Example: fedspn schema draft patients.csv --out schema.yaml
    """
    from fedspn.base.files import parse, yaml_text
    from fedspn.base.tables.draft import draft_schema
    from fedspn.base.tables.layout import guess_layout
    from fedspn.base.tables.sources import file_grids
    from fedspn.base.tables.streaming import rereadable
    from spn.schema import Schema

    check_destination(out, [file])
    if out and out.is_file():
        raise InputError(
            f"{out} already exists, and may hold a person's edits; choose another name"
        )
    with rereadable(file) as readable:
        document, review = draft_schema(guess_layout(file_grids(readable, (), sheet, encoding)))
    parse(Schema, document, str(file))
    with text_output(out) as stream:
        stream.write(f"# {_REVIEW}\n{yaml_text(document, compact=True)}")
    note("\n".join([_REVIEW, *(f"  {line}" for line in review)]))


def summarise(reader: "TableReader") -> dict[str, Any]:
    """Reads the whole table. The reader must let invalid cells pass, so that all are counted."""
    import numpy as np

    from spn.encoding import column_starts, count_values

    schema, rows = reader.schema, 0
    counts = np.zeros(sum(schema.sizes), np.int64)
    for chunk in reader.chunks():
        rows += len(chunk.codes)
        counts += count_values(chunk.codes, schema.sizes)
    if not rows:
        raise InputError(f"{reader.label} has a header but no rows")
    by_column = zip(schema.fields, np.split(counts, column_starts(schema.sizes)[1:]), strict=True)
    columns = {
        column.name: {
            "missing": rows - int(own.sum()),
            "counts": dict(zip(column.texts, own.tolist(), strict=True)),
        }
        for column, own in by_column
    }
    return {
        "rows": rows,
        "columns": columns,
        "absent": reader.absent,
        "ignored": reader.ignored,
        "invalid_cells": reader.invalid_cells,
        "problems": reader.problems,
    }


def check_table(reader: "TableReader", fix: str | None, as_json: bool) -> dict[str, Any]:
    """Report on a table. Invalid cells are an error, unless there is no `fix` to suggest."""
    summary = summarise(reader)
    for problem in reader.problems:
        note(problem)
    if reader.invalid_cells and fix:
        if as_json:
            print_json(summary)
        shown = " (the first are listed)" * (reader.invalid_cells > len(reader.problems))
        raise InputError(f"cells outside the schema: {reader.invalid_cells:,}{shown}; {fix}")
    for remark in reader.remarks():
        note(f"warning: {remark}")
    if reader.ignored:
        note(f"not in the schema, so ignored: {', '.join(reader.ignored)}")
    if not as_json:
        print(f"{summary['rows']:,} rows")
        lines = [
            (name, column["missing"], ", ".join(f"{v}: {n}" for v, n in column["counts"].items()))
            for name, column in summary["columns"].items()
        ]
        print_table(["COLUMN", "MISSING", "COUNTS"], lines)
    return summary


@data_app.command()
def check(
    file: o.Table,
    schema: o.SchemaFile = None,
    invalid: o.Invalid = "refuse",
    sheet: o.Sheet = None,
    encoding: o.Encoding = None,
    as_json: o.Json = False,
) -> None:
    """Read a table as a site would, and show its counts and every kind of problem.

    \b
    Example: fedspn data check patients.xlsx --schema schema.yaml
    """
    from fedspn.base.tables.binary import schema_for
    from fedspn.base.tables.reader import TableReader
    from fedspn.base.tables.streaming import rereadable

    fix = "correct them, add aliases to the schema, or pass --invalid missing"
    with rereadable(file) as readable:
        agreed = schema_for([readable], schema)
        reader = TableReader.of_file(readable, agreed, sheet, encoding, invalid_as_missing=True)
        summary = check_table(reader, fix if invalid == "refuse" else None, as_json)
    if as_json:
        print_json(summary)


@data_app.command()
def split(
    file: o.Table,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Gets site-1.csv, site-2.csv, ...")],
    sites: Annotated[int, typer.Option(metavar="N", min=3, max=32, help="How many files.")] = 3,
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
    Example: fedspn data split table.csv --sites 5 --partition dirichlet --beta 0.5 --out sites
    """
    import numpy as np

    from fedspn.base.tables.binary import schema_for
    from fedspn.base.tables.reader import TableReader, texts_of
    from fedspn.base.tables.streaming import rereadable
    from services.party.config import FEWEST_POSSIBLE_ROWS
    from spn.partition import assign_sites

    paths = [out / f"site-{number + 1}.csv" for number in range(sites)]
    if any(out.glob("site-*.csv")):
        raise InputError(f"{out} already holds site files; choose another folder")
    with rereadable(file) as readable, ExitStack() as files:
        reader = TableReader.of_file(readable, schema_for([readable], schema), sheet, encoding)
        codes = reader.read()
        if len(codes) < sites * FEWEST_POSSIBLE_ROWS:
            raise InputError(f"{file} has too few rows for {sites} sites")
        assigned = assign_sites(codes, reader.schema.sizes, sites, partition, beta, seed)
        sizes = np.bincount(assigned, minlength=sites).tolist()
        if min(sizes) < FEWEST_POSSIBLE_ROWS:
            raise InputError(
                f"a site would get {min(sizes)} rows; try another --seed or fewer sites"
            )
        out.mkdir(parents=True, exist_ok=True)
        writers = [files.enter_context(csv_rows(path)) for path in paths]
        for write in writers:
            write([reader.layout.header])
        destinations = iter(assigned.tolist())
        for chunk in reader.chunks():
            for row in zip(*(texts_of(chunk, i) for i in range(len(chunk.cells))), strict=True):
                writers[next(destinations)]([row])
    for remark in reader.remarks():
        note(f"warning: {remark}")
    if as_json:
        print_json(
            {"sites": [{"file": str(p), "rows": n} for p, n in zip(paths, sizes, strict=True)]}
        )
    else:
        print_table(["FILE", "ROWS"], list(zip(paths, sizes, strict=True)))
