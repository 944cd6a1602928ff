"""The columns that tell a site's patients apart, so that each patient has one row."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fedspn.base.errors import InputError
from fedspn.base.tables.detect.data_rows import Part
from fedspn.base.tables.formats.grid import cell_text
from fedspn.base.tables.read.labels import USUAL_MISSING
from fedspn.base.tables.read.ranges import Table, covering_ranges
from spn.encoding import MISSING
from spn.schema import Schema, name_key

_PATIENT_ID = re.compile(
    r"(record|participant|pat|patient(en)?|pt|subj(ect)?|person)(id|n[or]|num[bm]er)"
    r"|mrn|u?subjid|nhs(no|number)"
)
_ROWS_COMPARED = 5000


def place_in(header: Sequence[str], keys: Sequence[str]) -> int | None:
    """The first heading whose `name_key` is one of `keys`."""
    return next(
        (place for place, name in enumerate(header) if name and name_key(name) in keys), None
    )


def key_place(schema: Schema, header: Sequence[str], name: str) -> int | None:
    """Where a source has a column of a key, which the schema may or may not model."""
    position = schema.position(name)
    if position is not None and position in (positions := schema.positions(header)):
        return positions.index(position)
    place, others = place_in(header, [name_key(name)]), schema.rules.aliases.get(name, ())
    return place_in(header, list(map(name_key, others))) if place is None else place


def _ids(part: Part, places: Sequence[int]) -> list[tuple[str, ...]]:
    return list(zip(*(map(cell_text, part.cells[place]) for place in places), strict=True))


@dataclass(frozen=True)
class PatientKey:
    """The columns of a source that tell its patients apart."""

    places: Sequence[int]
    required: bool

    def hashes(self, part: Part) -> tuple[NDArray[np.int64], list[int]]:
        """Each row's hash, and the rows whose key is blank. Those equal no other row."""
        ids = _ids(part, self.places)
        hashes = np.fromiter(map(hash, ids), np.int64, len(ids))
        blank = [row for row, key in enumerate(ids) if "" in key]
        hashes[blank] = [hash(f"row {part.numbers[row]}") for row in blank]
        return hashes, blank


def merge_duplicates(schema: Schema, table: Table, keys: NDArray[np.int64]) -> Table:
    """One row for each key, where its first row was. Where its codes differ, it is missing."""
    if np.diff(np.sort(keys)).all():
        return table
    codes = table.codes
    _, firsts, owners = np.unique(keys, return_index=True, return_inverse=True)
    merged, later = codes[firsts], np.delete(np.arange(len(keys)), firsts)
    np.maximum.at(merged, owners[later], codes[later])
    rows, columns = np.nonzero((codes != MISSING) & (codes != merged[owners]))
    merged[owners[rows], columns] = MISSING
    order, ranges = np.argsort(firsts), {}
    for name, own in table.ranges.items():
        covering = covering_ranges(own, owners, len(firsts))
        if name in schema.names:
            covering[merged[:, schema.names.index(name)] == MISSING] = np.nan
        ranges[name] = covering[order]
    return Table(merged[order], ranges)


class Keys:
    """Ids are kept as hashes, and only while the table is read. No message quotes one."""

    def __init__(self, schema: Schema, header: Sequence[str], label: str) -> None:
        rules, self._label, self.absent = schema.rules, label, list[str]()
        self._keys: dict[str, tuple[list[int], bool, bool]] = {}
        wanted = [(rules.primary_key, True, True)]  # the columns, whether required, whether unique
        wanted += [(key, False, True) for key in rules.unique_keys]
        wanted += [((name,), True, False) for name in rules.required]
        for names, required, unique in wanted:
            places = [key_place(schema, header, name) for name in names]
            self.absent += [
                name for name, place in zip(names, places, strict=True) if place is None
            ]
            if names and None not in places:
                self._keys.setdefault(
                    " and ".join(map(repr, names)), ([p or 0 for p in places], required, unique)
                )
        self._seen = {name: list[NDArray[np.int64]]() for name in self._keys}

    @property
    def patient_key(self) -> PatientKey | None:
        """The primary key, or else the first unique key, of those that the source has."""
        unique = (
            PatientKey(places, required) for places, required, one in self._keys.values() if one
        )
        return next(unique, None)

    def see(self, part: Part) -> None:
        for name, (places, required, unique) in self._keys.items():
            rows = list(zip(part.numbers, _ids(part, places), strict=True))
            if required and (blank := [number for number, key in rows if "" in key]):
                raise InputError(
                    f"{self._label}, row {blank[0]}: it has no {name}, which the schema requires"
                )
            known = [(hash(key), number) for number, key in rows if unique and "" not in key]
            self._seen[name].append(np.array(known, np.int64).reshape(-1, 2))

    def check(self) -> None:
        for name, parts in self._seen.items():
            rows = np.concatenate([np.zeros((0, 2), np.int64), *parts])
            rows = rows[np.argsort(rows[:, 0], kind="stable")]
            if len(twice := np.flatnonzero(np.diff(rows[:, 0]) == 0)):
                first = twice[rows[twice + 1, 1].argmin()]
                raise InputError(
                    f"{self._label}: rows {rows[first, 1]} and {rows[first + 1, 1]} have the same "
                    f"{name} (duplicates in all: {len(twice):,}); keep one row for each patient"
                )


class RepeatedIds:
    """For a table with no key: whether its first rows repeat what looks like a patient's id."""

    def __init__(self, header: Sequence[str]) -> None:
        places = (p for p, name in enumerate(header) if _PATIENT_ID.fullmatch(name_key(name)))
        self._header, self._place = header, next(places, None)
        self._first_rows: dict[int, int] = {}
        self._rows, self._twice = 0, list[int]()

    def see(self, part: Part) -> None:
        if self._place is None or self._twice or self._rows >= _ROWS_COMPARED:
            return
        self._rows += len(part.numbers)
        for number, text in zip(part.numbers, map(cell_text, part.cells[self._place]), strict=True):
            first = self._first_rows.setdefault(hash(text), number)
            if first != number and text.casefold() not in USUAL_MISSING:
                self._twice = [first, number]
                return

    def remarks(self) -> list[str]:
        if self._place is None or not self._twice:
            return []
        return [
            f"rows {self._twice[0]} and {self._twice[1]} have the same "
            f"{self._header[self._place]!r}, and each row counts as a patient; if a patient may "
            "have several rows, keep one, and name the id's column as primaryKey"
        ]
