"""Which column of a source is which column of the schema."""

import difflib
from collections.abc import Collection, Iterator, Mapping
from functools import cached_property

from fedspn.base.errors import InputError
from fedspn.base.tables.detect.layout import Layout
from fedspn.base.tables.read.mapping import ColumnMapping
from spn.schema import Schema, exact_key, name_key

_MOST_COMPARED = 50


class Headings:
    """`named` is the schema under the names that this source uses."""

    def __init__(
        self, layout: Layout, schema: Schema, named: Schema, unread: Collection[int]
    ) -> None:
        self._label, self._header, self._schema = layout.grid.label, layout.header, schema
        self._named, self.unread = named, unread
        self.places: dict[int, int] = {}
        """By position in the schema."""
        for place, position in enumerate(named.positions(layout.header)):
            if position is not None and self.places.setdefault(position, place) != place:
                raise InputError(
                    f"{self._label}: columns {self.places[position] + 1} and {place + 1} both "
                    "stand "
                    f"for {schema.names[position]!r}; remove or rename one"
                )
        self._absent = [
            i for i in range(len(schema.fields)) if i not in self.places and i not in unread
        ]
        self.absent = [schema.names[position] for position in self._absent]
        taken = set(self.places.values())
        self.ignored = [n for i, n in enumerate(layout.header) if n and i not in taken]

    def check_table(self, mapping: Mapping[int, ColumnMapping]) -> None:
        """What the schema and the site demand of a site's table."""
        for position in self._absent:
            column, source = (
                self._schema.fields[position],
                mapping.get(position, ColumnMapping()).source,
            )
            if source or (column.constraints and column.constraints.required):
                demand = (
                    f"the mapping takes {column.name!r} from" if source else "the schema requires"
                )
                raise InputError(
                    f"{self._label} has no column {source or column.name!r}, which {demand}"
                )
        rules, modelled = self._schema.rules, {place: i for i, place in self.places.items()}
        listed = list(map(exact_key, rules.names))
        there = [
            exact_key(self._schema.names[modelled[p]] if p in modelled else n)
            for p, n in enumerate(self._header)
            if n
        ]
        holds = {
            "exact": there == listed,
            "equal": {*there} == {*listed},
            "subset": {*there} >= {*listed},
            "superset": {*there} <= {*listed},
        }
        if not holds.get(rules.fields_match, True):
            odd = "".join(min({*there} ^ {*listed}, default=("their order",)))
            raise InputError(
                f"{self._label}: its columns break `fieldsMatch: {rules.fields_match}`; see {odd}"
            )

    @cached_property
    def _ignored_by_key(self) -> dict[str, list[str]]:
        found: dict[str, list[str]] = {}
        for heading in self.ignored:
            found.setdefault(name_key(heading), []).append(heading)
        return found

    def _alike(self, names: tuple[str, ...]) -> list[str]:
        """Unused headings that may have been meant for this column."""
        keys = dict.fromkeys(map(name_key, names))
        same = [heading for key in keys for heading in self._ignored_by_key.get(key, ())]
        return same or difflib.get_close_matches(names[0], self.ignored[:_MOST_COMPARED], 1, 0.85)

    def remarks(self) -> Iterator[str]:
        """On headings that may have been matched, or passed over, by mistake."""
        for position, column in enumerate(self._named.fields):
            names, name = (column.name, *column.aliases), self._schema.names[position]
            if position in self.places:
                heading = self._header[self.places[position]]
                if exact_key(heading) not in map(exact_key, names):
                    yield (
                        f"{heading!r} was taken for {name!r}; add an alias if that is right, or "
                        "else rename it"
                    )
            elif near := self._alike(names):
                yield (
                    f"{' and '.join(map(repr, near))} was not taken for {name!r}; add an alias "
                    "if it is"
                )
