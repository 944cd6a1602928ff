"""Finding the column that a person has named."""

import difflib

from fedspn.base.errors import InputError
from spn.schema import Schema


def column_position(schema: Schema, name: object, owner: str = "the model") -> int:
    name = str(name)
    position = schema.position(name)
    if position is None:
        known = schema.names
        hint = f"it has {', '.join(known[:20])}"
        if len(known) > 20:
            hint += ", ..."
        if close := difflib.get_close_matches(name, known, 1):
            hint = f"the nearest is {close[0]!r}"
        raise InputError(f"{owner} has no column {name[:80]!r}; {hint}")
    return position
