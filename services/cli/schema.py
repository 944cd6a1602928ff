"""`fedspn schema`. It runs locally, and sends nothing anywhere."""

from pathlib import Path
from typing import Annotated, Any

import typer

from fedspn.base.errors import FedSpnError, InputError
from services.cli import options as o
from services.cli.terminal import note, plain, print_json
from services.pages.csv import check_destination, text_output

app = o.group("Draft the public schema, and agree on it.", "fedspn schema draft patients.csv")
_REVIEW = "A draft. A schema is public: review every line before it leaves this site."


def _check_new(out: Path | None, inputs: list[Path]) -> None:
    check_destination(out, inputs)
    if out and out.is_file():
        raise InputError(
            f"{out} already exists, and may hold a person's edits; choose another name"
        )


def _propose(document: dict[str, Any], heading: str, review: list[str], out: Path | None) -> None:
    from fedspn.base.schemas.load import proposal_text

    text = proposal_text(document)
    with text_output(out) as stream:
        stream.write(f"# {heading}\n{text}")
    note("\n".join([heading, *(f"  {plain(line)}" for line in review)]))


@app.command()
def draft(
    file: o.Table, out: o.Out = None, sheet: o.Sheet = None, encoding: o.Encoding = None
) -> None:
    """Draft a schema from a table, or from a REDCap data dictionary.

    Likely identifiers, dates and free text are left out.

    \b
    Example: fedspn schema draft patients.csv --out schema.yaml
    """
    from fedspn.base.schemas.draft import draft_schema
    from fedspn.base.schemas.redcap_dictionary import dictionary_entries, draft_from_dictionary
    from fedspn.base.tables.detect.layout_without_schema import guess_layout
    from fedspn.base.tables.formats.sources import file_grids
    from fedspn.base.tables.read.streaming import rereadable

    _check_new(out, [file])
    with rereadable(file) as readable:
        grids = file_grids(readable, (), sheet, encoding)
        if (entries := dictionary_entries(grids)) is not None:
            document, review = draft_from_dictionary(entries, str(file))
        else:
            document, review = draft_schema(guess_layout(grids))
    _propose(document, _REVIEW, review, out)


@app.command()
def diff(
    first: Annotated[Path, typer.Argument(metavar="A", help="A schema.")],
    second: Annotated[Path, typer.Argument(metavar="B", help="Another.")],
    check: Annotated[
        bool, typer.Option("--check", help="Exit with 1 if a difference matters.")
    ] = False,
    as_json: o.Json = False,
) -> None:
    """Say how two schemas differ, and whether sites with them could train together.

    \b
    Example: fedspn schema diff north.yaml river.yaml
    """
    from fedspn.base.schemas.diff import differences
    from fedspn.base.schemas.load import load_schema

    found = differences(load_schema(first), load_schema(second), (str(first), str(second)))
    agreed = not any(each.matters for each in found)
    if as_json:
        print_json({"compatible": agreed, "differences": found})
    else:
        for matters, title in ((True, "These matter:"), (False, "These do not matter:")):
            if lines := [f"  {plain(each)}" for each in found if each.matters == matters]:
                print(title, *lines, sep="\n")
        verdict = (
            "can train together" if agreed else "cannot train together; try `fedspn schema merge`"
        )
        print(f"Sites with these schemas {verdict}." if found else "They are the same.")
    if check and not agreed:
        raise FedSpnError("the schemas differ in ways that matter")


@app.command()
def merge(
    schemas: Annotated[list[Path], typer.Argument(metavar="A B...", help="The sites' drafts.")],
    out: o.Out = None,
) -> None:
    """Propose one schema from several sites' drafts.

    \b
    Example: fedspn schema merge north.yaml river.yaml summit.yaml --out schema.yaml
    """
    from fedspn.base.schemas.load import load_schema
    from fedspn.base.schemas.merge import merge_schemas

    _check_new(out, schemas)
    document, review = merge_schemas({str(path): load_schema(path) for path in schemas})
    _propose(document, "A proposal. Every site should check its table against it.", review, out)
