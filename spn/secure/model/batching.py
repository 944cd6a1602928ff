"""How many rows one run of the private query takes. It follows from public figures alone."""

from smpc.functions.exact_sum_format import WideFormat
from smpc.protocol_version import ProtocolVersion
from spn.model.circuit import Circuit

_SHARE_BYTES = 3_600_000
"""One party's shares of a batch fit in one gRPC message."""
_WORKING_ELEMENTS = 2**18
_MOST_ROWS = 4096
_WIDE_BYTES = 8_000_000
"""Beyond this, the bytes and the arithmetic of wide integers take longer than the rounds saved."""
_ELEMENT_OVERHEAD, _ROW_OVERHEAD = 256, 32


def batch_rows(
    circuit: Circuit, threshold: int, protocol: ProtocolVersion = ProtocolVersion.V1
) -> int:
    """Return the most rows in one batch of `answer_query`."""
    widest = max(layer.edge.size for layer in circuit.layers)
    elements = _WORKING_ELEMENTS * (3 if protocol >= ProtocolVersion.V2 else 2) // 2
    if circuit.frame:  # or else a batch would be so small that it is always computed twice
        elements *= 2
    by_memory = elements // (max(widest, circuit.leaves) * (threshold + 1))
    return max(1, min(_MOST_ROWS, by_memory, _SHARE_BYTES // (16 * sum(circuit.sizes))))


def sample_rows(circuit: Circuit, threshold: int) -> int:
    """Return the most rows that one run can draw, or 0 for a forest of deep shapes.

    All parties' shares of the drawn cells must fit in one message.
    """
    elements = 2 * (sum(circuit.sizes) + len(circuit.sizes)) * (threshold + 1)
    most = max(1, min(batch_rows(circuit, threshold), _WORKING_ELEMENTS // elements))
    return most if circuit.is_flat or circuit.frame else 0


def wide_format(circuit: Circuit, threshold: int) -> WideFormat:
    return WideFormat(circuit.components, circuit.lowest_term, threshold)


def small_rows(circuit: Circuit, threshold: int) -> int:
    """Return the most rows that `answer_small_query` takes, which may be 0."""
    term = wide_format(circuit, threshold).sums.element_bytes + _ELEMENT_OVERHEAD
    row = (circuit.components + _ROW_OVERHEAD) * term * threshold**2
    return min(batch_rows(circuit, threshold), _WIDE_BYTES // row)
