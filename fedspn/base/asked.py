"""Which event and which times a question to a model is about."""

from collections.abc import Sequence

from fedspn.base.errors import InputError
from fedspn.base.events import Event
from fedspn.base.model_times import (
    ModelTimes,
    checked_times,
)
from fedspn.base.results import ModelInfo
from spn.schema import Schema, Value


def require_times(info: ModelInfo) -> ModelTimes:
    """Raises InputError unless it is a survival model."""
    if info.times is None:
        raise InputError(
            f"{info.name}@{info.version} was trained without --time, so it gives no risk by a time"
        )
    return info.times


def times_asked(
    info: ModelInfo, event: Event | None, at: float | Sequence[float] | None
) -> list[float] | None:
    """The times that a question is about, each once. None unless it is about a risk over time.

    `event` is from `event_asked`. Raises InputError if the model cannot answer it.
    """
    is_outcome = event is not None and event.column.name == info.outcome
    if at is None and not (info.times and is_outcome):
        return None
    times = require_times(info)
    if event and (not is_outcome or event.value != info.event):
        raise InputError(
            f"{info.name}@{info.version} gives a risk by a time for {info.event_text} only, "
            f"and not for {event.text}"
        )
    return list(dict.fromkeys(checked_times(times, at)))


def event_asked(
    info: ModelInfo, schema: Schema, target: str | None, event: Value | None
) -> Event | None:
    """What a question to a model is about. None if it has neither a target nor an event.

    An event alone is a value of the model's outcome. That outcome alone has the model's event.
    """
    if target is None:
        if event is None:
            return None
        if info.outcome is None:
            raise InputError(
                f"{info.name}@{info.version} was trained without an outcome, so an event needs a "
                "target"
            )
        target = info.outcome
    if event is None and Event.of(schema, target).column.name == info.outcome:
        event = info.options.get("event")
    return Event.of(schema, target, event)
