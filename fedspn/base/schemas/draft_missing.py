"""Finding the numbers that stand for a missing value, such as -9, 999 and Castor's -95 to -99."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass

from spn.schema import number_text

_LIKE_A_CODE = re.compile(
    r"-[1-9]|-?(9+[0-9]|9[0-9]{2}9|77+|88+|666+|9+\.9+|99+\.9*[5-8]|8+\.8+|7+\.7+)"
    r"|-?([1-5])\2{2,}|-66"
)
_SURE_CODE = re.compile(r"-[789]|-(9+[0-9]|77+|88+|66+|9+\.9+)")
_NINES = re.compile(r"-?9+")
_SMALL_SCORE = 30


@dataclass(frozen=True)
class MissingCodes:
    found: set[float]
    doubtful: set[float]
    """They look like codes, but could be values."""


def is_like_a_code(number: float) -> bool:
    return _LIKE_A_CODE.fullmatch(number_text(number)) is not None


def _is_sure_code(number: float) -> bool:
    return _SURE_CODE.fullmatch(number_text(number)) is not None


def _codes_below(values: Sequence[float]) -> MissingCodes:
    """`values` are distinct and ascending."""
    negatives = [number for number in values if number < 0]
    rest = values[len(negatives) :]
    if negatives and rest:
        if all(_is_sure_code(n) or (n == -1 and len(rest) > 2) for n in negatives):
            return MissingCodes(set(negatives), set())
        if len(negatives) < 10 and all(n.is_integer() for n in negatives):
            apart = rest[0] - negatives[-1] > max(3, (rest[-1] - rest[0]) / 4)
            if apart and rest[0] > 0:
                return MissingCodes(set(negatives), set())
    run = next((i for i, n in enumerate(values) if n >= 0 or not is_like_a_code(n)), len(values))
    for end in range(min(run, len(values) - 1), 0, -1):
        if values[end - 1] < values[end] - max(2, values[-1] - values[end]) - 1:
            return MissingCodes(set(values[:end]), set())
    lopsided = run == len(negatives) > 0 and len(rest) > 1 and rest[-1] != -values[0]
    return MissingCodes(set(), set(negatives) if lopsided else set())


def _codes_above(values: Sequence[float], counts: Counter[float]) -> MissingCodes:
    start, doubtful = len(values), set[float]()
    while start > 1 and values[start - 1] > 0 and is_like_a_code(values[start - 1]):
        start -= 1
    for place in range(start, len(values)):
        low, high, codes = values[0], values[place - 1], values[place:]
        # Most oxygen saturations are 95 to 99, however far under those a few lie.
        are_the_bulk = _SMALL_SCORE < high < codes[0] < 100 and (
            2 * sum(counts[code] for code in codes) > counts.total()
        )
        if are_the_bulk:
            continue
        if codes[0] > max(high + max(1, (high - low) / 2), 1.5 * high):
            return MissingCodes(set(codes), doubtful - set(codes))
        if codes[0] - high > max(5, (high - low) / 5):
            doubtful |= set(codes)
    return MissingCodes(set(), doubtful)


def _heaped(counts: Counter[float]) -> set[float]:
    """A number such as 99 that is far more frequent than any other, in a column of many."""
    if len(counts) < 20:
        return set()
    (top, most), (_, next_most) = counts.most_common(2)
    is_nines = abs(top) >= 9 and _NINES.fullmatch(number_text(top))
    return {top} if is_nines and most >= max(5, 2 * next_most) else set()


def missing_codes(numbers: Collection[float]) -> MissingCodes:
    """Codes lie apart from the values, at either end. Several there do not hide each other."""
    counts = Counter(numbers)
    values = sorted(counts)
    first = next((i for i, n in enumerate(values) if n >= 0 or not is_like_a_code(n)), 0)
    above = _codes_above(values[first:], counts)
    below = _codes_below([number for number in values if number not in above.found])
    found = above.found | below.found
    return MissingCodes(found, (above.doubtful | below.doubtful | _heaped(counts)) - found)


def _families(code: float) -> Iterator[list[float]]:
    """The usual sets of codes that it belongs to, such as -95 to -99, or 777, 888 and 999."""
    digits, sign = number_text(abs(code)), -1 if code < 0 else 1
    runs = [
        [digits[:-1] + last for last in lasts]
        for lasts in ("789", "56789", "0123456789")
        if not digits[:-1].strip("9")
    ]
    if len(digits) > 1:
        runs += ([digit * len(digits) for digit in each] for each in ("789", "56789"))
    for run in runs:
        if digits in run:
            yield [sign * float(each) for each in run if each != "0"]


def public_codes(
    codes: set[float], values: Collection[float], is_common: Callable[[Collection[float]], bool]
) -> set[float]:
    """What a draft may list for the codes, which does not show whether one patient has one.

    A rare code is listed only within a whole family of codes that is common, or if it is -9, -99
    or the like, which is nobody's measurement.
    """
    listed, low, high = set[float](), min(values), max(values)
    for code in codes:
        if is_common([code]):
            listed.add(code)
            continue
        families = ([n for n in each if not low <= n <= high] for each in _families(code))
        if common := [family for family in families if is_common(family)]:
            listed.update(common[0])
        elif code < 0 <= low and _NINES.fullmatch(number_text(code)):
            listed.add(code)
    return listed
