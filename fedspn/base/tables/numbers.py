"""Numbers as people and laboratories write them."""

import math
import re
import struct
from bisect import bisect_left, bisect_right
from collections.abc import Iterable
from itertools import pairwise

from spn.schema import Column, Constraints

LEGACY = re.compile(r"[+-]?([0-9]++\.?+[0-9]*+|\.[0-9]++)([eE][+-]?[0-9]++)?")
_GROUPED = {
    mark: re.compile(
        rf"[+-]?([1-9][0-9]{{0,2}}([{group}' ][0-9]{{3}})+|[1-9][0-9]?(,[0-9]{{2}})+,[0-9]{{3}})"
        rf"(\{mark}[0-9]+)?"
    )
    for mark, group in (".,", ",.")
}
_SIGNS = {
    **dict.fromkeys(("≤", "≦", "⩽", "=<", "\uff1c="), "<="),
    **dict.fromkeys(("≥", "≧", "⩾", "=>", "\uff1e=", "+"), ">="),
    "\uff1c": "<",
    "\uff1e": ">",
}
_BOUND = re.compile(r"([<>\uff1c\uff1e]=?|=[<>]|[≤≦⩽≥≧⩾])\s*(.+)|([0-9]+)\s?(\+)", re.S)
_FULL_WIDTH = {0xFEE0 + ord(sign): sign for sign in "0123456789+-.,"}
_LONGEST = 80
_FAR = 30
_FLOAT32_TOLERANCE = 5e-9
"""Between a 32-bit number and the nine digits in which it is printed."""
_NOISE, _FLOAT32_NOISE = 5e-12, 5e-7
"""What a few steps of arithmetic leave, as a part of the result, in 64 bits and in 32."""
_NOISE_OF_TIMES = 5e-9
"""What is left in the minutes between two of a spreadsheet's times, which count days from 1900."""
LONGEST_WITHOUT_NOISE = 8
"""A number that is written in so few characters has none."""
Range = tuple[float, float]
"""The lowest and the highest number that a cell allows."""
ANY_NUMBER = (-math.inf, math.inf)


def number_readings(text: str) -> dict[str, float]:
    """What the text means if the decimal mark is a point, and if it is a comma."""
    if len(text) > _LONGEST:
        return {}
    text = " ".join(
        text.translate(_FULL_WIDTH).replace("\N{MINUS SIGN}", "-").replace("\u2019", "'").split()
    )
    readings = {}
    for mark, other in (".,", ",."):
        digits = re.sub(rf"[{other}' ]", "", text) if _GROUPED[mark].fullmatch(text) else text
        if other not in digits and LEGACY.fullmatch(digits := digits.replace(mark, ".")):
            readings[mark] = float(digits)
    return {mark: number for mark, number in readings.items() if math.isfinite(number)}


def split_bound(text: str) -> tuple[str, str]:
    """`<`, `<=`, `>`, `>=` or nothing, and the rest."""
    if match := _BOUND.fullmatch(text):
        sign = match[1] or match[4]
        return _SIGNS.get(sign, sign), match[2] or match[3]
    return "", text


def _as_float32(number: float) -> float:
    return float(struct.unpack("f", struct.pack("f", number))[0]) if abs(number) < 1e38 else number


def without_noise(number: float) -> float:
    """The decimal that a stored number stands for.

    1.2 - 0.9 is stored as 0.29999999999999993, and 0.7 in 32 bits as 0.699999988. This gives 0.3
    and 0.7. A number that is not so close to a short decimal stays as it is.
    """
    short = float(f"{number:.6g}")
    if short == number or number.is_integer():
        return number
    if abs(number - short) <= _FLOAT32_NOISE * abs(short):
        if abs(number - _as_float32(short)) <= _FLOAT32_TOLERANCE * abs(short):
            return short
        if short == float(f"{number:.4g}"):
            was_typed = float(f"{number:.12g}") == float(f"{number:.15g}")
            is_close = abs(number - short) <= _NOISE_OF_TIMES * abs(short)
            if number == _as_float32(number) or (is_close and not was_typed):
                return short
    short = float(f"{number:.9g}")
    return short if abs(number - short) <= _NOISE * abs(short) else number


def range_of_bound(sign: str, number: float) -> Range:
    """For a `sign` that `split_bound` gave."""
    if sign.startswith("<"):
        return -math.inf, number if sign == "<=" else math.nextafter(number, -math.inf)
    if sign.startswith(">"):
        return number if sign == ">=" else math.nextafter(number, math.inf), math.inf
    return number, number


class Marks:
    """The numbers at which a column's reading changes, such as its edges and missing codes."""

    def __init__(self, numbers: Iterable[float]) -> None:
        self._marks = sorted({0.0, *filter(math.isfinite, numbers)})
        self._between = [low / 2 + high / 2 for low, high in pairwise(self._marks)]
        zero = _NOISE * min([1.0, *(abs(mark) for mark in self._marks if mark)])
        self._reaches = [_FLOAT32_NOISE * abs(mark) or zero for mark in self._marks]

    def snapped(self, number: float) -> float:
        """The mark from which the number differs only by noise, or else the number."""
        place = bisect_right(self._between, number)
        mark = self._marks[place]
        if number == mark or abs(number - mark) > self._reaches[place]:
            return number
        if not mark or without_noise(number) == without_noise(mark):
            return mark
        in_32_bits = abs(number - _as_float32(mark)) <= _FLOAT32_TOLERANCE * abs(mark)
        is_noise = abs(number - mark) <= _NOISE * abs(mark) or (
            in_32_bits and _as_float32(mark) != mark
        )
        return mark if is_noise and not number.is_integer() else number


class Bins:
    def __init__(self, column: Column) -> None:
        self.edges, self._whole = column.bins, column.type == "integer"
        self._limits = column.constraints or Constraints()
        listed = self._limits.enum
        self._listed = listed and {n for text in listed for n in number_readings(text).values()}
        self._bounded = column.constraints is not None
        self.marks = (*self.edges, *self._limits.span, *(self._listed or ()))

    def code(self, number: float) -> int | None:
        """None if the number is not allowed. It must be free of noise: see `Marks`."""
        if self._bounded and (
            not self._limits.allow(number) or number not in (self._listed or (number,))
        ):
            return None
        return bisect_right(self.edges, number)

    def code_of_bound(self, sign: str, number: float) -> int | None:
        """The one bin in which all that the bound allows lies, if there is one."""
        low, high = self._limits.span
        if sign[0] == "<":
            find = bisect_left if sign == "<" else bisect_right
            ends, possible = (low, find(self.edges, number)), number >= low
        else:
            number = math.floor(number) + 1 if sign == ">" and self._whole else number
            ends, possible = (high, bisect_right(self.edges, number)), number <= high
        return ends[1] if possible and bisect_right(self.edges, ends[0]) == ends[1] else None

    def is_near(self, number: float) -> bool:
        """Whether it is of the size that the schema expects."""
        sizes = [abs(edge) for edge in self.edges]
        return min(sizes) / _FAR <= abs(number) <= max(sizes) * _FAR
