"""The public description of the columns: a Table Schema document, plus `bins` and `aliases`."""

import hashlib
import json
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from datetime import date
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator
from pydantic.alias_generators import to_camel

from spn.limits import MAX_COLUMNS, MAX_VALUES, MAX_VALUES_PER_COLUMN

Value = bool | int | str
_CHOICE = re.compile(r"[^_]___+-?[^\W_]|\(choice=")
_NEGATIVE_CHOICE = re.compile(r"[^_]___[_-][^\W_]|\(choice=-[0-9]")
"""REDCap names a checkbox's choice 1 `race___1`, and its choice -1 `race____1`."""
_NEGATIVE = "~"


def name_key(name: str) -> str:
    """What remains of a column name without its case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFC", name).casefold()) or name.strip()


def name_symbols(name: str) -> str:
    """The punctuation that tells columns apart: NEUT# and NEUT%, ER+ and ER-, PM2.5 and PM25."""
    name = unicodedata.normalize("NFKC", name).replace("\N{MINUS SIGN}", "-").strip()
    signs = re.findall(r"[%#+<>≤≥‰]|(?<=[^\W_])-(?=\)?$)", name)
    if _NEGATIVE_CHOICE.search(name):
        signs.append(_NEGATIVE)
    digits = re.findall(r"[0-9]+(?:[\W_]+[0-9]+)+", name)
    return "".join(signs + [re.sub(r"\D+", ".", each) for each in digits])


@lru_cache(maxsize=4096)
def exact_key(name: str) -> tuple[str, str]:
    return name_key(name), name_symbols(name)


def value_text(value: Value) -> str:
    """As files spell it."""
    return str(value).lower() if isinstance(value, bool) else str(value)


def number_text(number: float) -> str:
    return repr(float(number)).removesuffix(".0")


class _Document(BaseModel):
    # Unknown keys are reported where a file is read. A newer release's model must still open.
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
    exclusive_minimum: float | None = None
    exclusive_maximum: float | None = None
    required: bool = False
    """In a site's table. A query may leave any cell unknown."""
    enum: tuple[str, ...] | None = None

    def allow(self, number: float) -> bool:
        return not (
            (self.minimum is not None and number < self.minimum)
            or (self.maximum is not None and number > self.maximum)
            or (self.exclusive_minimum is not None and number <= self.exclusive_minimum)
            or (self.exclusive_maximum is not None and number >= self.exclusive_maximum)
        )

    @property
    def span(self) -> tuple[float, float]:
        lows = (self.minimum, self.exclusive_minimum, -math.inf)
        highs = (self.maximum, self.exclusive_maximum, math.inf)
        return max(x for x in lows if x is not None), min(x for x in highs if x is not None)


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
    bare_number: bool = True
    unit: str | None = None
    predictor: bool = True
    """False for a column that no risk may depend on, such as one that is known only afterwards."""
    withheld: bool = False
    """Only in a model's schema: none of its sites offered the column."""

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

    @property
    def has_limits(self) -> bool:
        """Whether its constraints bound its numbers."""
        span = (self.constraints or Constraints()).span
        return bool(self.bins) and span != (-math.inf, math.inf)

    @cached_property
    def texts(self) -> tuple[str, ...]:
        """The values as files spell them."""
        return tuple(map(value_text, self.values))


def _shared(groups: Iterable[Iterable[str]]) -> str | None:
    """A string that two of the groups have in common."""
    seen: set[str] = set()
    for group in map(set, groups):
        if common := seen & group:
            return min(common)
        seen |= group
    return None


class DateColumn(_Document):
    """It is never modelled, but a cohort can be chosen by it."""

    name: str = Field(min_length=1)
    title: str | None = None
    aliases: tuple[str, ...] = ()
    format: str = "default"
    """A pattern for `strptime`, or "any", or "default" for year, month and day."""
    missing_values: tuple[str, ...] | None = None
    minimum: date | None = None
    maximum: date | None = None

    @property
    def has_limits(self) -> bool:
        return self.minimum is not None or self.maximum is not None


class Repeats(_Document):
    """Which of a REDCap record's rows a value comes from."""

    event: str | None = None
    repeats: Literal["first", "last"] | None = None


