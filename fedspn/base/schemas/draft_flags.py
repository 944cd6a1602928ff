"""Columns left blank for no. As missing cells, their blanks would give every patient yes."""

from collections.abc import Collection
from typing import Any

from fedspn.base.tables.formats.grid import fold
from fedspn.base.tables.read.cells import FALSE_WORDS, TRUE_WORDS

_ONES = {"1", "1.0", "1,0", "1.00"}
_TICKS = {"x", "*", "✓", "✔", "☑", "☒", "j", "ja", "oui", "si", "sí", "sì", "sim", "tak"}
"""Ways to say yes that a boolean does not take unless they are listed."""
_NOES = {"nein", "nee", "nej", "nei", "non", "não", "nao", "nie"}


def yes_or_no_field(values: Collection[str]) -> dict[str, Any] | None:
    """A boolean, if the values are only ticks, or yes and no in another language.

    Such a word is nobody's own, so it may be listed however few patients have it.
    """
    forms = set(map(fold, values))
    ticks, noes = sorted(forms & _TICKS), sorted(forms & _NOES)
    others = forms.difference(ticks, noes, TRUE_WORDS, FALSE_WORDS)
    if not ticks or others or ("x" in forms and not forms.isdisjoint(("f", "n", "t", "y"))):
        return None  # beside another letter, X is a code
    false_values = {"falseValues": [*noes, "0"]} if noes else {}
    return {"type": "boolean", "trueValues": [*ticks, "1"], **false_values}


def flag_field(
    drafted: dict[str, Any], values: Collection[str], blanks: int, *, blank_may_mean_no: bool
) -> tuple[dict[str, Any], str | None]:
    """The field, made a flag if its only `values` are yes, and a note for whoever drafts."""
    forms, categories = set(map(fold, values)), drafted.get("categories", ())
    always_yes = forms <= {*TRUE_WORDS, *_ONES, *_TICKS}
    if not blanks and always_yes and drafted["type"] == "boolean":
        return drafted, "it is only ever yes here; check that no does not count as missing"
    if not blanks or (len(forms) > 1 and not always_yes):
        return drafted, None
    labels = {fold(each.get("label", "")) for each in categories if isinstance(each, dict)}
    if labels.difference(TRUE_WORDS) or not (always_yes and blank_may_mean_no):
        return drafted, (
            f"it has only one value, and {blanks:,} blank cells that count as missing; if they "
            "mean no, make it a boolean with `falseValues: ['']`"
        )
    ticks = [each for each in categories if fold(str(each)) in _TICKS]
    listed = [*ticks, "1"] if ticks else drafted.get("trueValues")
    true_values = {"trueValues": listed} if listed else {}
    return {"type": "boolean", **true_values, "falseValues": ["", "0"]}, (
        f"it is only ever yes or blank, so {blanks:,} blank cells count as no, as a query's will; "
        "if they mean unknown, remove falseValues"
    )
