"""The one schema that may be assumed without a person's review: every column is 0 or 1."""

from collections.abc import Sequence
from itertools import islice
from pathlib import Path

from fedspn.base.errors import InputError
from fedspn.base.files import parse
from fedspn.base.schemas.load import load_schema
from fedspn.base.tables.detect.layout import is_bit
from fedspn.base.tables.detect.layout_without_schema import guess_layout
from fedspn.base.tables.formats.grid import trimmed
from fedspn.base.tables.formats.sources import file_grids
from spn.schema import Schema, name_key

_ROWS_SEEN = 20


def _binary_header(file: Path) -> tuple[str, ...]:
    layout = guess_layout(file_grids(file))
    rows = (trimmed(cells) for number, cells in layout.grid.rows() if number > layout.header_row)
    for texts in islice((texts for texts in rows if len(texts) > 1), _ROWS_SEEN):
        if not all(is_bit(text) for name, text in zip(layout.header, texts, strict=False) if name):
            raise InputError(
                f"{file} holds more than 0 and 1, so it needs --schema FILE; "
                f"start one with `fedspn schema draft {file}`"
            )
    return tuple(filter(None, layout.header))


def schema_for(files: Sequence[Path], schema: Path | None) -> Schema:
    """The schema in the file `schema`, or else that of tables of 0 and 1 with the same columns."""
    if schema is not None:
        return load_schema(schema)
    first, *others = files
    names = _binary_header(first)
    for file in others:
        theirs = _binary_header(file)
        if len(theirs) != len(names):
            raise InputError(f"{file} has {len(theirs)} columns, but {first} has {len(names)}")
        if odd := [name for name in theirs if name_key(name) not in map(name_key, names)]:
            raise InputError(f"{file} has a column {odd[0]!r}, and {first} does not")
    fields = [{"name": name, "type": "boolean"} for name in names]
    return parse(Schema, {"fields": fields}, str(first))
