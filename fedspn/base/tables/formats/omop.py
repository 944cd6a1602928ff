"""One row for each patient of a cohort, from tables in the OMOP Common Data Model 5.4."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import Any

from fedspn.base.errors import InputError
from fedspn.base.tables.bounds import undressed
from fedspn.base.tables.formats.grid import Grid, Row, cell_text
from fedspn.base.tables.formats.omop_mapping import OmopMapping
from fedspn.base.tables.formats.omop_query import (
    OPTIONAL_COLUMNS,
    any_ancestor,
    known_concepts,
    no_rows_of,
    omop_query,
)
from fedspn.base.tables.formats.sources import sql_grid
from fedspn.base.tables.numbers import number_readings, split_bound

_EXACT = ("", "0", "4172703")
_BOUNDS = {"4171756": "<", "4171754": "<=", "4172704": ">", "4171755": ">="}
"""The concepts of the domain Meas Value Operator, beside the one for =."""


def _result(url: str, query: Any) -> list[Sequence[object]]:
    """The header, and then the rows."""
    return [cells for _, cells in sql_grid(url, query).rows()]


def _absent_columns(url: str, mapping: OmopMapping) -> set[str]:
    """A site that may not select all of a table's columns is taken to have them."""
    absent = set[str]()
    for kind, (table, optional) in OPTIONAL_COLUMNS.items():
        if any(feature.take == kind for feature in mapping.columns.values()):
            with suppress(InputError):
                header = _result(url, no_rows_of(mapping, table))[0]
                absent |= set(optional) - {str(name).lower() for name in header}
    return absent


def _vocabulary_gaps(url: str, mapping: OmopMapping) -> dict[str, list[int]]:
    """By column, the concepts whose descendants are wanted and cannot be found.

    Raises InputError if `concept_ancestor` is empty, and patients would count as free of an event
    for that. This depends on no patient's row.
    """
    wanted = {
        name: {*chosen.concepts, *chosen.exclude}
        for name, feature in mapping.columns.items()
        if (chosen := mapping.concept_set(feature)) and chosen.descendants
    }
    if not wanted:
        return {}
    query = known_concepts(mapping, sorted(set().union(*wanted.values())))
    known = {cell_text(concept) for (concept,) in _result(url, query)[1:]}
    events = [name for name in wanted if mapping.columns[name].take != "measurement"]
    if events and not known and not _result(url, any_ancestor(mapping))[1:]:
        raise InputError(
            f"concept_ancestor is empty, so {events[0]!r} would miss every descendant of its "
            "concepts; load the vocabulary, name its `vocabulary_schema`, or list each concept "
            "in a concept set with `descendants: false`"
        )
    gaps = {name: sorted(c for c in own if str(c) not in known) for name, own in wanted.items()}
    return {name: concepts for name, concepts in gaps.items() if concepts}


def _number_in(text: str) -> float | None:
    """None if there is none, or if it could be read in two ways, as 1,000 can."""
    readings = number_readings(undressed(text) or "")
    if "," not in text:
        return readings.get(".")
    return min(readings.values()) if len(set(readings.values())) == 1 else None


def _measured(number: Any, operator: object, source: object, factor: Any) -> object:
    """The number, or a bound as a file would have it, which is then read like a file's.

    Some ETLs keep a bound's sign, or all of it, only in the source's text.
    """
    concept = cell_text(operator).removesuffix(".0")
    sign, rest = split_bound(cell_text(source))
    if number is None and sign and (stated := _number_in(rest)) is not None:
        number = stated * float(factor)
    if number is None or (concept in _EXACT and not sign):
        return number
    if concept not in (*_EXACT, *_BOUNDS):
        return f"unknown operator_concept_id {concept} ({number})"
    text = f"{float(number):.12g}"
    could_be_thousands = len(text.partition(".")[2]) == len("000")
    return f"{_BOUNDS.get(concept, sign)}{text}{'0' if could_be_thousands else ''}"


def _rows(url: str, mapping: OmopMapping, row_by_row: bool, notes: Counter[str]) -> Iterator[Row]:
    gaps, absent = _vocabulary_gaps(url, mapping), _absent_columns(url, mapping)
    rows = sql_grid(url, omop_query(mapping, absent), row_by_row=row_by_row).rows()
    next(rows)
    yield 0, ["person_id", *mapping.columns]
    found, patients = Counter[str](), 0
    for _, (person, *given) in rows:
        if person is None:
            found["of subject_id in the cohort are not in the table person, and were left out"] += 1
            continue
        cells, waiting = [person], iter(given)
        for name, feature in mapping.columns.items():
            if feature.take != "measurement":
                cells.append(next(waiting))
                continue
            *result, other_unit = islice(waiting, 5)
            cells.append(_measured(*result))
            if other_unit is not None:
                unit = f"the unit {other_unit}" if other_unit else "no unit, which is unit 0"
                found[f"of {name} pass over a result with {unit}, as `units` lacks it"] += 1
        patients += 1
        yield patients, cells
    for name, concepts in gaps.items():
        listed = ", ".join(map(str, concepts[:5]))
        found[f"of {name} take no descendants of {listed}, which concept_ancestor lacks"] = patients
    if "operator_concept_id" in absent:
        found["of each measurement are taken as exact, with no operator_concept_id"] = patients
    notes.clear()
    notes.update(found)


def omop_grid(url: str, mapping: OmopMapping, *, row_by_row: bool = False) -> Grid:
    notes = Counter[str]()
    return Grid("the SQL query", partial(_rows, url, mapping, row_by_row, notes), guesses=notes)
