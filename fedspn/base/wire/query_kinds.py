"""How many rows a query of each kind may have, as clients and holders both work it out."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

from fedspn.v1 import query_pb2 as pb
from smpc.protocol_version import ProtocolVersion
from spn.model.circuit import Circuit
from spn.secure.model.batching import batch_rows, sample_rows, small_rows

QueryKind: TypeAlias = "pb.QueryKind.ValueType"
LEGACY, SMALL, BATCH = pb.QUERY_KIND_UNSPECIFIED, pb.QUERY_KIND_SMALL, pb.QUERY_KIND_BATCH
SAMPLE, BUDGET, VERIFIED = pb.QUERY_KIND_SAMPLE, pb.QUERY_KIND_BUDGET, pb.QUERY_KIND_VERIFIED
OFFERED = (SMALL, SAMPLE, BUDGET, BATCH, VERIFIED)
ALWAYS_VERIFIED_ROWS = 100
"""Holders compute a batch of up to this many rows twice, whatever its kind."""
_LIMITS: dict[QueryKind, Callable[[Circuit, int], int]] = {
    LEGACY: batch_rows,
    BATCH: partial(batch_rows, protocol=ProtocolVersion.V2),
    VERIFIED: partial(batch_rows, protocol=ProtocolVersion.V2),
    SMALL: small_rows,
    SAMPLE: sample_rows,
}


def most_rows(kind: QueryKind, circuit: Circuit, threshold: int) -> int:
    """Return the most rows in one query of this kind, or 0 if the model does not support it."""
    if kind == BUDGET:
        return 2**32 - 1
    return _LIMITS[kind](circuit, threshold) if kind in _LIMITS else 0


def is_computed_twice(kind: QueryKind, rows: int) -> bool:
    return kind in (SMALL, SAMPLE, VERIFIED) or rows <= ALWAYS_VERIFIED_ROWS
