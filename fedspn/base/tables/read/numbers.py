"""Numbers as people and laboratories write them."""

import math
import re
import struct
from bisect import bisect_left, bisect_right

from spn.schema import Column, Constraints

LEGACY = re.compile(r"[+-]?([0-9]++\.?+[0-9]*+|\.[0-9]++)([eE][+-]?[0-9]++)?")
_GROUPED = {
    mark: re.compile(
        rf"[+-]?([1-9][0-9]{{0,2}}([{group}' ][0-9]{{3}})+|[1-9][0-9]?(,[0-9]{{2}})+,[0-9]{{3}})"
        rf"(\{mark}[0-9]+)?"
    )
    for mark, group in (".,", ",.")
}
_BOUND = re.compile(r"(<=|>=|=<|=>|[<>≤≥])\s*(.+)|([0-9]+)\s?(\+)", re.S)
_SIGNS = {"≤": "<=", "=<": "<=", "≥": ">=", "=>": ">=", "+": ">="}
_DRESSED = re.compile(
    r"[^0-9.,+\-\N{MINUS SIGN}<>≤≥]*+([-+\N{MINUS SIGN}]?[0-9.,' ]*[0-9])([^0-9]+(?:[0-9]\.[0-9]+ "
    r"?m)?[23]?)?",
    re.S,
)
_FULL_WIDTH = {0xFEE0 + ord(sign): sign for sign in "0123456789+-.,"}
_LONGEST = 80
_FAR = 30
_FLOAT32_TOLERANCE = 5e-9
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


def undressed(text: str) -> str | None:
    """The one number in a text such as `55%`, `EUR 95` or `70 kg/m2`."""
    match = _DRESSED.fullmatch(text) if len(text) <= _LONGEST else None
    return match[1] if match and not re.match(r"\s*[-/:x]\s*[0-9]", match[2] or "") else None


def _as_float32(number: float) -> float:
    return float(struct.unpack("f", struct.pack("f", number))[0]) if abs(number) < 1e38 else number


def without_float32_error(number: float) -> float:
    """0.7 comes out of a 32-bit column as 0.699999988. This gives 0.7 for that."""
    short = float(f"{number:.6g}")
    is_short = abs(number - _as_float32(short)) <= _FLOAT32_TOLERANCE * abs(short)
    return short if is_short and not number.is_integer() else number


def range_of_bound(sign: str, number: float) -> Range:
    """For a `sign` that `split_bound` gave."""
    if sign.startswith("<"):
        return -math.inf, number if sign == "<=" else math.nextafter(number, -math.inf)
    if sign.startswith(">"):
        return number if sign == ">=" else math.nextafter(number, math.inf), math.inf
    return number, number


class Bins:
    def __init__(self, column: Column) -> None:
        self.edges, self._whole = column.bins, column.type == "integer"
        self._limits = column.constraints or Constraints()
        marks = (*self.edges, *self._limits.span)
        self._float32_marks = [(_as_float32(x), x) for x in marks if _as_float32(x) != x]
        listed = self._limits.enum
        self._listed = listed and {n for text in listed for n in number_readings(text).values()}
        self._bounded = column.constraints is not None

    def code(self, number: float) -> int | None:
        """None if the number is not allowed."""
        for stored, meant in self._float32_marks:  # see `without_float32_error`
            if abs(number - stored) <= _FLOAT32_TOLERANCE * abs(meant):
                number = meant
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
