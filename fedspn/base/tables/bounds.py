"""Cells that give only a bound, such as `<60` or `90 or older`, and numbers amid other text."""

import re

from fedspn.base.tables.numbers import split_bound

_BEFORE = {
    "<": r"(?:less|lower|fewer|smaller|younger) than|below|under|lt|unter|kleiner(?: als)?"
    r"|moins de|menos de|&lt;",
    "<=": r"(?:less than|below) or equal to|(?:no|not) more than|at most|up to|le|bis|&le;|&lt;=",
    ">": r"(?:more|greater|higher|larger|older) than|above|over|gt|über|größer(?: als)?|plus de"
    r"|más de|&gt;",
    ">=": r"(?:more than|greater than|above) or equal to|(?:no|not) less than|at least|ge|&ge;"
    r"|&gt;=",
}
_AFTER = {
    "<=": r"(?:or|and|&) (?:less|fewer|lower|below|under|younger)",
    ">=": r"(?:or|and|&) (?:more|greater|higher|above|over|older|up)|plus|und (?:mehr|älter)"
    r"|et plus|\+",
}
_WORDED = [
    *((sign, re.compile(rf"(?:{w})\.? ?(-?\.?[0-9].*)()", re.I)) for sign, w in _BEFORE.items()),
    *(
        (sign, re.compile(rf"(-?[0-9][0-9.,]*[^0-9+]*?) ?(?:{w})( [^0-9]*|)", re.I))
        for sign, w in _AFTER.items()
    ),
]
_HINTS_AT_BOUND = re.compile(
    r"[<>≤≥≦≧⩽⩾\uff1c\uff1e]|&[lg][te];|\b(than|below|under|above|over|least|most)\b", re.I
)
_DRESSED = re.compile(
    r"[^0-9.,+\-\N{MINUS SIGN}<>≤≥]*+([-+\N{MINUS SIGN}]?[0-9.,' ]*[0-9])([^0-9]+(?:[0-9]\.[0-9]+ "
    r"?m)?[23]?)?",
    re.S,
)
_LONGEST = 80


def stated_bound(text: str) -> tuple[str, str]:
    """As `split_bound`, and for a bound in words too."""
    sign, rest = split_bound(text)
    if not sign and len(text) <= _LONGEST:
        for sign, pattern in _WORDED:
            if match := pattern.fullmatch(text):
                return sign, (match[1] + match[2]).strip()
        return "", text
    return sign, rest


def undressed(text: str) -> str | None:
    """The one number in a text such as `55%`, `EUR 95` or `70 kg/m2`. A bound has none."""
    match = _DRESSED.fullmatch(text) if len(text) <= _LONGEST else None
    if not match or _HINTS_AT_BOUND.search(text):
        return None
    return None if re.match(r"\s*[-/:x]\s*[0-9]", match[2] or "") else match[1]
