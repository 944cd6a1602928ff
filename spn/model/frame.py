"""The public frame that holds a learned structure, which itself stays secret.

A frame has sum nodes with the same number of leaves each, and product nodes under the root, beside
the plain components. Two matrices of bits are parameters like any other: the columns that each sum
node covers, and the sum nodes that each product multiplies.

Leaves are ordered as the plain components, and then each sum node's. Edges are ordered as the
root's to the plain components, the root's to the products, and then each sum node's.
"""

from dataclasses import replace

import numpy as np

from spn.limits import MAX_EDGES, MAX_LEAF_PARAMETERS
from spn.model.circuit import Circuit, Frame, SumLayer


def with_frame(flat: Circuit, frame: Frame) -> Circuit:
    """Return the circuit in which the frame's products replace the last components of `flat`.

    Raises ValueError if the frame does not fit.
    """
    plain, inner = flat.components - frame.products, frame.sums * frame.width
    leaves = plain + inner
    if not flat.is_flat or min(plain, frame.sums, frame.width, frame.products) < 1:
        raise ValueError("the frame does not fit the model's components")
    if leaves * sum(flat.sizes) > MAX_LEAF_PARAMETERS or flat.edges + inner > MAX_EDGES:
        raise ValueError("the frame is too large")
    places = np.arange(inner).reshape(frame.sums, frame.width).T
    sums = SumLayer(1 + plain + places, np.zeros_like(places), flat.edges + places)
    children = 1 + np.r_[np.arange(plain), leaves + frame.sums + np.arange(frame.products)]
    parents = flat.edge_parent[-1] + 1 + np.arange(inner) // frame.width
    return Circuit(
        flat.sizes,
        np.ones((leaves, len(flat.sizes)), np.bool_),
        np.r_[flat.leaf_rank[:plain], np.arange(inner) % frame.width],
        (sums, replace(flat.layers[0], left=children[:, None])),
        np.r_[flat.edge_parent, parents],
        np.r_[flat.edge_structure, np.full(inner, flat.edge_structure[-1])],
        frame,
    )
