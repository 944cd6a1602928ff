"""A circuit in plain floats, in the log domain."""

from collections.abc import Iterator

import numpy as np

from spn.encoding import Codes, Floats, one_hot
from spn.model.circuit import Circuit, Parameters


def row_chunks(circuit: Circuit, codes: Codes) -> Iterator[Codes]:
    """Slices that keep the working arrays at a few megabytes."""
    step = max(64, 2**20 // (circuit.edges + sum(circuit.sizes)))
    return (codes[start : start + step] for start in range(0, len(codes), step))


def upward(
    circuit: Circuit, parameters: Parameters, indicators: Floats
) -> tuple[Floats, list[Floats]]:
    """Every node's log-value, and for each layer every child's part of its sum. Rows come last."""
    dtype = indicators.dtype
    log_weights = np.append(parameters.log_weights, -np.inf).astype(dtype)
    leaves = parameters.log_leaves.astype(dtype) @ indicators.T
    values = np.concatenate([np.zeros_like(leaves[:1]), leaves])
    parts = []
    for layer in circuit.layers:
        terms = values[layer.left]
        if layer.right.any():
            terms += values[layer.right]
        terms += log_weights[layer.edge][..., None]
        peak = terms.max(axis=0)
        terms -= peak
        # The cut at e^-60 changes no sum, and keeps slow subnormal numbers out of float32.
        np.exp(np.maximum(terms, -60, out=terms), out=terms)
        total = terms.sum(axis=0)
        terms /= total
        parts.append(terms)
        values = np.concatenate([values, peak + np.log(total)])
        if parameters.structure is not None and layer is circuit.layers[0]:
            wiring = parameters.structure[:, len(circuit.sizes) :]
            values = np.concatenate([values, wiring.T.astype(dtype) @ values[-len(wiring) :]])
    return values, parts


def log_density(circuit: Circuit, parameters: Parameters, codes: Codes) -> Floats:
    """In float64, with missing cells marginalised."""
    chunks = (one_hot(chunk, circuit.sizes, np.float64) for chunk in row_chunks(circuit, codes))
    return np.concatenate([[], *(upward(circuit, parameters, x)[0][-1] for x in chunks)])
