"""The public description of the columns: a Table Schema document, plus `bins` and `aliases`."""

import hashlib
import math
import re
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator
from pydantic.alias_generators import to_camel

from spn.limits import MAX_COLUMNS, MAX_VALUES, MAX_VALUES_PER_COLUMN

Value = bool | int | str


def name_key(name: str) -> str:
    """What remains of a column name without its case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", name.casefold()) or name.strip()


def number_text(number: float) -> str:
    return repr(float(number)).removesuffix(".0")


class _Document(BaseModel):
    # Table Schema allows properties beyond the ones read here.
    model_config = ConfigDict(frozen=True, alias_generator=to_camel, coerce_numbers_to_str=True)

    @field_validator("missing_values", mode="before", check_fields=False)
    @classmethod
    def _drop_labels(cls, entries: Any) -> Any:
        if not isinstance(entries, list):
            return entries
        return [entry.get("value") if isinstance(entry, dict) else entry for entry in entries]


class Category(_Document):
    value: str
    label: str | None = None
    aliases: tuple[str, ...] = ()

    @model_validator(mode="before")
    @classmethod
    def _from_bare_value(cls, entry: Any) -> Any:
        return entry if isinstance(entry, dict | Category) else {"value": entry}

    @property
    def spellings(self) -> tuple[str, ...]:
        return (self.value, *([self.label] if self.label else []), *self.aliases)


class Constraints(_Document):
    minimum: float | None = None
    maximum: float | None = None


class Column(_Document):
    name: str = Field(min_length=1)
    type: Literal["boolean", "integer", "number", "string"] = "string"
    title: str | None = None
    aliases: tuple[str, ...] = ()
    categories: tuple[Category, ...] = ()
    bins: tuple[float, ...] = ()
    constraints: Constraints | None = None
    missing_values: tuple[str, ...] | None = None
    true_values: tuple[str, ...] | None = None
    false_values: tuple[str, ...] | None = None
    decimal_char: Literal[".", ","] | None = None
    group_char: str | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if problem := self._problem():
            raise ValueError(f"column {self.name!r} {problem}")
        return self

    def _problem(self) -> str | None:
        if self.type == "boolean":
            if self.bins or self.categories:
                return "is a boolean, so it takes no bins or categories"
            both = _shared([self.true_values or (), self.false_values or ()])
            return None if both is None else f"has {both!r} as both true and false"
        if bool(self.bins) == bool(self.categories):
            return "needs either categories (string, integer) or bins (number, integer)"
        if self.type == ("string" if self.bins else "number"):
            return f"is a {self.type}: bins go with numbers, categories with strings or integers"
        if not all(a < b for a, b in pairwise((-math.inf, *self.bins, math.inf))):
            return "needs finite bin edges in ascending order"
        whole = all(re.fullmatch(r"-?(0|[1-9][0-9]*)", c.value) for c in self.categories)
        if self.type == "integer" and not whole:
            return "is an integer, so its categories must be whole numbers"
        if len(self.values) > MAX_VALUES_PER_COLUMN:
            return f"has {len(self.values)} values; the limit is {MAX_VALUES_PER_COLUMN}"
        twice = _shared(category.spellings for category in self.categories)
        return None if twice is None else f"uses {twice!r} for two categories"

    @cached_property
    def values(self) -> tuple[Value, ...]:
        """What the column can hold, in the order of their codes. A bin is named by its range."""
        if self.type == "boolean":
            return (False, True)
        if self.bins:
            edges = [number_text(edge) for edge in self.bins]
            inner = (f"[{low},{high})" for low, high in pairwise(edges))
            return (f"<{edges[0]}", *inner, f">={edges[-1]}")
        return tuple(int(c.value) if self.type == "integer" else c.value for c in self.categories)

    @cached_property
    def texts(self) -> tuple[str, ...]:
        """The values as files spell them."""
        return tuple(str(v).lower() if isinstance(v, bool) else str(v) for v in self.values)


def _shared(groups: Iterable[Iterable[str]]) -> str | None:
    """A string that two of the groups have in common."""
    seen: set[str] = set()
    for group in map(set, groups):
        if common := seen & group:
            return min(common)
        seen |= group
    return None


class Schema(_Document):
    fields: tuple[Column, ...] = Field(min_length=1)
    missing_values: tuple[str, ...] = ("",)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.fields) > MAX_COLUMNS:
            raise ValueError(f"there are {len(self.fields)} columns; the limit is {MAX_COLUMNS}")
        if sum(self.sizes) > MAX_VALUES:
            raise ValueError(
                f"there are {sum(self.sizes)} values in all; the limit is {MAX_VALUES}"
            )
        twice = _shared(map(name_key, (column.name, *column.aliases)) for column in self.fields)
        if twice is not None:
            raise ValueError(
                f"two columns are called {twice!r}, once case and punctuation are set aside"
            )
        return self

    @classmethod
    def binary(cls, names: Sequence[str]) -> Self:
        return cls.model_validate({"fields": [{"name": n, "type": "boolean"} for n in names]})

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(column.name for column in self.fields)

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(len(column.values) for column in self.fields)

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {
            name_key(name): position
            for position, column in enumerate(self.fields)
            for name in (column.name, *column.aliases)
        }

    def position(self, name: str) -> int | None:
        return self._positions.get(name_key(name))

    def to_json(self) -> str:
        return self.model_dump_json(by_alias=True, exclude_defaults=True)


def schema_digest(schema_json: str) -> bytes:
    return hashlib.sha256(schema_json.encode()).digest()
