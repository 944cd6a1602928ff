"""One row for each patient: a site's keys, and the several rows of a REDCap record."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fedspn.base.errors import InputError
from fedspn.base.tables.detect.data_rows import Part
from fedspn.base.tables.formats.grid import cell_text
from spn.encoding import MISSING, Codes
from spn.schema import Repeats, Schema, name_key

_EVENT = ("redcapeventname", "eventname")
_REPEAT = ("redcaprepeatinstrument", "redcaprepeatinstance", "repeatinstrument", "repeatinstance")


def _place(header: Sequence[str], keys: Sequence[str]) -> int | None:
    return next(
        (place for place, name in enumerate(header) if name and name_key(name) in keys), None
    )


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


def agreed_values(codes: Codes, keys: NDArray[np.int64]) -> Codes:
    """One row for each key, where its first row was. Where its rows differ, it is missing."""
    if np.diff(np.sort(keys)).all():
        return codes
    _, firsts, owners = np.unique(keys, return_index=True, return_inverse=True)
    merged, later = codes[firsts], np.delete(np.arange(len(keys)), firsts)
    np.maximum.at(merged, owners[later], codes[later])
    rows, columns = np.nonzero((codes != MISSING) & (codes != merged[owners]))
    merged[owners[rows], columns] = MISSING
    return merged[np.argsort(firsts)]


class Keys:
    """Ids are kept as hashes, and only while the table is read. No message quotes one."""

    def __init__(self, schema: Schema, header: Sequence[str], label: str) -> None:
        rules, self._label, self.absent = schema.rules, label, list[str]()
        self._keys: dict[str, tuple[list[int], bool, bool]] = {}
        wanted = [
            (rules.primary_key, True, True),
            *((key, False, True) for key in rules.unique_keys),
        ]
        for names, required, unique in [
            *wanted,
            *(((name,), True, False) for name in rules.required),
        ]:
            places = [self._find(schema, header, name) for name in names]
            self.absent += [
                name for name, place in zip(names, places, strict=True) if place is None
            ]
            if names and None not in places:
                self._keys.setdefault(
                    " and ".join(map(repr, names)), ([p or 0 for p in places], required, unique)
                )
        self._seen = {name: list[NDArray[np.int64]]() for name in self._keys}

    @staticmethod
    def _find(schema: Schema, header: Sequence[str], name: str) -> int | None:
        position, positions = schema.position(name), schema.positions(header)
        return (
            positions.index(position)
            if position is not None and position in positions
            else _place(header, [name_key(name)])
        )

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


@dataclass(frozen=True)
class Redcap:
    """An export with events or repeating instruments. Its first column is the record's id."""

    event: int | None

    @classmethod
    def of(cls, header: Sequence[str]) -> "Redcap | None":
        event, repeat = _place(header[1:3], _EVENT), _place(header, _REPEAT)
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
        codes: Codes,
        ids: list[str],
        events: list[str],
        *,
        refuse: bool = True,
    ) -> tuple[Codes, NDArray[np.intp]]:
        """One row for each record, and where each record's first row was.

        Without `refuse` nothing is an error, and a value on which rows differ is missing.
        """
        numbers: dict[str, int] = {}
        records = np.array([numbers.setdefault(each, len(numbers)) for each in ids], np.intp)
        if refuse and "" in numbers:
            raise InputError(
                f"{label} is a REDCap export, and a row has no record id in its first column"
            )
        merged = np.full((len(numbers), codes.shape[1]), MISSING, np.int16)
        spelled = {event: name_key(event) for event in set(events)}
        kinds = {key: kind for kind, key in enumerate(set(spelled.values()))}
        keys = np.array([kinds[spelled[event]] for event in events], np.intp)
        usual = schema.rules.redcap.get("", Repeats())
        for position, name in enumerate(schema.names):
            own = schema.rules.redcap.get(name, Repeats())
            event, repeats, known = (
                own.event or usual.event,
                own.repeats or usual.repeats,
                codes[:, position] != MISSING,
            )
            if event and self.event is not None:
                # A label export has "Baseline" or "Baseline (Arm 1: A)" for baseline_arm_1.
                stem = name_key(event).removesuffix("arm1")
                matching = [
                    kind
                    for key, kind in kinds.items()
                    if key in (stem, name_key(event)) or key.startswith(f"{stem}arm1")
                ]
                if refuse and not matching:
                    raise InputError(
                        f"{label} has no event {event!r}; it has {', '.join(sorted(spelled)[:10])}"
                    )
                known &= np.isin(keys, matching)
            rows = np.flatnonzero(known)[:: -1 if repeats == "last" else 1]
            owners, firsts = np.unique(records[rows], return_index=True)
            merged[owners, position] = codes[rows[firsts], position]
            if repeats:
                continue
            differing = records[rows[merged[records[rows], position] != codes[rows, position]]]
            merged[differing, position] = MISSING
            if refuse and len(differing):
                raise InputError(
                    f"{label} has several rows for each record, from REDCap's events or repeating "
                    f"instruments, and they differ in {name!r}. Say which counts in the schema: "
                    "`redcap: {repeats: first}`, `last`, or `redcap: {event: NAME}`"
                )
        return merged, np.unique(records, return_index=True)[1]
