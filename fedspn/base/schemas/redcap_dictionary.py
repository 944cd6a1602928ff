"""A draft from a REDCap data dictionary, which holds no patient's data."""

import html
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice

from fedspn.base.errors import InputError
from fedspn.base.schemas.draft_bins import round_step, tidy
from fedspn.base.schemas.draft_fields import Field
from fedspn.base.schemas.draft_width import require_few_enough
from fedspn.base.schemas.identifier_detection import names_an_identifier
from fedspn.base.schemas.natural_order import ordered_categories
from fedspn.base.tables.formats.grid import Grid, cell_text
from fedspn.base.tables.numbers import number_readings
from fedspn.base.tables.read.labels import means_missing
from spn.limits import MAX_VALUES_PER_COLUMN
from spn.schema import exact_key, name_key

_HEADINGS = {
    "name": ("variablefieldname", "fieldname"),
    "type": ("fieldtype",),
    "label": ("fieldlabel",),
    "choices": ("choicescalculationsorsliderlabels", "selectchoicesorcalculations"),
    "validation": ("textvalidationtypeorshowslidernumber",),
    "min": ("textvalidationmin",),
    "max": ("textvalidationmax",),
    "identifier": ("identifier",),
}
"""As a download has them, and as the API does."""
_TITLE_ROWS, _MOST_HEADINGS, _LONGEST_HEADING = 10, 100, 200
Entry = dict[str, str]


def dictionary_entries(grids: Sequence[Grid]) -> list[Entry] | None:
    """Return the entries of a REDCap data dictionary, or None if the source is not one."""
    for grid in grids:
        with suppress(InputError):  # under a wrong delimiter
            rows = grid.rows()
            for _, header in islice(rows, _TITLE_ROWS + 1):
                keys = [name_key(cell_text(c)[:_LONGEST_HEADING]) for c in header[:_MOST_HEADINGS]]
                places = {
                    w: keys.index(k) for w, own in _HEADINGS.items() for k in own if k in keys
                }
                if {"name", "type", "label"} <= places.keys():
                    break
            else:
                continue
            lines = ([*map(cell_text, cells), *[""] * len(keys)] for _, cells in rows)
            blank = dict.fromkeys(_HEADINGS, "")
            return [
                blank | {what: line[place] for what, place in places.items()}
                for line in lines
                if line[places["name"]] and line[places["type"]]
            ]
    return None


def _plain(label: str) -> str:
    return " ".join(html.unescape(re.sub(r"</?[a-zA-Z][^<>]*>", "", label)).split())


def _choices(entry: Entry) -> dict[str, str]:
    pairs = (choice.partition(",") for choice in entry["choices"].split("|"))
    return {code.strip(): _plain(label) for code, _, label in pairs if code.strip()}


def _labels_are_codes(choices: dict[str, str]) -> bool:
    """Whether some choice's label is the code of another, so that a cell could mean either."""
    return any(label != code and label in choices for code, label in choices.items())


def _categories(choices: dict[str, str]) -> Field:
    if _labels_are_codes(choices):
        choices = {code: f"{label} (code {code})" for code, label in choices.items()}
    whole = all(re.fullmatch(r"-?(0|[1-9][0-9]*)", code) for code in choices)
    uses = Counter([*choices, *choices.values()])
    categories = [
        {"value": int(code) if whole else code}
        | ({"label": label} if label and uses[label] == 1 else {})
        for code, label in choices.items()
    ]
    return {"type": "integer" if whole else "string", "categories": ordered_categories(categories)}


def _unknown_choices(entry: Entry) -> Iterator[str]:
    """The dictionary declares them as choices, so they stay, and a person decides."""
    name = entry["name"]
    for code, label in _choices(entry).items():
        if not means_missing(label):
            continue
        if entry["type"] != "checkbox":
            yield (
                f"{name}: the choice {code} ({label}) is kept as a value; if it means missing, "
                "move its code and its label to missingValues"
            )
            continue
        yield (
            f"{_choice_column(name, code)}: where this choice ({label}) is ticked, the others "
            "read as false"
        ) + (
            ""
            if code in ("0", "1")
            else f"; to make them missing, remove it and add {code} to their missingValues"
        )


def _choice_column(name: str, code: str) -> str:
    return f"{name}___{re.sub('[^a-z0-9_]', '_', code.lower())}"


def _binned(entry: Entry) -> Field | None:
    usual = ("0", "100") if entry["type"] == "slider" else ("", "")
    ends = [
        number_readings(entry[end] or text) for end, text in zip(("min", "max"), usual, strict=True)
    ]
    if not all(ends) or (low := min(ends[0].values())) >= (high := min(ends[1].values())):
        return None
    step, comma = (
        round_step(high - low),
        {"decimalChar": ","} if "comma" in entry["validation"] else {},
    )
    edges = {round((low + (high - low) * part / 4) / step) * step for part in (1, 2, 3)}
    return {"type": "number", "bins": tidy(edges), **comma}


def _fields(entry: Entry, review: list[str]) -> Iterator[Field]:
    name, kind, label = entry["name"], entry["type"], _plain(entry["label"])
    named = {"name": name} | ({"title": label, "aliases": [label]} if label else {})
    numeric = kind in ("slider", "calc") or entry["validation"].startswith(("integer", "number"))
    if entry["identifier"].lower() == "y" or (kind == "text" and names_an_identifier(name)):
        review.append(f"{name}: left out, as it is an identifier or a date")
    elif kind in ("yesno", "truefalse"):
        yield named | {"type": "boolean"}
    elif kind == "checkbox":
        review += _unknown_choices(entry)
        for code, choice in _choices(entry).items():
            yield {
                "name": _choice_column(name, code),
                "title": f"{label}: {choice}",
                "aliases": [f"{label} (choice={choice})"],
                "type": "boolean",
            }
    elif kind in ("radio", "dropdown") and 0 < len(_choices(entry)) <= MAX_VALUES_PER_COLUMN:
        review += _unknown_choices(entry)
        if _labels_are_codes(_choices(entry)):
            review.append(f"{name}: its labels are other choices' codes, so give a raw export")
            named.pop("aliases", None)
        yield named | _categories(_choices(entry))
    elif numeric and (binned := _binned(entry)):
        review.append(f"{name}: the bin edges only divide its allowed range; move them")
        yield named | binned
    elif numeric:
        review.append(
            f"{name}: left out, as it has no range; add "
            f"`{{name: {name}, type: number, bins: [...]}}`"
        )
    elif kind != "descriptive":
        review.append(f"{name}: left out, as it is {entry['validation'] or kind}")


def draft_from_dictionary(entries: list[Entry], label: str) -> tuple[Field, list[str]]:
    """It reads raw exports by their names and codes, and label exports by their labels."""
    review = ["a record with several rows gives the first value of each column; see `redcap`"]
    fields = [field for entry in entries[1:] for field in _fields(entry, review)]
    if not fields:
        raise InputError(f"{label} has no field that can be modelled")
    require_few_enough(fields, label)
    uses = Counter(
        key for f in fields for key in {*map(exact_key, (f["name"], *f.get("aliases", ())))}
    )
    names = {field["name"] for field in fields}
    uses.update(exact_key(_plain(e["label"])) for e in entries if e["name"] not in names)
    for field in fields:
        if any(uses[exact_key(alias)] > 1 for alias in field.get("aliases", ())):
            review.append(f"{field['name']}: its label is not unique, so only a raw export has it")
            del field["aliases"]
    return {
        "fields": fields,
        "primaryKey": entries[0]["name"],
        "redcap": {"repeats": "first"},
    }, review
