"""Finding the column that a person has named."""

import difflib

from fedspn.base.errors import InputError
from spn.schema import Schema


def column_position(schema: Schema, name: object, owner: str = "the model") -> int:
    if (position := schema.position(name := str(name))) is None:
        known = schema.names
        hint = f"it has {', '.join(known[:20])}{', ...' * (len(known) > 20)}"
        if close := difflib.get_close_matches(name, known, 1):
            hint = f"the nearest is {close[0]!r}"
        raise InputError(f"{owner} has no column {name[:80]!r}; {hint}")
    return position
