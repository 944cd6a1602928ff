"""Finding the column that a person has named."""

import difflib

from fedspn.base.errors import InputError
from spn.schema import Schema, name_key


def column_position(schema: Schema, name: object, owner: str = "the model") -> int:
    name = str(name)
    position = schema.position(name)
    if position is None:
        if any(name_key(date.name) == name_key(name) for date in schema.rules.dates):
            raise InputError(f"{name[:80]!r} holds dates, which serve only to choose a cohort")
        known = schema.names
        hint = f"it has {', '.join(known[:20])}"
        if len(known) > 20:
            hint += ", ..."
        if close := difflib.get_close_matches(name, known, 1):
            hint = f"the nearest is {close[0]!r}"
        raise InputError(f"{owner} has no column {name[:80]!r}; {hint}")
    return position
