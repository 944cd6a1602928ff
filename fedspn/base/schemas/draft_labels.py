"""What a statistics package's value labels say of a column that is being drafted."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any

from fedspn.base.schemas.natural_order import ordered_categories
from fedspn.base.tables.formats.grid import Labelled
from fedspn.base.tables.read.label_meanings import number_of_label
from fedspn.base.tables.read.labels import is_usual_missing_code, means_missing, without_code


def labels_of(cells: Sequence[object]) -> dict[str, str]:
    """By the code's text."""
    labels = next((cell.labels for cell in cells if isinstance(cell, Labelled)), {})
    return {str(code): label for code, label in labels.items()}


def labelled_as_missing(labels: dict[str, str]) -> set[str]:
    return {code for code, label in labels.items() if means_missing(without_code(label, code))}


def labelled_codes(labels: dict[str, str], numbers: Collection[float]) -> set[str]:
    """In a column of measurements, the labelled codes that are none, such as 996 for `Too heavy`.

    `numbers` are those with no label. The ends of a scale and `90 or older` are measurements.
    """
    low, high = min(numbers), max(numbers)
    return {
        code
        for code in labels
        if re.fullmatch(r"-?[0-9]+(\.[0-9]+)?", code)
        and not number_of_label(Labelled(code, {code: labels[code]}))
        and not low <= float(code) <= high
        and (is_usual_missing_code(code) or (float(code) < 0 <= low and "1" not in labels))
    }


def are_made_from_data(labels: dict[str, str], seen: Collection[str]) -> bool:
    """Whether they only number the column's own texts, as Stata's `encode` and R's factors do."""
    codes = [str(number) for number in range(1, len(labels) + 1)]
    if labels.keys() != set(codes) or not labels.keys() <= set(seen):
        return False
    texts = [labels[code] for code in codes]
    return texts in (sorted(texts), sorted(texts, key=str.casefold))


def labelled_field(codes: Sequence[str], labels: dict[str, str]) -> dict[str, Any]:
    twice = {label for label, count in Counter([*labels.values(), *codes]).items() if count > 1}
    whole = all(re.fullmatch(r"-?(0|[1-9][0-9]*)", code) for code in codes)
    categories = [
        {"value": int(code) if whole else code}
        | ({} if labels.get(code, code) in twice | {code} else {"label": labels[code]})
        for code in codes
    ]
    return {"type": "integer" if whole else "string", "categories": ordered_categories(categories)}
