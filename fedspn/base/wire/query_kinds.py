"""How many rows a query of each kind may have, as clients and holders both work it out."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import TypeAlias

from fedspn.base.errors import InputError
from fedspn.base.wire.manifests import circuit_of, layout_of
from fedspn.v1 import query_pb2 as pb
from fedspn.v1.model_pb2 import Manifest
from smpc.protocol_version import ProtocolVersion
from spn.model.circuit import Circuit
from spn.model.rat_spn import build_circuit, mixtures
from spn.secure.model.batching import batch_rows, sample_rows, small_rows

QueryKind: TypeAlias = "pb.QueryKind.ValueType"
LEGACY, SMALL, BATCH = pb.QUERY_KIND_UNSPECIFIED, pb.QUERY_KIND_SMALL, pb.QUERY_KIND_BATCH
SAMPLE, BUDGET, VERIFIED = pb.QUERY_KIND_SAMPLE, pb.QUERY_KIND_BUDGET, pb.QUERY_KIND_VERIFIED
OFFERED = (SMALL, SAMPLE, BUDGET, BATCH, VERIFIED)
QueryPart: TypeAlias = "pb.QueryPart.ValueType"
WHOLE, ENTRY, BLOCKS = pb.QUERY_PART_UNSPECIFIED, pb.QUERY_PART_ENTRY, pb.QUERY_PART_BLOCKS
NEEDS_NEWER_CLIENT = (
    "this is a survival model, whose answers a client of release 0.1 or 0.2 would misread; "
    "upgrade fedspn, and ask for the risk by a time with --at"
)
_MOST_ANSWERS = 8192
ALWAYS_VERIFIED_ROWS = 100
"""Holders compute a batch of up to this many rows twice, whatever its kind."""
_LIMITS: dict[QueryKind, Callable[[Circuit, int], int]] = {
    LEGACY: batch_rows,
    BATCH: partial(batch_rows, protocol=ProtocolVersion.V2),
    VERIFIED: partial(batch_rows, protocol=ProtocolVersion.V2),
    SMALL: small_rows,
    SAMPLE: sample_rows,
}


def most_rows(kind: QueryKind, circuit: Circuit, threshold: int, blocks: int = 1) -> int:
    """Return the most rows in one query of this kind, or 0 if the model does not support it.

    `blocks` is how many answers a row gets.
    """
    if kind == BUDGET:
        return 2**32 - 1
    if kind not in _LIMITS or (kind == SAMPLE and blocks > 1):
        return 0
    return min(_LIMITS[kind](circuit, threshold), _MOST_ANSWERS // blocks)


def queried_circuit(manifest: Manifest, part: QueryPart) -> tuple[Circuit, int]:
    """Return the circuit that a query of this part evaluates, and how many answers a row gets.

    Raises InputError if the model has no such part.
    """
    return _queried_circuit(manifest.SerializeToString(), part)


@lru_cache(maxsize=8)
def _queried_circuit(serialized: bytes, part: QueryPart) -> tuple[Circuit, int]:
    manifest = Manifest.FromString(serialized)
    circuit, layout = circuit_of(manifest), layout_of(manifest)
    if layout is None and part == WHOLE:
        return circuit, 1
    if layout and part == BLOCKS:
        return circuit, layout.blocks
    if layout and part == ENTRY:
        return _flat_circuit(circuit.sizes, circuit.components // layout.blocks), 1
    raise InputError(NEEDS_NEWER_CLIENT if layout else "this model has no such part")


@lru_cache(maxsize=8)
def _flat_circuit(sizes: tuple[int, ...], components: int) -> Circuit:
    return build_circuit(sizes, mixtures(components, 1))


def is_computed_twice(kind: QueryKind, rows: int) -> bool:
    return kind in (SMALL, SAMPLE, VERIFIED) or rows <= ALWAYS_VERIFIED_ROWS
