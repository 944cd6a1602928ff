"""The natural order of a column's values, for a draft: by amount, or on a scale of English words.

Of two values the second is the event by default, so what is absent or well comes first.
"""

import math
import re
from collections.abc import Callable, Sequence
from typing import Any


def _scale(steps: str) -> list[list[str]]:
    return [step.split() for step in steps.split("<")]


_SURVIVAL = _scale(
    "censored alive living survived survivor survivors survival survive survives lived "
    "recovered discharged cured independent < transferred dependent disabled "
    "< relapse relapsed recurrence recurred readmitted progressed "
    "< dead died death deceased expired fatal die dies nonsurvivor"
)
_HEALTH = _scale(
    "healthy well control controls normal benign < borderline suspect suspicious "
    "< case cases abnormal malignant pathological disease diseased sick ill"
)
_COURSE = _scale(
    "remission success successful responder stable favourable favorable good < failure failed "
    "poor bad relapse relapsed recurrence progression progressed"
)
_WELL = {*_SURVIVAL[0], *_HEALTH[0], *_COURSE[0]}
_SCALES = [_SURVIVAL, _HEALTH, _COURSE] + [
    _scale(steps)
    for steps in (
        "false f no n unchecked < maybe unsure < true t yes y checked",
        "- negative neg absent < equivocal indeterminate borderline trace "
        "< + positive pos present detected < ++ < +++ < ++++",
        "none no nil absent normal asymptomatic < minimal trace slight < mild minor "
        "< moderate < marked serious major severe < critical extreme profound < fatal dead death",
        "none no < lowest < low lower < normal medium moderate intermediate middle mid average "
        "< elevated < high higher < highest critical",
        "tiny < small short light < medium moderate < large big long tall heavy < huge",
        "underweight < normal healthy < overweight < obese",
        "never non < former ex past previous formerly quit < current currently active smokes",
        "never < rarely seldom < occasionally sometimes < often frequently usually < always",
        "never < yearly < monthly < weekly < daily",
        "poor bad < fair < average < good < excellent",
        "improved better < unchanged same stable < worse worsened deteriorated",
        "disagree < neutral undecided < agree",
        "none no < partial < complete full total",
        "alert < drowsy < stuporous < unconscious comatose coma",
        "elective < urgent < emergency emergent",
        "none < primary < secondary < tertiary",
        "first < second < third < fourth < fifth",
        "early < mid middle intermediate < late advanced",
        "before pre < during peri < after post",
        "neonate newborn < infant < child < adolescent < young < adult < old elderly",
        "mon monday < tue tuesday < wed wednesday < thu thursday < fri friday < sat saturday "
        "< sun sunday",
        "jan january < feb february < mar march < apr april < may < jun june < jul july "
        "< aug august < sep september < oct october < nov november < dec december",
    )
]
_STRONGER = {"very", "extremely", "strongly", "severely", "much"}
_NEGATIONS = {"no", "not", "non", "without", "free", "never", "none", "absent"}
_LAST = re.compile(r"others?|unspecified|not (known|stated|recorded|done|applicable|specified)")
_NOTHING = {"none", "no", "never", "nil", "absent", "negative", "neg", "normal", "-", "trace"}
_BELOW = re.compile(r"[<≤]|\b(under|below|less|fewer|younger|up to)\b")
_ABOVE = re.compile(r"[>≥+]|\b(over|above|more|greater|older|plus)\b")
_NUMBER = re.compile(r"(?:(?<![\w%])(?<![0-9] )-)?[0-9]+(?:[.,][0-9]+)?")
_DAYS = {"min": 1 / 1440, "hour": 1 / 24, "day": 1, "week": 7, "month": 30.4, "year": 365}
_ROMAN = ("i", "ii", "iii", "iv", "v", "vi", "vii", "viii", "ix", "x")

Keys = list[Any] | None
"""What to sort each text by, or None if a rule does not fit them all."""


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W_]+", text) or [text]


def _place_on(scale: list[list[str]], words: list[str]) -> float | None:
    """`very low` lies just beyond `low`, and `mild to moderate` between the two."""
    places = [place for place, step in enumerate(scale) for word in words if word in step]
    if not places:
        return None
    place = sum(places) / len(places)
    if _STRONGER.intersection(words):
        place += 0.25 if place >= (len(scale) - 1) / 2 else -0.25
    return place


def _negated(words: list[str], others: Sequence[list[str]]) -> bool:
    plain = {word for other in others for word in other}
    prefixed = any(re.sub("^(un|non)", "", word) in plain - {word} for word in words)
    return prefixed or bool(_NEGATIONS.intersection(words))


