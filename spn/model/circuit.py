"""A sum-product network as layers, independent of the arithmetic that evaluates it.

Node 0 is the constant 1. Next come the leaves, each a product of categorical distributions over
the columns in its scope. Then come the sum nodes, layer by layer; each of their children is the
product of two earlier nodes. The last layer holds only the root. In a circuit with a frame, the
frame's products are numbered between its sum nodes and the root.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from spn.encoding import Floats, value_columns
from spn.limits import LOG_FLOOR

Indices = NDArray[np.intp]
PADDING = -1
_PADDING_GAP = 40


@dataclass(frozen=True)
class SumLayer:
    """Arrays of children by nodes. A node with fewer children than its layer has padding edges."""

    left: Indices
    right: Indices
    edge: Indices


@dataclass(frozen=True)
class Frame:
    """All that is public of a learned structure. `spn.model.frame` describes its layout."""

    sums: int
    width: int
    """The leaves of each sum node."""
    products: int


@dataclass(frozen=True)
class Circuit:
    """Leaves and edges are numbered structure by structure, so forests join by concatenation."""

    sizes: tuple[int, ...]
    scopes: NDArray[np.bool_]
    """Leaves by columns. In a frame a leaf's scope is secret, so here it has every column."""
    leaf_rank: Indices
    """A leaf's place among those of its structure that compete for the same rows."""
    layers: tuple[SumLayer, ...]
    edge_parent: Indices
    """Edges with one parent have weights that add up to 1, before structures are weighted."""
    edge_structure: Indices
    frame: Frame | None = None

    @property
    def leaves(self) -> int:
        return len(self.scopes)

    @property
    def edges(self) -> int:
        return len(self.edge_parent)

    @property
    def components(self) -> int:
        return len(self.root_edges)

    @property
    def plain_components(self) -> int:
        """The components that are not a frame's products."""
        return self.components - (self.frame.products if self.frame else 0)

    @property
    def structure_shape(self) -> tuple[int, int] | None:
        """The shape of `Parameters.structure`."""
        return (self.frame.sums, len(self.sizes) + self.frame.products) if self.frame else None

    @property
    def is_flat(self) -> bool:
        """Whether it is one mixture of products, in which edge i leads to leaf i."""
        return len(self.layers) == 1 and bool(self.scopes.all())

    @property
    def root_edges(self) -> Indices:
        return self.layers[-1].edge[:, 0]

    @cached_property
    def is_root_edge(self) -> NDArray[np.bool_]:
        return np.isin(np.arange(self.edges), self.root_edges)

    @cached_property
    def value_scopes(self) -> NDArray[np.bool_]:
        """Leaves by values."""
        return self.scopes[:, value_columns(self.sizes)]

    @property
    def lowest_log_value(self) -> int:
        """No weighted child of any sum node is smaller, for any row.

        A tree through the network meets each column once and fewer inner sums than columns.
        A root weight is a product of three: the site's, the structure's and the component's.
        A frame's sum node is no smaller than its smallest leaf, so it has a flat mixture's bound.
        Clients that do not know of frames rely on that.
        """
        inner_sums = 0 if self.frame else min(len(self.sizes), 2 ** len(self.layers) - 2)
        return LOG_FLOOR * (len(self.sizes) + inner_sums + 3)

    @property
    def lowest_term(self) -> int:
        """The log-weight of a padding edge.

        It is so far below any real child that it adds nothing.
        """
        return self.lowest_log_value - _PADDING_GAP

    def check(self) -> None:
        """Raise unless every product is decomposable and every sum is complete."""
        scopes = np.concatenate([np.zeros_like(self.scopes[:1]), self.scopes])
        for layer in self.layers:
            left, right = scopes[layer.left], scopes[layer.right]
            if np.any(left & right):
                raise ValueError("a product is not decomposable: its children share a column")
            joined = left | right
            if np.any((joined != joined[0])[layer.edge != PADDING]):
                raise ValueError("a sum is not complete: its children cover different columns")
            scopes = np.concatenate([scopes, joined[0]])
        if not scopes[-1].all():
            raise ValueError("the root does not cover every column")


@dataclass(frozen=True, repr=False)
class Parameters:
    log_leaves: Floats
    """Leaves by values, and zero outside a leaf's scope."""
    log_weights: Floats
    """One for each edge."""
    structure: NDArray[np.bool_] | None = None
    """For each sum node of a frame: the columns that it covers, then the products that it is in."""

    @classmethod
    def concatenate(cls, parts: list["Parameters"]) -> "Parameters":
        return cls(
            np.concatenate([part.log_leaves for part in parts]),
            np.concatenate([part.log_weights for part in parts]),
        )
