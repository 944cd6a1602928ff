"""REDCap's exports, in which one patient's record may have several rows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fedspn.base.errors import InputError
from fedspn.base.tables.detect.data_rows import Part
from fedspn.base.tables.formats.grid import cell_text
from fedspn.base.tables.read.primary_keys import place_in
from fedspn.base.tables.read.ranges import Table, covering_ranges
from spn.encoding import MISSING
from spn.schema import Repeats, Schema, name_key

_EVENT = ("redcapeventname", "eventname")
_REPEAT = ("redcaprepeatinstrument", "redcaprepeatinstance", "repeatinstrument", "repeatinstance")


@dataclass(frozen=True)
class Redcap:
    """An export with events or repeating instruments. Its first column is the record's id."""

    event: int | None

    @classmethod
    def of(cls, header: Sequence[str]) -> "Redcap | None":
        event, repeat = place_in(header[1:3], _EVENT), place_in(header, _REPEAT)
        labelled = event is not None and name_key(header[event + 1]) == "eventname"
        if repeat is None and (
            event is None or (labelled and not name_key(header[0]).endswith("id"))
        ):
            return None
        return cls(None if event is None else event + 1)

    def keys(self, part: Part) -> tuple[list[str], list[str]]:
        events = [""] * len(part.numbers) if self.event is None else part.cells[self.event]
        return list(map(cell_text, part.cells[0])), list(map(cell_text, events))

    def merged(
        self,
        schema: Schema,
        label: str,
        table: Table,
        ids: list[str],
        events: list[str],
        *,
        refuse: bool = True,
    ) -> tuple[Table, NDArray[np.intp]]:
        """One row for each record, and where each record's first row was.

        Without `refuse` nothing is an error, and a value on which rows differ is missing.
        """
        if refuse and "" in ids:
            raise InputError(
                f"{label} is a REDCap export, and a row has no record id in its first column"
            )
        records = _Records(schema, label, ids, None if self.event is None else events, refuse)
        codes = np.full((records.count, len(schema.fields)), MISSING, np.int16)
        for position, name in enumerate(schema.names):
            own = table.codes[:, position]
            rows = records.rows_that_count(name, own != MISSING)
            owners = records.owners[rows]
            codes[owners, position] = own[rows]
            differing = owners[codes[owners, position] != own[rows]]
            codes[differing, position] = MISSING
            if refuse and len(differing):
                raise InputError(
                    f"{label} has several rows for each record, from REDCap's events or repeating "
                    f"instruments, and they differ in {name!r}. Say which counts in the schema: "
                    "`redcap: {repeats: first}`, `last`, or `redcap: {event: NAME}`"
                )
        ranges = {}
        for name, spans in table.ranges.items():
            rows = records.rows_that_count(name, ~np.isnan(spans[:, 0]))
            ranges[name] = covering_ranges(spans[rows], records.owners[rows], records.count)
            if name in schema.names:
                ranges[name][codes[:, schema.names.index(name)] == MISSING] = np.nan
        return Table(codes, ranges), np.unique(records.owners, return_index=True)[1]


class _Records:
    """Which record each row belongs to, and which of its rows give a column's value."""

    def __init__(
        self, schema: Schema, label: str, ids: list[str], events: list[str] | None, refuse: bool
    ) -> None:
        self._rules, self._label, self._refuse = schema.rules.redcap, label, refuse
        numbers: dict[str, int] = {}
        self.owners = np.array([numbers.setdefault(each, len(numbers)) for each in ids], np.intp)
        self.count, self._has_events = len(numbers), events is not None
        self._event_numbers: dict[str, int] = {}
        known = self._event_numbers
        self._events = np.array([known.setdefault(e, len(known)) for e in events or ()], np.intp)

    def _in_event(self, event: str) -> NDArray[np.bool_]:
        # A label export has "Baseline" or "Baseline (Arm 1: A)" for baseline_arm_1.
        stem = name_key(event).removesuffix("arm1")
        matching = [
            number
            for text, number in self._event_numbers.items()
            if name_key(text) in (stem, name_key(event)) or name_key(text).startswith(f"{stem}arm1")
        ]
        if self._refuse and not matching:
            present = ", ".join(sorted(self._event_numbers)[:10])
            raise InputError(f"{self._label} has no event {event!r}; it has {present}")
        return np.isin(self._events, matching)

    def rows_that_count(self, column: str, has_value: NDArray[np.bool_]) -> NDArray[np.intp]:
        """One row of each record if the schema says which, and otherwise all that have a value."""
        own, usual = self._rules.get(column, Repeats()), self._rules.get("", Repeats())
        if (event := own.event or usual.event) and self._has_events:
            has_value = has_value & self._in_event(event)
        rows, repeats = np.flatnonzero(has_value), own.repeats or usual.repeats
        if repeats is None:
            return rows
        if repeats == "last":
            rows = rows[::-1]
        return rows[np.unique(self.owners[rows], return_index=True)[1]]
