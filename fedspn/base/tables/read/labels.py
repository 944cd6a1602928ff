"""What a value label says: which of the schema's values it names, or that there is no value."""

import re
from collections.abc import Callable, Mapping

from fedspn.base.tables.formats.grid import cell_text, fold
from fedspn.base.tables.numbers import LEGACY
from spn.schema import Column, exact_key

DASHES = frozenset({"-", "--", "\N{EN DASH}", "\N{EM DASH}", "\N{MINUS SIGN}"})
USUAL_MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "\\n", "missing", "unknown"}
    | {"?", ".", "#null!", "(null)", "[null]", "<null>", "(blank)", "._", *DASHES}
    | {f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"}  # Stata's and SAS's
)
_NO_VALUE = re.compile(
    r"\bnot (been |be |yet )?(measur|done|avail|applic|record|assess|known|asked|answer"
    r"|report|stated|tested|collect|document|perform|obtain|evalu|examin|specif|given|taken"
    r"|determin|ascertain|provided|entered|sure|weighed|in universe)"
    r"|\bno (answer|response|reply|data|information|result|record|value|sample|measurement)\b"
    r"|\b(do ?n.?t|do(es)? not|did ?n.?t|did not) (know|answer|apply|recall|remember)"
    r"|\b(?<!not )(?<!non.)(refus(ed|al)|declined|unavailable|inapplicable|unmeasured|unrecorded"
    r"|unanswered|prefer not)\b"
    r"|\b(?<!not )(?<!non.)(missing|unknown)\b"  # but not "unknown primary"
    r"(?! (?!(data|values?|code|answer|result|or|and|to|due|because|by|if|for|in)\b)[a-z])"
    r"|^(n/?[ad]|dk|unk|nk|skipped|invalid)$"
    r"|\b(unbekannt|fehlend|fehlt|keine angabe|nicht (gemessen|erhoben|bekannt|bestimmt)|verweigert"
    r"|inconnue?|manquante?|non (mesur|renseign|disponib)\w*|ne sait pas|desconocid[oa]|no sabe"
    r"|no (medido|consta|disponible)|sconosciuto|mancante|onbekend|niet gemeten|ontbreekt)\b"
)
_USUAL_CODE = re.compile(r"-?(9+[5-9]|77+|88+|666+|9+\.9+|88+\.8+|77+\.7+)")
_NUMBER = r"(-?[0-9]+(?:\.[0-9]+)?|\.[a-z]|[A-Za-z]{1,3}[0-9]{0,3})"
_WITH_CODE = (
    (re.compile(rf"[\[(]{_NUMBER}[\])]\W*?\s*([^\s:=].*)", re.S), 1, 2),
    (re.compile(rf"{_NUMBER}\s*(?:[.:=),_|]|[-\N{{EN DASH}}])\s*([^\s0-9].*)", re.S), 1, 2),
    (re.compile(rf"{_NUMBER}\s*[.:=),]\s+(.+)", re.S), 1, 2),
    (re.compile(rf"{_NUMBER}\s+(.+)", re.S), 1, 2),
    (re.compile(rf"(.+?)\s*[\[(](?:code )?{_NUMBER}[\])]", re.S), 2, 1),
    (re.compile(rf"(.+?)\s*=\s*{_NUMBER}", re.S), 2, 1),
)
"""Each with the group that holds the code, and the one that holds the rest."""
_ROMAN = ("I", "II", "III", "IV", "V", "VI")
_GRADE = re.compile(
    rf"(?:[^\W\d]+[ -]){{0,3}}(?:[^\W\d]{{1,4}}(?=[0-9]))?([0-9]{{1,2}}|{'|'.join(_ROMAN)})"
    r"(?: ?[:(=].*| - .*)?"
)
_LONGEST_LABEL, _SHORTEST_ABBREVIATION = 256, 3
_DENIALS = frozenset({"no", "not", "non", "without", "ex", "never"})
_SYNONYMS = (
    {"m", "male", "males", "man", "men"},
    {"f", "female", "females", "woman", "women"},
    {"y", "yes"},
    {"n", "no"},
)


def without_code(label: str, code: object) -> str:
    """`Male` for `1. Male`, `[1] Male` or `Male (1)`, if 1 is the label's own code."""
    label, own = cell_text(label), cell_text(code)
    for pattern, code_group, rest_group in _WITH_CODE if len(label) <= _LONGEST_LABEL else ():
        if match := pattern.fullmatch(label):
            found = match[code_group]
            numbers = LEGACY.fullmatch(found) and LEGACY.fullmatch(own)
            if float(found) == float(own) if numbers else found.lstrip(".") == own:
                return match[rest_group]
    return label


def code_and_label(text: str) -> tuple[str, str] | None:
    """The two parts of a cell that holds both, as `1. Male` and `Male (1)` do."""
    for pattern, code_group, rest_group in _WITH_CODE if len(text) <= _LONGEST_LABEL else ():
        if (match := pattern.fullmatch(text)) and LEGACY.fullmatch(code := match[code_group]):
            rest = match[rest_group]
            # With only a space between them, the number may count something: 2 weeks.
            is_plain = text.split() == [code, *rest.split()] or not rest[0].isalpha()
            return None if is_plain else (code, rest)
    return None


