"""Telling what a file is, by its content, when it is not the document that was asked for."""

import re
from collections import Counter
from collections.abc import Mapping
from enum import StrEnum

from fedspn.base.errors import InputError
from fedspn.base.tables.formats.signatures import HEAD_BYTES, kind_unlike_yaml


class Kind(StrEnum):
    """Each is worded to follow "is"."""

    SCHEMA = "a schema"
    STUDY = "a study file"
    ROSTER = "a roster"
    CARD = "a member's card"
    MODEL = "an exported model"
    OMOP = "an OMOP mapping"
    PROFILE = "a client's profile"
    PARTY = "a party's config"
    COORDINATOR = "the coordinator's config"
    GATEWAY = "a gateway's config"
    RELAY = "a relay's config"
    OTHER = "YAML or JSON of the kind that is needed here"


_SIGNATURES = {
    rb"PK\x03\x04.*(xl/|opendocument\.spreadsheet)": "a workbook",
    rb"PK\x03\x04.*(word/|opendocument\.text)": "a word processor's document",
    rb"\s*-----BEGIN [A-Z ]*PRIVATE KEY": "a private key",
    rb"\s*-----BEGIN X509 CRL": "a revocation list",
    rb"\s*-----BEGIN CERTIFICATE": "a certificate or a request for one",
}
"""Beyond those that the reader of tables knows."""
_HEAD, _LINES = 65_536, 30
_YAML_LINE = re.compile(r"\s*+([#{}\[\]]|- |[\"']?[\w$ -]++[\"']?:(\s|$|(?<=\":)))")
_OPENING = re.compile(r"^\s*+(\{|- |\[\s*+($|\{))|:\s*+[\[{]|^\w++:\s*+$")
"""A line that opens a list or a mapping, whose own lines may have a comma each."""
_DICTIONARY = re.compile(r'"?(Variable / Field Name|field_name"?[,;\t]"?form_name)')
_OWN_KEYS = {
    Kind.MODEL: {"log_weights", "log_probabilities"},
    Kind.SCHEMA: {"fields", "resources"},
    Kind.STUDY: {"steps"},
    Kind.ROSTER: {"members"},
    Kind.CARD: {"member"},
    Kind.OMOP: {"cohort", "cdm_schema", "concept_sets"},
    Kind.PARTY: {"datasets", "policy", "notify", "max_query_batches"},
    Kind.COORDINATOR: {"max_jobs"},
    Kind.GATEWAY: {"max_queries", "plaintext_profile"},
    Kind.RELAY: {"plain_listen", "web_certificate", "member_connections"},
    Kind.PROFILE: {"gateway", "gateway_address", "relay"},
}
"""Top-level keys that only one kind has."""
_OTHER_PROGRAMS = {
    "a Kubernetes manifest": {"apiVersion", "kind"},
    "a JSON Schema": {"properties", "type"},
    "a notebook": {"cells", "nbformat"},
    "a FHIR resource": {"resourceType"},
    "a local federation's layout": {"recipe", "services"},
    "a Compose file": {"services"},
    "a Helm chart's values": {"member", "image"},
}
_STATEFUL = (Kind.PARTY, Kind.COORDINATOR)


def wrong_kind(source: str, found: str, expected: Kind) -> InputError:
    drafts = expected is Kind.SCHEMA and re.search("table|workbook$|dictionary", found)
    hint = "; `fedspn schema draft` makes one from it" if drafts else ""
    return InputError(f"{source} is {found}, not {expected}{hint}")


def kind_of_bytes(data: bytes) -> str | None:
    """The format that the first bytes show. No YAML or JSON document starts like one of these."""
    head = data[:_HEAD]
    own = (kind for sign, kind in _SIGNATURES.items() if re.match(sign, head, re.S))
    return next(own, None) or kind_unlike_yaml(head[:HEAD_BYTES])


def kind_of_text(text: str) -> str | None:
    """For text that is not YAML with keys: a table, if most lines have as many delimiters."""
    lines = [line for line in text[:_HEAD].splitlines() if line.strip()][:_LINES]
    if any(map(_DICTIONARY.match, lines)):
        return "a REDCap data dictionary"
    if any(map(_OPENING.search, lines[:3])):
        return None
    rows = [line for line in lines if not _YAML_LINE.match(line)]
    for delimiter in ",;\t|":
        widths = Counter(row.count(delimiter) for row in rows if delimiter in row.strip())
        if 2 * max(widths.values(), default=0) > len(lines):
            return "a table"
    return None


def kind_of_document(document: object, expected: Kind) -> str | None:
    """What a document that is not valid as `expected` is instead. None if it may be meant as it."""
    if isinstance(document, list):
        records = document and all(isinstance(each, dict) for each in document)
        return "a list of records" if records else None
    if not isinstance(document, Mapping):
        return None
    keys = set(document)
    if keys & _OWN_KEYS.get(expected, set()):
        return None
    for name, own in _OTHER_PROGRAMS.items():
        if own <= keys:
            return name
    for kind, own in _OWN_KEYS.items():
        if keys & own:
            return kind
    if not {"roster", "identity"} <= keys:
        return None
    if "state" in keys:
        return None if expected in _STATEFUL else "a party's or the coordinator's config"
    if expected in (Kind.GATEWAY, Kind.RELAY):
        return None
    if keys & {"listen", "metrics_listen"}:
        return "a gateway's or a relay's config"
    return None if expected is Kind.PROFILE else Kind.PROFILE


def require_kind(document: object, expected: Kind, source: str, problem: str = "") -> None:
    """Raise InputError if the document is of another kind.

    Configs and profiles differ in few keys, so one may be the other with a mistake in it. The
    message then gives the `problem` too.
    """
    if not (found := kind_of_document(document, expected)):
        return
    if problem and isinstance(document, Mapping) and "identity" in document:
        raise InputError(f"{source} looks like {found}, not {expected} ({problem})")
    raise wrong_kind(source, found, expected)
