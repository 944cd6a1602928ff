"""The event: the value of an outcome whose risk is meant."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fedspn.base.errors import InputError
from fedspn.base.schemas.titles import column_title, titled_position, value_labels
from fedspn.base.tables.read.cells import CellReader
from spn.learning.validation import scored_classes
from spn.model.circuit import Indices
from spn.schema import Column, Schema, Value, value_text

MOST_CHOICES_SHOWN = 30


def _labelled(column: Column, code: int) -> str:
    label = column.categories[code].label if column.categories else None
    return f"{column.texts[code]} ({label})" if label else column.texts[code]


def choices_text(column: Column) -> str:
    """A column's values with their labels, for someone who has named another."""
    choices = [_labelled(column, code) for code in range(len(column.texts))]
    if len(choices) > MOST_CHOICES_SHOWN:
        choices[MOST_CHOICES_SHOWN:] = ["..."]
    return ", ".join(choices)


def _code_of(schema: Schema, column: Column, given: Value) -> int:
    """A category may be spelled as in a cell. A bin must be named, as a number is not one."""
    text = value_text(given)
    if text in column.texts:
        return column.texts.index(text)
    if not column.bins and (code := CellReader(schema, column).read(text)) >= 0:
        return code
    raise InputError(
        f"the event {text[:80]!r} is not a value of {column.name!r}; "
        f"choose one of: {choices_text(column)}"
    )


@dataclass(frozen=True)
class Event:
    """One value of a column, against all its others."""

    column: Column
    position: int
    """Of the column, in its schema."""
    chosen: int | None = None
    """The code of the value that somebody named, if anybody did."""

    @classmethod
    def of(cls, schema: Schema, target: str, given: Value | None = None) -> Self:
        """Raises InputError, with the choices, if there is no such column or value."""
        position = titled_position(schema, target)
        column = schema.fields[position]
        return cls(column, position, None if given is None else _code_of(schema, column, given))

    @property
    def codes(self) -> Indices:
        """The values to score. By default the second of two, or each of three or more."""
        if self.chosen is None:
            return scored_classes(len(self.column.values))
        return np.array([self.chosen])

    @property
    def value(self) -> Value | None:
        """None if each value is scored in turn."""
        return self.column.values[self.codes[0]] if len(self.codes) == 1 else None

    @property
    def text(self) -> str:
        """With its name and code, as in `status = 1 (died)`."""
        if len(self.codes) > 1:
            return f"each value of {self.column.name} against the rest"
        return self.text_of(self.codes[0])

    def text_of(self, code: int) -> str:
        return f"{self.column.name} = {_labelled(self.column, code)}"

    @property
    def label(self) -> str:
        """As people read it, as in `Vital status = died`."""
        if len(self.codes) > 1:
            return f"each value of {column_title(self.column)} against the rest"
        return self.label_of(self.codes[0])

    def label_of(self, code: int) -> str:
        return f"{column_title(self.column)} = {value_labels(self.column)[code]}"
