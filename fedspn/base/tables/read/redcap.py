"""REDCap's exports, in which one patient's record may have several rows."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fedspn.base.errors import InputError
from fedspn.base.tables.detect.data_rows import Part
from fedspn.base.tables.formats.grid import cell_text
from fedspn.base.tables.read.labels import has_labels_like_codes
from fedspn.base.tables.read.primary_keys import Keys, key_place, place_in
from fedspn.base.tables.read.ranges import Table, covering_ranges
from spn.encoding import MISSING
from spn.schema import Repeats, Schema, name_key

_RAW_EVENT = ("redcapeventname", "redcape")
"""A SAS transport file cuts names to eight characters."""
_EVENT = (*_RAW_EVENT, "eventname")
_REPEAT = ("redcaprepeatinstrument", "redcaprepeatinstance", "repeatinstrument", "repeatinstance")
_OWN = re.compile(r"redcap.*|eventname|repeatinst.*|dataaccessgroup|surveyidentifier|complete")
_OF_LABEL_EXPORT = re.compile(
    r"Record ID|Event Name|Repeat Inst\w+|Data Access Group|Complete\?|.*\(choice=.*\)", re.S
)
_ROW_NUMBER = re.compile(r"|x?1?|v1|unnamed0|index|obs|n|row(id|names?|num(ber)?)?|level0")
_CENTRE = re.compile(
    r"(study)?((site|cent(re|er))(n[or]|number)?|hospital|clinic|ward|arm|dag|country|project"
    r"|cohort|group)(id|code|name)?"
)
_PATIENT_ID = re.compile(
    r"(record|participant|pat(ient)?|subj(ect)?|person|case|study(?=.))(id|n[or]|number|code)?|mrn"
)
_ID = re.compile(r"(?!visit|episode|admission|sample).*(id|n[or]|num[bm]er)")


def _guessed_id(header: Sequence[str], schema: Schema | None, first_own: int) -> tuple[int, bool]:
    """The likeliest place of the record's id, or -1, and whether its name is that of an id.

    REDCap puts the id before its own columns. Other programs put row numbers or a site before that.
    """
    keys = [name_key(name) for name in header]
    free = [
        place
        for place, key in enumerate(keys)
        if not any(pattern.fullmatch(key) for pattern in (_ROW_NUMBER, _CENTRE, _OWN))
    ]
    unique = {name_key(key[0]) for key in schema.rules.unique_keys if key} if schema else set()
    before = [
        place
        for place in reversed(free)
        if place < first_own and not (schema and schema.position(header[place]) is not None)
    ]
    named = [place for place in free if keys[place] == "recordid"]
    named += [place for place in before if keys[place] in unique]
    named += [place for place in before if _PATIENT_ID.fullmatch(keys[place])]
    named += [place for place in before if _ID.fullmatch(keys[place])]
    if named:
        return named[0], True
    if before:
        return before[0], False
    return next((place for place in free if keys[place] in unique), -1), False


def check_labels(
    schema: Schema, label: str, header: Sequence[str], places: Mapping[int, int]
) -> None:
    """Refuses a label export of a column whose labels would pass for its codes."""
    for position, place in places.items():
        column, key = schema.fields[position], schema.rules.primary_key
        if has_labels_like_codes(column) and (
            any(map(_OF_LABEL_EXPORT.fullmatch, header))
            or (header[place] != column.name and key and key_place(schema, header, key[0]) is None)
        ):
            raise InputError(
                f"{label} looks like a REDCap label export, and the labels of {column.name!r} are "
                "other choices' codes; export the raw data"
            )


def unmerged_remarks(schema: Schema, header: Sequence[str]) -> list[str]:
    """For a table that is not read as a REDCap export, and whose rows no key tells apart."""
    if not schema.rules.redcap and place_in(header, _EVENT) is None:
        return []
    if Keys(schema, header, "").patient_key:
        return []
    return [
        "each row counts as a patient; if a patient may have several rows, name the id's column as "
        "primaryKey, and keep REDCap's columns of events and repeats"
    ]


@dataclass(frozen=True)
class Redcap:
    """An export with events or repeating instruments. Only the header and the schema say so."""

    event: int | None
    record: tuple[int, ...]
    """The columns that tell records apart: the schema's `primaryKey`, or else a guess, or none."""
    record_name: str
    is_declared: bool
    """Whether `record` is the `primaryKey`."""
    own_id: int | None = None
    """REDCap's id, if the key is another column, which only one row of a record may fill."""

    @classmethod
    def of(cls, header: Sequence[str], schema: Schema | None = None) -> "Redcap | None":
        raw_event, repeat = place_in(header, _RAW_EVENT), place_in(header, _REPEAT)
        event = place_in(header, _EVENT) if raw_event is None else raw_event
        own = [place for place in (event, repeat) if place is not None]
        if not own:
            return None
        guess, is_named = _guessed_id(header, schema, min(own))
        names = (
            [n for n in schema.rules.primary_key if name_key(n) not in (*_EVENT, *_REPEAT)]
            if schema
            else []
        )
        key = [key_place(schema, header, name) for name in names] if schema else []
        is_declared = bool(key) and None not in key
        if raw_event is None and repeat is None and not (schema and schema.rules.redcap):
            # Any table may have an "Event name".
            others = (name for place, name in enumerate(header) if place != event)
            if not is_named and not any(map(_OF_LABEL_EXPORT.fullmatch, others)):
                return None
        record = tuple(p for p in key if p is not None) if is_declared else (guess,)
        record = tuple(place for place in record if place >= 0)
        name = " and ".join(repr(header[place]) for place in record)
        own_id = guess if is_declared and guess >= 0 and guess not in record else None
        return cls(event, record, name, is_declared, own_id)

    def require_record(self, label: str) -> None:
        if not self.record:
            raise InputError(
                f"{label} is a REDCap export, in which a record may have several rows, and no "
                "column looks like the record's id; name it as the schema's primaryKey"
            )

    def keys(self, part: Part) -> tuple[list[str], list[str]]:
        """Each row's record, which is empty if any part of its key is, and its event."""
        events = [""] * len(part.numbers) if self.event is None else part.cells[self.event]
        ids, *others = (list(map(cell_text, part.cells[place])) for place in self.record)
        if others:
            ids = [repr(key) if all(key) else "" for key in zip(ids, *others, strict=True)]
        return ids, list(map(cell_text, events))

    def own_ids(self, part: Part) -> list[str]:
        return [] if self.own_id is None else list(map(cell_text, part.cells[self.own_id]))

    @staticmethod
    def completed(ids: list[str], own_ids: list[str]) -> list[str]:
        """A row with no key gets that of its record's other rows, if they have just one.

        This is not for a noisy job, in which no row may decide whose another is.
        """
        if not own_ids or "" not in ids:
            return ids
        known: dict[str, str] = {}
        for own, key in zip(own_ids, ids, strict=True):
            if own and key and known.setdefault(own, key) != key:
                return ids
        return [key or known.get(own, "") for own, key in zip(own_ids, ids, strict=True)]

    def remarks(self, rows: int, records: int, keyless: int) -> list[str]:
        remarks = []
        if rows > records:
            remarks.append(
                f"merged {rows:,} rows of REDCap's events or repeats into {records:,} records, "
                f"by {self.record_name}"
            )
        elif rows and not self.is_declared:
            remarks.append(
                f"a REDCap record may have several rows, but no two have the same "
                f"{self.record_name}; if that is not the record's id, set primaryKey"
            )
        if keyless:
            remarks.append(
                f"{keyless:,} rows have no {self.record_name}, and were joined to their records by "
                "REDCap's id; a job with noise leaves them out, unless that id is the primaryKey"
            )
        return remarks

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
                f"{label} is a REDCap export, and a row has no record id in {self.record_name}"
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
