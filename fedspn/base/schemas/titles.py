"""The titles and labels that people see in place of names and codes, and may type."""

from collections.abc import Collection, Sequence

from fedspn.base.schemas.lookup import column_position
from fedspn.base.tables.read.cells import CellReader
from spn.schema import Column, Schema, exact_key, number_text

_NO_AND_YES = ("No", "Yes")


def column_title(column: Column) -> str:
    """What people call a column, with its unit."""
    title = column.title or column.name
    if column.unit and f"({column.unit})" not in title:
        return f"{title} ({column.unit})"
    return title


def quantity_text(number: float, unit: str | None, title: str) -> str:
    """Such as `365 days`, or `rfstime 365` for a column with that title and no unit."""
    return f"{number_text(number)} {unit}" if unit else f"{title} {number_text(number)}"


def absent_text(schema: Schema, names: Collection[str]) -> str:
    """The warning of absent columns. It has names as well as titles, as either may head one."""
    listed = [
        column.name if column.title in (None, column.name) else f"{column.title} [{column.name}]"
        for column in schema.fields
        if column.name in names
    ]
    return f"these columns are absent, so unknown: {', '.join(listed)}"


def value_labels(column: Column) -> tuple[str, ...]:
    """What people call each of a column's values, in the order of their codes.

    A cell that holds a label is read as that value.
    """
    if column.categories:
        return tuple(category.label or category.value for category in column.categories)
    if column.type == "boolean":
        if column.true_values is None and column.false_values is None:
            return _NO_AND_YES
        reader = CellReader(Schema.model_construct(fields=(column,)), column)
        if [reader.read(word) for word in _NO_AND_YES] == [0, 1]:  # a schema may redefine them
            return _NO_AND_YES
    return column.texts


def _titles(column: Column) -> set[str]:
    return {column.title or column.name, column_title(column)}


def titled_position(schema: Schema, name: object) -> int:
    """As `column_position`, but a column may also go by a title that no other has."""
    if schema.position(str(name)) is None:
        schema = with_titles(schema, schema.names)
    return column_position(schema, name)


def with_titles(schema: Schema, names: Collection[str]) -> Schema:
    """The schema with these columns' titles as aliases, unless a title could mean another."""
    owners: dict[tuple[str, str], set[str]] = {}
    for column in schema.fields:
        for title in _titles(column):
            owners.setdefault(exact_key(title), set()).add(column.name)
    fields = []
    for position, column in enumerate(schema.fields):
        usable = [
            title
            for title in sorted(_titles(column) - {column.name})
            if column.name in names
            and owners[exact_key(title)] == {column.name}
            and schema.position(title) in (None, position)
        ]
        fields.append(column.model_copy(update={"aliases": (*column.aliases, *usable)}))
    return Schema.model_construct(
        fields=tuple(fields), missing_values=schema.missing_values, rules=schema.rules
    )


def heading_positions(schema: Schema, headings: Sequence[str]) -> list[int | None]:
    """As `Schema.positions`, and a title stands for a column that no heading names."""
    found = schema.positions(headings)
    unnamed = {name for position, name in enumerate(schema.names) if position not in found}
    if None in found and unnamed:
        return with_titles(schema, unnamed).positions(headings)
    return found
