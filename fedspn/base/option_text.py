"""Reading lists and pairs that a person typed, for the commands and the forms alike."""

from collections.abc import Iterable

from fedspn.base.errors import InputError


def split_commas(text: str) -> list[str]:
    """`"a, b,"` gives `["a", "b"]`."""
    return [item.strip() for item in text.split(",") if item.strip()]


def read_pairs(items: Iterable[str]) -> dict[str, str]:
    """Each item is COLUMN=VALUE. The value may hold an equals sign, as in `age=>=65`."""
    pairs: dict[str, str] = {}
    for item in items:
        column, _, value = (part.strip() for part in item.partition("="))
        if not column or not value:
            raise InputError(f"{item!r} must be COLUMN=VALUE")
        if pairs.setdefault(column, value) != value:
            raise InputError(f"{column!r} is given two values; give one")
    return pairs
