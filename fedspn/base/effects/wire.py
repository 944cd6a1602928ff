"""What a regression opens, to bytes and back."""

from dataclasses import asdict
from typing import Any

import numpy as np
from google.protobuf.message import Message

from fedspn.base.trust.signing import decode
from fedspn.v1 import regression_pb2 as pb
from spn.effects.estimates import Estimate, Fit, ScoreTest, WaldTest
from spn.effects.progress import Counts, Opened


def part_bytes(opened: Opened) -> bytes:
    arrays = [pb.OpenedIntegers(name=name, values=opened[name].tolist()) for name in sorted(opened)]
    return pb.RegressionPart(opened=arrays).SerializeToString()


def part_from(data: bytes) -> Opened:
    arrays = decode(pb.RegressionPart, data).opened
    return {each.name: np.array(each.values, np.int64) for each in arrays}


def result_message(fit: Fit, schema_json: str, sites: tuple[str, ...]) -> pb.RegressionResult:
    return pb.RegressionResult(
        schema_json=schema_json,
        sites=sites,
        counts=fit.counts,
        estimates=[pb.RegressionEstimate(**asdict(each)) for each in fit.estimates],
        tests=[pb.RegressionTest(**asdict(each)) for each in fit.tests],
        failure=fit.failure,
        centre=fit.centre,
        proportionality=[pb.ProportionalityTest(**asdict(each)) for each in fit.proportionality],
        periods=fit.periods,
    )


def _fields(message: Message) -> dict[str, Any]:
    """None for an optional field that is not set."""
    return {
        field.name: None
        if field.has_presence and not message.HasField(field.name)
        else getattr(message, field.name)
        for field in message.DESCRIPTOR.fields
    }


def fit_from(message: pb.RegressionResult) -> Fit:
    fields = _fields(message)
    return Fit(
        Counts(*message.counts),
        tuple(Estimate(**_fields(each)) for each in message.estimates),
        tuple(WaldTest(**_fields(each)) for each in message.tests),
        fields["failure"],
        fields["centre"],
        tuple(ScoreTest(**_fields(each)) for each in message.proportionality),
        tuple(message.periods),
    )
