"""From a job's options and a schema to its follow-up. Every mistake is an InputError."""

from collections.abc import Iterable

from fedspn.base.errors import InputError
from fedspn.base.events import MOST_CHOICES_SHOWN, Event, choices_text
from fedspn.base.schemas.lookup import column_position
from fedspn.v1.model_pb2 import TrainingOptions
from spn.options.common import TimeOptions
from spn.schema import Column, Schema
from spn.survival.follow_up import FollowUpSpec


def refuse_dates(schema: Schema, names: Iterable[str]) -> None:
    """For the columns of time and entry. Only a site's or an offer's schema knows its dates."""
    for name in names:
        if name and schema.date_column(name):
            raise InputError(
                f"{name!r} holds dates, and a time must be a duration; give each site's table a "
                "column such as the days from diagnosis to the event or the last contact"
            )


def _duration(schema: Schema, name: str) -> int:
    position = column_position(schema, name, "the schema")
    if not schema.fields[position].bins:
        raise InputError(
            f"{schema.names[position]!r} has no bins, so it cannot be a time; in the schema, make "
            "it a number with bins, such as [365, 730, 1825]"
        )
    return position


def _censored_code(schema: Schema, outcome: Column, value: str) -> int:
    try:
        return int(Event.of(schema, outcome.name, value).codes[0])
    except InputError:
        raise InputError(
            f"censored is {value[:80]!r}, which is not a value of {outcome.name!r}; "
            f"choose one of: {choices_text(outcome)}"
        ) from None


def _status_codes(
    schema: Schema, status: Event, censored: str | None, *, needs_event: bool
) -> tuple[int, tuple[int, ...]]:
    """The code for no event, and those of the events, of which the chosen one comes first."""
    column, codes = status.column, range(len(status.column.values))
    if len(codes) < 2:
        raise InputError(f"the outcome {column.name!r} has only one value")
    if censored is None:
        if len(codes) > 2:
            raise InputError(
                f"the outcome {column.name!r} has {len(codes)} values ({choices_text(column)}), "
                "and treating a competing event as censored overstates a risk; name the value for "
                "no event with --censored, which `tabulate` and `regress` take"
            )
        event = int(status.codes[0])
        return 1 - event, (event,)
    no_event = _censored_code(schema, column, censored)
    if status.chosen == no_event:
        raise InputError(f"{status.text} cannot be both the event and censored")
    events = [code for code in codes if code != no_event]
    if status.chosen is None and len(events) > 1 and needs_event:
        names = ", ".join(column.texts[code] for code in events[:MOST_CHOICES_SHOWN])
        raise InputError(f"{column.name!r} has competing events; name one with --event: {names}")
    return no_event, tuple(sorted(events, key=lambda code: code != status.chosen))


def _given(options: TimeOptions | TrainingOptions, name: str) -> str | None:
    if isinstance(options, TrainingOptions):
        values = {field.name: value for field, value in options.ListFields()}
        return values.get(name)
    return getattr(options, name, None)


def follow_up_spec(
    schema: Schema, options: TimeOptions | TrainingOptions, *, needs_event: bool = True
) -> FollowUpSpec:
    """For options that have a time, or the message that carries them.

    `needs_event` is False where all competing events are reported, so none need be named.
    """
    outcome, time, entry, event, censored = (
        _given(options, name) for name in ("outcome", "time", "entry", "event", "censored")
    )
    if not outcome or not time:
        raise InputError("a time to an event needs both an outcome and a time")
    refuse_dates(schema, (time, entry or ""))
    status = Event.of(schema, outcome, event)
    time_at, entry_at = _duration(schema, time), _duration(schema, entry) if entry else None
    if len({status.position, time_at, entry_at}) < 3:
        raise InputError("the outcome, the time and the entry must be different columns")
    times = schema.fields[time_at]
    if entry_at is not None:
        entries = schema.fields[entry_at]
        if times.unit and entries.unit and times.unit != entries.unit:
            raise InputError(
                f"{times.name!r} is in {times.unit} and {entries.name!r} in {entries.unit}; "
                "the time and the entry need the same unit and the same origin"
            )
    if not (edges := [edge for edge in times.bins if edge > 0]):
        raise InputError(f"{times.name!r} has no bin edge above 0, so it gives no interval")
    no_event, events = _status_codes(schema, status, censored, needs_event=needs_event)
    return FollowUpSpec(status.position, time_at, entry_at, (0.0, *edges), no_event, events)
