"""`fedspn schema` and `fedspn data`. They run locally, and send nothing anywhere."""

from typing import TYPE_CHECKING, Any

from fedspn.base.errors import InputError
from services.cli import options as o
from services.cli.csv_output import check_destination, text_output
from services.cli.split import split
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


def check_table(reader: "TableReader", fix: str | None, as_json: bool) -> dict[str, Any]:
    """Report on a table. Invalid cells are an error, unless there is no `fix` to suggest."""
    from fedspn.base.tables.summary import summarise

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


data_app.command()(split)
