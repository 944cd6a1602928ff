"""A site's own column names, codes and units, mapped onto the agreed schema."""

from collections.abc import Mapping
from typing import Any, Self

from pydantic import Field, field_validator, model_validator

from fedspn.base.errors import InputError
from fedspn.base.files import Settings
from fedspn.base.schemas.lookup import column_position
from fedspn.base.tables.bounds import stated_bound
from fedspn.base.tables.formats.grid import Labelled, cell_text, fold
from fedspn.base.tables.numbers import (
    ANY_NUMBER,
    LEGACY,
    LONGEST_WITHOUT_NOISE,
    Range,
    number_readings,
    without_noise,
)
from fedspn.base.tables.read.cells import INVALID, CellReader, Reading
from fedspn.base.tables.read.labels import without_code
from spn.encoding import MISSING
from spn.schema import Column, Schema, exact_key


class ColumnMapping(Settings):
    source: str | None = Field(default=None, alias="from")
    values: dict[str, str | None] | None = None
    """All of the site's codes, each with the schema's value, or None for missing."""
    missing: tuple[str, ...] = ()
    scale: float = Field(default=1, gt=0, allow_inf_nan=False)
    offset: float = Field(default=0, allow_inf_nan=False)
    """The schema's number is the site's times `scale`, plus this."""

    @field_validator("values", mode="before")
    @classmethod
    def _as_text(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        if any(isinstance(key, bool) or key is None for key in values):
            raise ValueError("put codes such as yes, no, on and null in quotation marks")
        return {str(k): str(v).lower() if isinstance(v, bool) else v for k, v in values.items()}

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if self.values is not None and self.converts:
            raise ValueError("give values, or scale and offset, not both")
        return self

    @property
    def converts(self) -> bool:
        return (self.scale, self.offset) != (1, 0)


class MappedReader(CellReader):
    def __init__(
        self, schema: Schema, column: Column, decimal: str | None, mapping: ColumnMapping
    ) -> None:
        own = schema.missing_values if column.missing_values is None else column.missing_values
        more = {"missing_values": (*own, *mapping.missing)} if mapping.missing else {}
        super().__init__(schema, column.model_copy(update=more), decimal)
        agreed, self._mapping = CellReader(schema, column), mapping
        self._codes = {k: agreed.read(value) for k, value in (mapping.values or {}).items()}
        if wrong := [key for key, code in self._codes.items() if code == INVALID]:
            problem = agreed.explain((mapping.values or {})[wrong[0]])
            raise InputError(f"the mapping of {column.name!r}: {problem}")
        self._agreed = agreed
        if mapping.converts and not column.bins:
            raise InputError(f"the mapping of {column.name!r}: only a column with bins has a unit")

    def in_schema_unit(self, number: float) -> float:
        if not self._mapping.converts:
            return number
        return float(f"{number * self._mapping.scale + self._mapping.offset:.12g}")

    def _mapped_key(self, cell: object) -> str | None:
        """The entry of the mapping's `values` that a cell matches."""
        text = cell_text(cell)
        label = cell.labels.get(cell.code) if isinstance(cell, Labelled) else None
        in_another_case = (key for key in self._codes if fold(key) == fold(text))
        words = label and without_code(label, text)
        forms = (text, label, words, text.removesuffix(".0"), *in_another_case)
        return next((form for form in forms if form in self._codes), None)

    def reading(self, cell: object) -> Reading:
        text = cell_text(cell)
        if self._mapping.values is not None:
            if (key := self._mapped_key(cell)) is not None:
                return self._codes[key], ""
            code, note = super().reading(cell)  # the site's 2 must not pass for the schema's
            return (code, note) if code == MISSING else (INVALID, "")
        converts = self._mapping.converts and isinstance(cell, str | bytes)
        sign, rest = stated_bound(text) if converts and not LEGACY.fullmatch(text) else ("", text)
        if self._bins and sign and text not in self._missing.exact:
            numbers = map(self._converted, self.numbers(rest, rest))
            bins = {self._bins.code_of_bound(sign, number) for number in numbers}
            return INVALID if len(bins) != 1 or (only := bins.pop()) is None else only, ""
        return super().reading(cell)

    def _converted(self, number: float) -> float:
        return self._snapped(self.in_schema_unit(number))

    def of_number(self, number: float, text: str) -> Reading:
        if not self._bins or not self._mapping.converts:
            return super().of_number(number, text)
        number = without_noise(number) if len(text) > LONGEST_WITHOUT_NOISE else number
        if number in self._missing.numbers:
            return super().of_number(number, text)
        return INVALID if (code := self._bins.code(self._converted(number))) is None else code, ""

    def numbers(self, cell: object, text: str) -> set[float]:
        """The schema's edges say nothing of the size of a number in another unit."""
        found = super().numbers(cell, text)
        unsure = (
            self._mapping.converts and self._decimal not in (".", ",") and isinstance(cell, str)
        )
        return found | set(number_readings(text).values()) if unsure else found

    def stated_range(self, cell: object) -> Range:
        if self._mapping.values is None:
            return super().stated_range(cell)
        key = self._mapped_key(cell)
        return ANY_NUMBER if key is None else self._agreed.stated_range(self._mapping.values[key])

    def explain(self, cell: object) -> str:
        if self._mapping.values is None:
            return super().explain(cell)
        return f"{cell_text(cell)[:60]!r} is not among the values of this site's mapping"


def by_position(schema: Schema, mapping: Mapping[str, ColumnMapping]) -> dict[int, ColumnMapping]:
    """The mappings of the modelled columns. Those of dates are left out."""
    return {
        column_position(schema, name, "the schema"): each
        for name, each in mapping.items()
        if schema.date_column(name) is None
    }


def expected_words(schema: Schema, mapping: Mapping[str, ColumnMapping]) -> list[str]:
    """The headings and values that a site's file may spell. They show its code page."""
    words = [word for column in schema.fields for word in (column.name, *column.aliases)]
    words += [s for column in schema.fields for c in column.categories for s in c.spellings]
    for each in mapping.values():
        words += [each.source or "", *(each.values or ())]
    return words


def with_own_names(schema: Schema, mapping: Mapping[int, ColumnMapping]) -> Schema:
    """For finding the columns. One that is mapped is found under the site's name alone."""
    sources = {place: each.source for place, each in mapping.items() if each.source}
    taken, fields = set(map(exact_key, sources.values())), []
    if len(taken) < len(sources):
        raise InputError("the mapping takes two columns from the same one")
    for place, column in enumerate(schema.fields):
        free = [name for name in (column.name, *column.aliases) if exact_key(name) not in taken]
        name, *aliases = [sources[place]] if place in sources else free or [f"\0{place}\0unused"]
        fields.append(column.model_copy(update={"name": name, "aliases": tuple(aliases)}))
    return Schema.model_construct(fields=tuple(fields), missing_values=schema.missing_values)