def grade_in(label: str) -> int | None:
    """The number that a label such as `Stage 2`, `NYHA III` or `G1` gives to its value."""
    match = _GRADE.fullmatch(label[:_LONGEST_LABEL])
    if not match:
        return None
    return _ROMAN.index(match[1]) + 1 if match[1] in _ROMAN else int(match[1])


def means_missing(label: str) -> bool:
    """Whether a label, without its code, says that there is no value, as `Not measured` does."""
    folded = fold(label.replace("_", " "))
    return bool(folded) and (folded in USUAL_MISSING or _NO_VALUE.search(folded) is not None)


def is_usual_missing_code(code: object) -> bool:
    """Such as 99, 998, 888 or -99."""
    return _USUAL_CODE.fullmatch(cell_text(code)) is not None


def has_labels_like_codes(column: Column) -> bool:
    """Whether some label, such as `1 (code 2)`, is another category's value but for its code."""
    values = {category.value for category in column.categories}
    return any(
        without_code(category.label, category.value) in values - {category.value}
        for category in column.categories
        if category.label and category.label.endswith(f"(code {category.value})")
    )


def _key(text: str) -> object:
    """Without case, spaces and hyphens. A number stays one, so that -1 is not 1."""
    if LEGACY.fullmatch(text):
        return float(text)
    return exact_key(text), text.lstrip().startswith(("-", "\N{MINUS SIGN}"))


def _says_more(label: str, value: str) -> bool:
    """Whether a label is a value's words and others, as `current smoker` is for `current`."""
    ours, theirs = (set(re.findall(r"\w+|[<>+]", text)) for text in (value, label))
    is_word = len(value) >= _SHORTEST_ABBREVIATION and bool(ours)
    return is_word and ours < theirs and _DENIALS.isdisjoint(theirs - ours)


class LabelMatcher:
    """Finds a column's values by a file's labels. `spelled` finds one as a cell would spell it."""

    def __init__(self, column: Column, spelled: Callable[[str], int | None]) -> None:
        self._spelled = spelled
        self._labels = [
            (without_code(category.label, category.value), place)
            for place, category in enumerate(column.categories)
            if category.label
        ]
        self._words = self._labels + [
            (text, place)
            for place, category in enumerate(column.categories)
            for text in (category.value, *category.aliases)
            if not LEGACY.fullmatch(text)
        ]
        names = (column.name, column.title or column.name) if column.type == "boolean" else ()
        self._is_boolean, self._lists_true = bool(names), column.true_values is not None
        for name in names:  # in a column called smoker, the label Smoker is true
            self._words += [(name, 1), *((f"{no} {name}", 0) for no in ("no", "not", "non"))]
        self._by_key: dict[object, set[int]] = {}
        for text, place in self._words:
            self._by_key.setdefault(_key(text), set()).add(place)

    def _place(self, label: str, code: object) -> int | None:
        for text in (cell_text(label), without_code(label, code)):
            alike = self._by_key.get(_key(text), set())
            # A label is first compared with labels: the label 1 need not be the value 1.
            if LEGACY.fullmatch(text) and len(alike) == 1:
                return min(alike)
            if (place := self._spelled(text)) is not None and place >= 0:
                return place
            if len(alike) == 1:
                return min(alike)
        return None

    def _loosely(self, label: str) -> int | None:
        short = fold(label)
        same = next((words for words in _SYNONYMS if short in words), {short.removesuffix("s")})
        is_stem = len(stem := short.removesuffix(".")) >= _SHORTEST_ABBREVIATION and stem.isalpha()
        fitting = {
            place
            for text, place in self._words
            if fold(text) in same
            or (is_stem and fold(text).startswith(stem))
            or _says_more(short, fold(text))
        }
        return fitting.pop() if len(fitting) == 1 else None

    def _of_boolean(
        self, labels: Mapping[object, str], found: dict[object, int | None]
    ) -> dict[object, int]:
        """Of two labels, the one that is not the column's own name is false."""
        known = {code: place for code, place in found.items() if place is not None}
        own = (_key(without_code(labels[code], code)) for code in known)
        if (
            len(found) == 2
            and not self._lists_true
            and any(self._by_key.get(key) == {1} for key in own)
        ):
            return dict.fromkeys(found, 0) | known
        return known

    def places(self, labels: Mapping[object, str]) -> dict[object, int]:
        """By the file's code, for the labels that name a value.

        Shorter or longer forms, such as M for male, count only if they pair off all the labels.
        """
        found = {code: self._place(label, code) for code, label in labels.items() if label}
        others = {code: without_code(labels[code], code) for code in found if found[code] is None}
        guessed = found | {code: self._loosely(label) for code, label in others.items()}
        for code in (code for code, label in others.items() if means_missing(label)):
            del guessed[code]
        if self._is_boolean:
            return self._of_boolean(labels, {code: found[code] for code in guessed})
        if None not in guessed.values() and len(set(guessed.values())) == len(guessed) > 1:
            found = guessed
        return {code: place for code, place in found.items() if place is not None}
