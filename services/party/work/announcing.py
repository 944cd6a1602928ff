"""The first holder's announcements in a training with noise, to bytes and back."""

from dataclasses import fields
from typing import Any

import numpy as np
from google.protobuf.message import DecodeError

from fedspn.v1.measurement_pb2 import Announcement, NamedArray
from spn.dp.announcements import AnnouncementError, check_result, check_statistic
from spn.dp.hazard_statistics import HazardGradient, LifeTable
from spn.dp.scoring import Scores
from spn.dp.statistics import Counts, Gradient, Pairs, Statistic
from spn.dp.training import Result
from spn.learning.plan import Plan
from spn.model.circuit import Parameters

_STATISTICS: dict[str, Any] = {
    kind.__name__: kind for kind in (Counts, Pairs, Gradient, Scores, LifeTable, HazardGradient)
}
_MODEL = "Model"
_FROM_THE_PLAN = ("sizes", "column", "intervals")
"""Each party takes these fields of a statistic from its own plan."""
_NEVER_SENT = ("structure",)
"""A model that is trained with noise has no learned structure."""


def _announced_names(kind: Any) -> list[str]:
    return [each.name for each in fields(kind) if each.name not in _FROM_THE_PLAN + _NEVER_SENT]


def encode(step: Statistic | Result) -> bytes:
    source: Statistic | Parameters
    if isinstance(step, Result):
        message, source = Announcement(kind=_MODEL, note=step.note), step.parameters
    else:
        message, source = Announcement(kind=type(step).__name__), step
    for name in _announced_names(source):
        array = np.asarray(getattr(source, name), "<f8")
        message.arrays.append(NamedArray(name=name, shape=array.shape, data=array.tobytes()))
    return message.SerializeToString()


def _decode(payload: bytes, kinds: dict[str, Any]) -> tuple[Announcement, dict[str, Any]]:
    try:
        message = Announcement.FromString(payload)
        arrays = {a.name: np.frombuffer(a.data, "<f8").reshape(a.shape) for a in message.arrays}
    except (DecodeError, ValueError):
        raise AnnouncementError("it cannot be decoded") from None
    if message.kind not in kinds or list(arrays) != _announced_names(kinds[message.kind]):
        raise AnnouncementError("it is of an unknown kind")
    return message, {name: x if x.ndim else x.item() for name, x in arrays.items()}


def checked_statistic(payload: bytes, plan: Plan, number: int) -> Statistic:
    """Raises AnnouncementError unless it may be the job's measurement with that number."""
    message, values = _decode(payload, _STATISTICS)
    if message.kind in (Gradient.__name__, Scores.__name__):
        values["column"] = plan.outcome.column if plan.outcome else -1
    if message.kind == LifeTable.__name__:
        values["intervals"] = plan.survival.intervals if plan.survival else 0
    sizes = np.array(plan.of_predictors.sizes)
    statistic: Statistic = _STATISTICS[message.kind](sizes=sizes, **values)
    check_statistic(statistic, plan, number)
    return statistic


def checked_model(payload: bytes, plan: Plan) -> Result:
    """Raises AnnouncementError unless it is a model of the job's shape."""
    message, values = _decode(payload, {_MODEL: Parameters})
    result = Result(Parameters(**values), message.note)
    check_result(result, plan)
    return result
