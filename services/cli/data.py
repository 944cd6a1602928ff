"""`fedspn data`. It runs locally, and sends nothing anywhere."""

from typing import TYPE_CHECKING, Any

from fedspn.base.errors import InputError
from services.cli import options as o
from services.cli.split import split
from services.cli.terminal import note, print_json, print_table

if TYPE_CHECKING:
    from fedspn.base.tables.read.reader import TableReader

_MOST_IGNORED = 200
data_app = o.group("Check or split a table.", "fedspn data check patients.csv --schema schema.yaml")


def check_table(reader: "TableReader", fix: str | None, as_json: bool) -> dict[str, Any]:
    """Report on a table. Invalid cells are an error, unless there is no `fix` to suggest."""
    from fedspn.base.tables.read.summary import summarise

    summary = summarise(reader)
    for problem in reader.problems:
        note(problem)
    if reader.invalid_cells and fix:
        if as_json:
            print_json(summary)
        if advice := reader.constraint_advice:  # blanking the cells would keep those patients
            fix = f"correct any that are mistakes. Note that {advice}"
        raise InputError(f"cells outside the schema: {reader.invalid_cells:,}; {fix}")
    for remark in summary["warnings"]:
        note(f"warning: {remark}")
    for detail in summary["notes"]:
        note(f"note: {detail}")
    if reader.ignored:
        more = len(reader.ignored) - _MOST_IGNORED
        rest = f" and {more:,} more" if more > 0 else ""
        note(f"not in the schema, so ignored: {', '.join(reader.ignored[:_MOST_IGNORED])}{rest}")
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
    from fedspn.base.schemas.binary_default import schema_for
    from fedspn.base.tables.read.reader import TableReader
    from fedspn.base.tables.read.streaming import rereadable

    fix = "correct them, add aliases to the schema, or pass --invalid missing"
    with rereadable(file) as readable:
        agreed = schema_for([readable], schema)
        reader = TableReader.of_file(readable, agreed, sheet, encoding, invalid_as_missing=True)
        summary = check_table(reader, fix if invalid == "refuse" else None, as_json)
    if as_json:
        print_json(summary)


data_app.command()(split)
