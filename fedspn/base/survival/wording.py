"""How every result over time names its event and its times."""

import re

from fedspn.base.events import Event
from fedspn.base.schemas.titles import column_title, quantity_text
from spn.schema import Schema
from spn.survival.follow_up import FollowUpSpec

_CENSORING_FLAG = re.compile(r"cnsr|(?<![a-z])cens(or|ored|oring)?(?![a-z])", re.IGNORECASE)


def status_text(schema: Schema, spec: FollowUpSpec, code: int) -> str:
    """One value of the outcome, as in `status = 2 (dead)`."""
    return Event(schema.fields[spec.outcome], spec.outcome).text_of(code)


def event_sentence(schema: Schema, spec: FollowUpSpec) -> str:
    """As in `The event is status = 2 (dead). Censored: status = 1 (alive).`"""
    event, *competing = (status_text(schema, spec, code) for code in spec.events)
    sentences = [f"The event is {event}."]
    if competing:
        sentences.append(f"Competing: {'; '.join(competing)}.")
    return " ".join([*sentences, f"Censored: {status_text(schema, spec, spec.censored)}."])


def event_warnings(schema: Schema, spec: FollowUpSpec) -> list[str]:
    """If the column's name suggests that the event and censoring have been swapped."""
    column = schema.fields[spec.outcome]
    if not _CENSORING_FLAG.search(column.name) or column.texts[spec.event] not in ("1", "true"):
        return []
    return [
        f"{status_text(schema, spec, spec.event)} was taken as the event, but the column's name "
        "suggests that this means censored, as CDISC's CNSR does. If so, every figure here is "
        f"wrong: run it again with the event {column.texts[spec.censored]}."
    ]


def time_title(schema: Schema, spec: FollowUpSpec) -> str:
    """For an axis or a heading, with the unit if the schema has one."""
    column = schema.fields[spec.time]
    title = column_title(column)
    if column.unit and column.unit.casefold() not in title.casefold():
        return f"{title} ({column.unit})"
    return title


def time_text(schema: Schema, spec: FollowUpSpec, time: float) -> str:
    column = schema.fields[spec.time]
    return quantity_text(time, column.unit, column_title(column))