def _by_scale(texts: Sequence[str]) -> Keys:
    words = list(map(_words, texts))
    for scale in _SCALES:
        places = [_place_on(scale, own) for own in words]
        if None not in places and len(set(places)) == len(places):
            return places
    return None


def _by_negation(texts: Sequence[str]) -> Keys:
    """`no stroke` comes before `stroke`, but `not survived` after `survived`."""
    words = list(map(_words, texts))
    negated = [_negated(own, words) for own in words]
    if len(texts) != 2 or negated[0] == negated[1]:
        return None
    denial = texts[negated.index(True)]
    denies_health = any(re.search(rf"(no|not|non|un)[\W_]*{word[:6]}", denial) for word in _WELL)
    return [own == denies_health for own in negated]


def _by_survival(texts: Sequence[str]) -> Keys:
    """Death comes last, and survival first, whatever the other values are."""
    first, *_, last = _SURVIVAL
    places = [
        1 if set(own) & set(last) else -1 if set(own) & set(first) else 0
        for own in map(_words, texts)
    ]
    return list(zip(places, map(_alphabetical, texts), strict=True)) if any(places) else None


def _by_absence(texts: Sequence[str]) -> Keys:
    """`no stroke` comes before the kinds of stroke, which stay as they are."""
    present = [_words(text)[0] not in _NEGATIONS for text in texts]
    return present if present.count(False) == 1 else None


def _amount(text: str) -> tuple[float, float] | None:
    """Return a sort key for a number, range or bound: where it starts, then a tie-breaker."""
    if not (found := _NUMBER.findall(text)):
        return (-math.inf, text == "trace") if text in _NOTHING else None
    unit = re.search(rf"(?<![a-z])({'|'.join(_DAYS)})", text)
    numbers = [float(re.sub(r",(?=[0-9]{3}$)", "", number).replace(",", ".")) for number in found]
    start = numbers[0] * (_DAYS[unit[1]] if unit else 1)
    if len(numbers) > 1:
        return start, 1
    if _BELOW.search(text):
        return start, -1
    if _ABOVE.search(text):
        return start, 2
    return start, 0


def _by_amount(texts: Sequence[str]) -> Keys:
    """Return sort keys if the texts are distinct numbers, ranges or bounds, and else None.

    Codes such as A10 and B2 are not amounts.
    """
    if any(re.match(r"[a-z]+[0-9]", text) for text in texts):
        return None
    amounts = list(map(_amount, texts))
    return None if None in amounts or len(set(amounts)) < len(amounts) else amounts


def _alphabetical(text: str) -> list[Any]:
    """Runs of digits count as numbers, so T2 comes before T10."""
    parts = re.split(r"([0-9]+)", text)
    return [float(part) if place % 2 else part for place, part in enumerate(parts)]


def _by_roman_numeral(texts: Sequence[str]) -> Keys:
    pattern = re.compile(rf"\b({'|'.join(_ROMAN)})(?=[abc]?[0-9]?\b)")
    arabic = [pattern.sub(lambda found: str(_ROMAN.index(found[1]) + 1), text) for text in texts]
    if arabic == list(texts) or not all(re.search("[0-9]", text) for text in arabic):
        return None
    return [(text != "0", _alphabetical(text)) for text in arabic]


_RULES: tuple[Callable[[Sequence[str]], Keys], ...] = (
    _by_amount,
    _by_roman_numeral,
    _by_negation,
    _by_scale,
    _by_survival,
    _by_absence,
)


def natural_order(texts: Sequence[str]) -> list[int] | None:
    """The places of the texts, in their natural order. None if they have none that is known."""
    folded = [text.casefold().strip() for text in texts]
    last = [place for place, text in enumerate(folded) if _LAST.fullmatch(text)]
    rest = [place for place in range(len(texts)) if place not in last]
    for rule in _RULES:
        if len(rest) > 1 and (keys := rule([folded[place] for place in rest])):
            return [place for _, place in sorted(zip(keys, rest, strict=True))] + last
    return None


def sorted_values(texts: Sequence[str]) -> list[str]:
    """In their natural order, or else alphabetically."""
    listed = sorted(sorted(texts), key=_alphabetical)
    return [listed[place] for place in natural_order(listed) or range(len(listed))]


def ordered_categories(categories: list[Any]) -> list[Any]:
    """A schema's entries, in the natural order of their labels or values, or else as they are."""
    texts = [
        str(entry.get("label", entry["value"]) if isinstance(entry, dict) else entry)
        for entry in categories
    ]
    return [categories[place] for place in natural_order(texts) or range(len(texts))]
