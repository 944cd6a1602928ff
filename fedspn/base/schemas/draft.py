"""A first schema for a table, for a person to review. A schema is public, so this errs on the
side of leaving out what might point to a patient.
"""

import re
from collections import Counter
from collections.abc import Hashable, Sequence

from fedspn.base.errors import InputError
from fedspn.base.schemas.centre_columns import RISK, names_a_centre
from fedspn.base.schemas.draft_fields import Field, FieldDraft
from fedspn.base.schemas.draft_width import (
    TooManyColumnsError,
    narrower_layouts,
    require_few_enough,
)
from fedspn.base.schemas.identifier_detection import names_an_identifier, words_of
from fedspn.base.tables.detect.data_rows import BLANK, Body
from fedspn.base.tables.detect.layout import Layout
from fedspn.base.tables.detect.layout_without_schema import Habit, is_figure
from fedspn.base.tables.formats.grid import cell_text
from fedspn.base.tables.read.companions import is_missing_data_choice
from fedspn.base.tables.read.redcap import Redcap
from spn.schema import exact_key

_ROWS_FOR_A_CONSTANT = 20
_CELLS_SEEN = 5_000_000
_REDCAP_OWN = re.compile(
    r"redcap .*|repeat (instrument|instance)|event name|data access group|(.* )?complete"
)
_PATIENT_ID = re.compile(
    r"(.* )?(id|mrn|pid|patientid|usubjid|subjid)|patient( no| nr| number| name)?|name"
)


def field_name(heading: str) -> str:
    """Return the heading as words joined by underscores, unless that would change what it
    matches.
    """
    plain = words_of(heading).replace(" ", "_")
    return plain if plain and exact_key(plain) == exact_key(heading) else heading


def _columns(layout: Layout, body: Body) -> list[list[object]]:
    columns: list[list[object]] = [[] for _ in layout.header]
    for part, _ in body:
        for column, cells in zip(columns, part.cells, strict=True):
            column += cells
        if len(columns) * len(columns[0]) > _CELLS_SEEN:
            break
    if not columns[0]:
        raise InputError(f"{layout.grid.label} has a header but no rows")
    return columns


def _patients(header: Sequence[str], columns: list[list[object]]) -> tuple[str, Sequence[Hashable]]:
    """The column that tells patients apart, if there is one, and who each row is."""
    record = redcap.record if (redcap := Redcap.of(header)) else ()
    found = [
        (len(set(cells)), name, cells)
        for place, (name, cells) in enumerate(zip(header, columns, strict=True))
        if place in record or (_PATIENT_ID.fullmatch(words_of(name)) and all(map(cell_text, cells)))
    ]
    personal = [
        entry
        for entry in found
        if re.search("pat|mrn|record|subj|person|participant|^p?id$|^name$", words_of(entry[1]))
    ]
    if not personal and not record:
        return "", range(len(columns[0]))
    return min(personal or found, key=lambda entry: entry[0])[1:]


def _objection(heading: str, cells: Sequence[object], twice: bool, redcap: bool) -> str | None:
    texts = list(map(cell_text, cells[:200]))
    if is_figure(heading) or (heading in texts and Habit.of(texts).code(heading) == 0):
        return "its heading looks like one of its values; give it a name that starts with a letter"
    if twice:
        return "another column has the same name; rename one to use it"
    if is_missing_data_choice(heading):
        return "it is a missing-data code, beside which the other choices are read as missing"
    if redcap and _REDCAP_OWN.fullmatch(words_of(heading)):
        return "it is REDCap's own"
    if "date" in words_of(heading).split():
        return "its name suggests an identifier or a date; for --where, add it with `type: date`"
    return "its name suggests an identifier or a date" if names_an_identifier(heading) else None


def _centre_warning(heading: str, field: Field, rows: int) -> str | None:
    if names_a_centre(heading):
        sign = "its name suggests that it names the centre"
    elif len(field.get("categories", ())) == 1 and rows >= _ROWS_FOR_A_CONSTANT:
        sign = "it has only one value here, so it may name the centre"
    else:
        return None
    return f"{sign}. {RISK}; if so, remove it"


def draft_schema(layout: Layout) -> tuple[Field, list[str]]:
    """The document, and what to review in it."""
    for narrow in narrower_layouts(layout):
        try:
            _draft(narrow)
        except TooManyColumnsError:
            raise
        except InputError:  # the whole table decides on anything else
            break
    return _draft(layout)


def _draft(layout: Layout) -> tuple[Field, list[str]]:
    body, header, grid = Body.guessed(layout), layout.header, layout.grid
    columns, keys = _columns(layout, body), Counter(map(exact_key, header))
    (key, patients), repeats = _patients(header, columns), Redcap.of(header)
    redcap = bool(repeats) or words_of(header[0]) == "record id"
    review = [f"{count:,} cells {text}" if count else text for text, count in grid.guesses.items()]
    review += grid.warnings.values()
    review += (
        f"skipped {count} rows from {first} on as {kind}"
        for kind, (first, _, count) in body.skipped.items()
        if kind != BLANK
    )
    fields, decimal = [], (layout.decimal or ".")[-1]
    for place, (heading, cells) in enumerate(zip(header, columns, strict=True), 1):
        name = field_name(heading)
        if not heading:
            if any(map(cell_text, cells)):
                review.append(f"column {place}: left out, as it has no heading")
        elif heading in grid.day_counts or heading in grid.periods:
            review.append(f"{name}: left out, as the file declares it to hold dates")
        elif objection := _objection(heading, cells, keys[exact_key(heading)] > 1, redcap):
            review.append(
                f"{f'column {place}' if 'its values' in objection else name}: left out, as "
                f"{objection}"
            )
        else:
            label = grid.titles.get(heading, "")
            draft = FieldDraft(
                heading, cells, patients, decimal, blank_may_mean_no=not redcap, title=label
            )
            if field := draft.field():
                title = {"title": grid.titles[heading]} if heading in grid.titles else {}
                fields.append({"name": name, **title, **field})
                require_few_enough(fields, grid.label)
                if warning := _centre_warning(heading, field, len(cells)):
                    review.append(f"{name}: {warning}")
            if draft.notes:
                review.append(f"{name}: {'; '.join(draft.notes)}")
    if not fields:
        raise InputError(
            f"{grid.label} has no column that can be modelled: {'; '.join(review[-3:])}"
        )
    document: Field = {"fields": fields}
    if repeats:
        document["redcap"] = {"repeats": "first"}
        review.append("a REDCap record has several rows, and the first value of each column counts")
    elif key and len(set(patients)) < len(patients):
        review.append(f"several rows have the same {field_name(key)}; keep one for each patient")
    elif key:
        review.append(f"add `primaryKey: {field_name(key)}` to catch a patient who is listed twice")
    return document, review
