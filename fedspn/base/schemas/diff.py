"""How two schemas differ, in words, and whether sites could train together with them."""

from collections.abc import Iterator
from dataclasses import dataclass

from spn.schema import Column, Schema, exact_key


@dataclass(frozen=True)
class Difference:
    column: str | None
    text: str
    matters: bool
    """If not, each site reads its own table by its own schema, and the counts mean the same."""

    def __str__(self) -> str:
        return f"{self.column}: {self.text}" if self.column else self.text


def meanings(column: Column) -> dict[str, str]:
    """The value that each spelling stands for."""
    if column.type == "boolean":
        sides = {"false": column.false_values, "true": column.true_values}
        usual = {
            str(code): value for code, (value, side) in enumerate(sides.items()) if side is None
        }
        return usual | {
            text.casefold(): value for value, side in sides.items() for text in side or ()
        }
    return {text: category.value for category in column.categories for text in category.spellings}


def _kind(column: Column) -> str:
    return "a boolean" if column.type == "boolean" else "a number" if column.bins else "a category"


def _listed(values: object) -> str:
    return (
        ", ".join(f"{v:g}" if isinstance(v, float) else repr(v) for v in values)
        if isinstance(values, list | tuple)
        else repr(values)
    )


def _of_values(a: Column, b: Column, names: tuple[str, str]) -> Iterator[str]:
    if _kind(a) != _kind(b):
        yield f"it is {_kind(a)} in {names[0]}, and {_kind(b)} in {names[1]}"
        return
    if a.bins != b.bins:
        yield (
            f"its bin edges are {_listed(a.bins)} in {names[0]}, and {_listed(b.bins)} in "
            f"{names[1]}"
        )
    elif set(a.texts) != set(b.texts):
        for own, other, name in ((a, b, names[0]), (b, a, names[1])):
            if only := [text for text in own.texts if text not in other.texts]:
                yield f"only {name} has the values {_listed(only)}"
    elif a.texts != b.texts:
        yield "its values are in another order"
    if a.unit and b.unit and a.unit.casefold() != b.unit.casefold():
        yield f"its unit is {a.unit} in {names[0]}, and {b.unit} in {names[1]}"
    ours, theirs = meanings(a), meanings(b)
    for text in (text for text in ours if theirs.get(text, ours[text]) != ours[text]):
        yield f"{text!r} means {ours[text]} in {names[0]}, and {theirs[text]} in {names[1]}"


def _of_reading(a: Column, b: Column) -> Iterator[str]:
    ours, theirs = (column.model_dump(by_alias=True) for column in (a, b))
    words = {"name": "the spelling of its name", "categories": "its values' labels or aliases"}
    for key in (key for key in ours if ours[key] != theirs[key] and key != "bins"):
        yield words.get(key, f"its {key}")


def differences(a: Schema, b: Schema, names: tuple[str, str]) -> list[Difference]:
    """Return how two schemas differ, with the differences that prevent joint training first."""
    ours, theirs = ({exact_key(column.name): column for column in each.fields} for each in (a, b))
    found = [
        Difference(column.name, f"only {name} has this column", True)
        for own, other, name in ((ours, theirs, names[0]), (theirs, ours, names[1]))
        for key, column in own.items()
        if key not in other
    ]
    common = [key for key in ours if key in theirs]
    if common != [key for key in theirs if key in ours]:
        found.append(Difference(None, "the columns are in another order", True))
    for key in common:
        name, grave = ours[key].name, list(_of_values(ours[key], theirs[key], names))
        found += (Difference(name, text, True) for text in grave)
        if not grave and (slight := list(_of_reading(ours[key], theirs[key]))):
            found.append(Difference(name, f"they differ in {', '.join(slight)}", False))
    if a.missing_values != b.missing_values:
        found.append(Difference(None, "they differ in their missingValues", False))
    if a.rules.redcap != b.rules.redcap:
        found.append(
            Difference(None, "they take other rows of a REDCap record; no job checks that", False)
        )
    return sorted(found, key=lambda difference: not difference.matters)


def disagreement(a: Schema, b: Schema, names: tuple[str, str]) -> str | None:
    grave = [] if a is b else [each for each in differences(a, b, names) if each.matters]
    if not grave:
        return None
    if len(grave) == 1:
        return f"{grave[0]}"
    return f"{grave[0]} (and {len(grave) - 1} more)"
