"""Turns the titles that a person typed into column names, which are what a signed request holds."""

from collections.abc import Sequence
from contextlib import suppress

from fedspn.base.errors import InputError
from fedspn.base.schemas.titles import titled_position
from fedspn.base.wire.options import all_options
from fedspn.v1.job_pb2 import JobRequest
from spn.schema import Schema


def _name(text: str, schemas: Sequence[Schema]) -> str:
    """`text` itself, unless it is the title of exactly one column, and the name of none."""
    if not text or any(schema.position(text) is not None for schema in schemas):
        return text
    names = set()
    for schema in schemas:
        with suppress(InputError):
            names.add(schema.names[titled_position(schema, text)])
    return names.pop() if len(names) == 1 else text


def replace_titles(request: JobRequest, schemas: Sequence[Schema]) -> bool:
    """Changes the request in place, by the sites' schemas. Returns whether anything changed."""
    before, options = request.SerializeToString(deterministic=True), request.options
    request.by = _name(request.by, schemas)
    for field, value in options.ListFields():
        option = all_options().get(field.name)
        if field.name == "interaction":
            options.interaction = ":".join(_name(part, schemas) for part in value.split(":"))
        elif field.name == "reference":
            named = {_name(column, schemas): each for column, each in value.items()}
            value.clear()
            value.update(named)
        elif option is None or option.refers_to != "column":
            continue
        elif isinstance(value, str):
            setattr(options, field.name, _name(value, schemas))
        else:
            value[:] = [_name(each, schemas) for each in value]
    return request.SerializeToString(deterministic=True) != before