class TableRules(_Document):
    """What a schema says of a site's table alone. It is no part of a job or a model."""

    primary_key: tuple[str, ...] = ()
    unique_keys: tuple[tuple[str, ...], ...] = ()
    required: tuple[str, ...] = ()
    """Of the columns that are not modelled."""
    aliases: dict[str, tuple[str, ...]] = Field(default_factory=dict)
    """The other names and the title of each id, which is not modelled."""
    fields_match: Literal["exact", "equal", "subset", "superset", "partial"] = "partial"
    names: tuple[str, ...] = ()
    """Of all fields, modelled or not."""
    redcap: dict[str, Repeats] = Field(default_factory=dict)
    """By column, or for all under the empty name."""
    dates: tuple[DateColumn, ...] = ()


class Schema(_Document):
    fields: tuple[Column, ...] = Field(min_length=1)
    missing_values: tuple[str, ...] = ("",)
    rules: TableRules = Field(default=TableRules(), exclude=True)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.fields) > MAX_COLUMNS:
            raise ValueError(f"there are {len(self.fields)} columns; the limit is {MAX_COLUMNS}")
        if sum(self.sizes) > MAX_VALUES:
            raise ValueError(
                f"there are {sum(self.sizes)} values in all; the limit is {MAX_VALUES}"
            )
        keys = (map("".join, map(exact_key, (c.name, *c.aliases))) for c in self.fields)
        twice = _shared(keys)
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
    def _positions(self) -> dict[tuple[str, str], int]:
        return {
            exact_key(name): position
            for position, column in enumerate(self.fields)
            for name in (column.name, *column.aliases)
        }

    @cached_property
    def _by_letters(self) -> dict[str, list[tuple[str, int]]]:
        found: dict[str, list[tuple[str, int]]] = {}
        for (letters, symbols), position in self._positions.items():
            found.setdefault(letters, []).append((symbols, position))
        return found

    def position(self, name: str) -> int | None:
        """A symbol may be left out on one side, as in `LVEF (%)`, if only one column fits."""
        letters, symbols = key = exact_key(name)
        if key in self._positions:
            return self._positions[key]
        near = self._by_letters.get(letters, [])
        if len({position for _, position in near}) == 1 and not all(s and symbols for s, _ in near):
            column = self.fields[near[0][1]]
            both_choices = _CHOICE.search(name) and _CHOICE.search(column.name)
            if not both_choices or (_NEGATIVE in symbols) == (_NEGATIVE in near[0][0]):
                return near[0][1]
        return None

    def narrowed(self, positions: Iterable[int]) -> "Schema":
        """Only these columns, in this order, and none of the rules for a site's table."""
        fields = [self.fields[position] for position in positions]
        return Schema.model_validate({"fields": fields, "missingValues": self.missing_values})

    def positions_of(self, other: "Schema") -> list[int]:
        """Where this schema has those columns of `other` that it has. `other` may have fewer."""
        if len(other.fields) == len(self.fields):
            return list(range(len(self.fields)))
        return [position for position in self.positions(other.names) if position is not None]

    def shared_with(self, other: "Schema") -> "Schema":
        """Without the columns that `other` lacks, to compare the two. With none in common, all."""
        positions = self.positions_of(other)
        return self.narrowed(positions) if positions else self

    def date_column(self, name: str) -> DateColumn | None:
        for column in self.rules.dates:
            if exact_key(name) in map(exact_key, (column.name, *column.aliases)):
                return column
        return None

    def positions(self, names: Sequence[str]) -> list[int | None]:
        """For a whole header, in which `CD4 %` is not `CD4` if there is a `CD4` too."""
        found = [self.position(name) if name else None for name in names]
        exact = [exact_key(name) in self._positions for name in names]
        claims, settled = Counter(found), {p for p, sure in zip(found, exact, strict=True) if sure}
        return [
            position if sure or (position not in settled and claims[position] == 1) else None
            for position, sure in zip(found, exact, strict=True)
        ]

    def to_json(self) -> str:
        return self.model_dump_json(by_alias=True, exclude_defaults=True)

    @property
    def layout_digest(self) -> bytes:
        """Of the columns and their values. Titles and spellings may differ between sites."""
        keys = (exact_key(column.name) for column in self.fields)
        layout = [  # release 0.2 had no symbol for a negative choice
            ((letters, symbols.replace(_NEGATIVE, "")), column.texts)
            for (letters, symbols), column in zip(keys, self.fields, strict=True)
        ]
        return hashlib.sha256(json.dumps(layout).encode()).digest()


def schema_digest(schema_json: str) -> bytes:
    return hashlib.sha256(schema_json.encode()).digest()
