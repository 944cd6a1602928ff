"""Signs that a column says which site a patient comes from.

Results are pooled so that no site's own show. Such a column undoes that, whatever `min_sites` is.
"""

import re
from collections.abc import Collection

from fedspn.base.schemas.identifier_detection import words_of
from spn.schema import Column, name_key

RISK = (
    "A table by it, a condition on it, or a question to a model gives one site's own figures, "
    "however many sites take part"
)
_CENTRE = re.compile(
    r"((study|trial|recruiting|enrolling|treating|treatment|clinical|source|redcap) )?"
    r"(site|cent(re|er|ro)|hosp(ital)?|clinic|institution|facility|zentrum|klinik|hopital"
    r"|data access group|dag)( ?(id|no|nr|num|number|code|name))?"
)


def names_a_centre(heading: str) -> bool:
    """True for `site` and `Hospital code`, and false for `tumour site`."""
    return bool(_CENTRE.fullmatch(words_of(heading)))


def lists_sites(column: Column, sites: Collection[str]) -> bool:
    """Whether the column's values are named as most of these sites are."""
    spellings = {name_key(text) for category in column.categories for text in category.spellings}
    named = sum(name_key(site) in spellings for site in sites)
    return named >= 2 and 2 * named > len(sites)
