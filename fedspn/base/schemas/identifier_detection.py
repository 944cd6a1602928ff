"""Signs that a column points to people. A schema is public, so a doubt counts against it."""

import re
from collections.abc import Collection

_WORDS = re.compile(
    r"\b(id|mrn|ssn|nhs|uuid|name|surname|firstname|lastname|forename|initials|dob|birthdate"
    r"|birthday|brthdtc?|dateofbirth|geburtsdatum|gebdat|geboortedatum|born|date|datum|fecha"
    r"|phone|telephone|email|address|street|zip|zipcode|postcode|accession"
    r"|patientid|usubjid|subjid|pid|vorname|nachname|prenom|nom|naam|nombre|apellido|cognome"
    r"|(patient|record|case|subject|hospital|chart|study) (no|nr|num|number|code|key))\b"
)
_WHOLE_NAMES = re.compile(
    r"(the "
    r")?(pt|pat|patient(in|e)?|paciente|paziente|subject|person|participant|client|resident|who"
    r"|mother|father|child|contact|next of kin|user|operator|author|(\w+ "
    r")?(doctor|physician|surgeon"
    r"|nurse|clinician|consultant|provider|gp|therapist|rater|assessor|by)|attending|arzt)"
)
_CONTACT = re.compile(
    r"\S+@\S+\.\S+|\+?[0-9][0-9 ()./-]{7,}|[^\W\d]{1,6}[-_ ]?(0[0-9]{2,}|[0-9]{5,})|[0-9a-f-]{16,}"
)
_TITLE = re.compile(r"(dr|mr|mrs|ms|prof|herr|frau)\b\.? ", re.IGNORECASE)
_PARTICLES = {"van", "von", "de", "der", "den", "da", "di", "del", "la", "le", "bin", "al", "ter"}
_COMMON = {
    *("type", "stage", "grade", "class", "group", "arm", "level", "ward", "care", "unit", "site"),
    *("not", "no", "very", "never", "former", "current", "high", "low", "left", "right", "other"),
    *(
        "north",
        "south",
        "east",
        "west",
        "american",
        "disease",
        "failure",
        "cell",
        "surgery",
        "risk",
    ),
}


def words_of(name: str) -> str:
    return re.sub(r"[\W_]+", " ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)).casefold().strip()


def names_an_identifier(heading: str) -> bool:
    words = words_of(heading)
    return bool(_WORDS.search(words) or _WHOLE_NAMES.fullmatch(words))


def _is_personal(text: str) -> bool:
    parts = [part for part in re.split(r"[\s,^]+", text) if part and part not in _PARTICLES]
    capitals = all(
        part[0].isupper() and re.fullmatch(r"[^\W\d][\w.'\u2019-]*", part) for part in parts
    )
    like_a_name = 2 <= len(parts) <= 4 and capitals and not _COMMON & {p.casefold() for p in parts}
    return like_a_name or bool(_TITLE.match(text) or _CONTACT.fullmatch(text))


def look_personal(values: Collection[str]) -> bool:
    """Whether more than half of the values look like names, addresses or record numbers."""
    return 2 * sum(map(_is_personal, values)) > len(values)
