"""Signs that a column holds dates, where its source does not say so."""

import re
from collections.abc import Sequence

from fedspn.base.schemas.identifier_detection import words_of
from fedspn.base.tables.detect.layout_without_schema import DATE
from fedspn.base.tables.numbers import number_readings

_MONTH, _DAY, _YEAR = "(0[1-9]|1[0-2])", "(0[1-9]|[12][0-9]|3[01])", "(19|20)[0-9]{2}"
_OTHER_FORMS = re.compile(
    rf"{_YEAR}{_MONTH}({_DAY}([0-9]{{4}}|[0-9]{{6}})?)?(\.0)?"
    rf"|(0?[1-9]|[123][0-9]){_DAY}{_YEAR}(\.0)?"
    rf"|{_YEAR}[-/]{_MONTH}|{_MONTH}[-/]{_YEAR}|[^\W\d]{{3,9}}\.? ([0-9]{{1,2}},? )?{_YEAR}"
)
"""Such as 19500317, 17031950, 1950-03 and March 17, 1950."""
_NAME = re.compile(r".*(dtm?|dtc|dat|date|datum|datetime|dob)|(.* )?(dt|dod|fecha|birth) .*|birth")
_TITLE = re.compile(
    r"(date|datetime|datum|fecha|data d[aeio]|dob)( .*)?"
    r"|(?!.*\b(at|on|since|from|to|until|after|before)\b).*( date|birthdate|datum)( time)?"
)
"""`Admission date`, but not `Platelets on admission date`."""
_LATER_THAN_A_YEAR = 2200
_SIZES_AT_BIRTH = re.compile(r"weight|wt|gram|mass")


def holds_dates(texts: Sequence[str]) -> bool:
    """Whether most of the cells are written as dates."""
    dates = {
        text
        for text in set(texts)
        if _OTHER_FORMS.fullmatch(text) or (DATE.match(text) and not number_readings(text))
    }
    return 2 * sum(text in dates for text in texts) > len(texts)


def counts_days(heading: str, title: str, numbers: Sequence[float]) -> bool:
    """Whether the name or the file's label is a date's, as BRTHDT and `Date of birth` are, and the
    numbers may count days or seconds.
    """
    words = words_of(heading)
    named = _NAME.fullmatch(words) and not _SIZES_AT_BIRTH.search(words)
    if not named and not _TITLE.fullmatch(words_of(title[:200])):
        return False
    return 2 * sum(abs(number) > _LATER_THAN_A_YEAR for number in numbers) >= len(numbers) > 0
