"""How many rows one run of the private query takes. It follows from public figures alone."""

from spn.circuit import Circuit

_SHARE_BYTES = 3_600_000
"""One party's shares of a batch fit in one gRPC message."""
_WORKING_ELEMENTS = 2**18
_MOST_ROWS = 4096


def batch_rows(circuit: Circuit, threshold: int) -> int:
    widest = max(layer.edge.size for layer in circuit.layers)
    by_memory = _WORKING_ELEMENTS // (max(widest, circuit.leaves) * (threshold + 1))
    return max(1, min(_MOST_ROWS, by_memory, _SHARE_BYTES // (16 * sum(circuit.sizes))))
