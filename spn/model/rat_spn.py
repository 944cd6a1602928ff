"""Seeded forests of RAT-SPNs (Peharz et al., 2019), built into one circuit."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import product

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from spn.limits import MAX_COMPONENTS, MAX_EDGES, MAX_LEAF_PARAMETERS
from spn.model.circuit import PADDING, Circuit, SumLayer


class RatShape(BaseModel):
    """One RAT-SPN. At depth 1 with one input, it is a mixture of `repetitions` components."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    depth: int = Field(default=1, ge=1, le=10)
    repetitions: int = Field(default=1, ge=1, le=MAX_COMPONENTS)
    sums: int = Field(default=1, ge=1, le=64)
    inputs: int = Field(default=1, ge=1, le=64)


@dataclass(frozen=True)
class Structure:
    shape: RatShape
    seed: int


_Node = tuple[int, int]
"""A height (0 for leaves) and a place among the nodes of that height."""
_ONE: _Node = (0, -1)
_Edge = tuple[_Node, _Node, int]


def _shuffled_columns(count: int, seed: int, repetition: int) -> list[int]:
    """Stored models depend on this order, so it rests on a hash, not a library's generator."""
    return sorted(
        range(count), key=lambda c: hashlib.sha256(f"{seed}/{repetition}/{c}".encode()).digest()
    )


@dataclass
class _Builder:
    sizes: tuple[int, ...]
    scopes: list[list[int]] = field(default_factory=list)
    ranks: list[int] = field(default_factory=list)
    sums: dict[int, list[list[_Edge]]] = field(default_factory=dict)
    edge_parent: list[int] = field(default_factory=list)

    def leaves(self, columns: list[int], shape: RatShape, repetition: int) -> list[_Node]:
        first = len(self.scopes)
        self.scopes += [columns] * shape.inputs
        self.ranks += range(repetition * shape.inputs, (repetition + 1) * shape.inputs)
        if len(self.scopes) * sum(self.sizes) > MAX_LEAF_PARAMETERS:
            raise ValueError(
                f"the model is too large: its leaves times the schema's {sum(self.sizes)} values "
                f"exceed {MAX_LEAF_PARAMETERS:,}; use fewer components"
            )
        return [(0, place) for place in range(first, len(self.scopes))]

    def edges(self, children: Sequence[tuple[_Node, _Node]]) -> list[_Edge]:
        first = len(self.edge_parent)
        if first + len(children) > MAX_EDGES:
            raise ValueError(f"the model has over {MAX_EDGES:,} sum weights; use smaller shapes")
        self.edge_parent += [self.edge_parent[-1] + 1 if first else 0] * len(children)
        return [(left, right, first + i) for i, (left, right) in enumerate(children)]

    def products(
        self, columns: list[int], depth: int, shape: RatShape, repetition: int
    ) -> list[tuple[_Node, _Node]]:
        if _is_leaf(columns, depth, shape):
            return [(leaf, _ONE) for leaf in self.leaves(columns, shape, repetition)]
        half = len(columns) // 2
        sides = columns[:half], columns[half:]
        left, right = (self.region(side, depth - 1, shape, repetition) for side in sides)
        return list(product(left, right))

    def region(
        self, columns: list[int], depth: int, shape: RatShape, repetition: int
    ) -> list[_Node]:
        if _is_leaf(columns, depth, shape):
            return self.leaves(columns, shape, repetition)
        children = self.products(columns, depth, shape, repetition)
        height = 1 + max(node[0] for node in children[0])
        layer = self.sums.setdefault(height, [])
        layer += [self.edges(children) for _ in range(shape.sums)]
        return [(height, place) for place in range(len(layer) - shape.sums, len(layer))]

    def layers(self, root: list[_Edge]) -> tuple[SumLayer, ...]:
        by_height = [*(self.sums[height] for height in sorted(self.sums)), [root]]
        starts = np.cumsum([1, len(self.scopes), *map(len, by_height)]).tolist()
        layers = []
        for nodes in by_height:
            table = np.zeros((3, max(map(len, nodes)), len(nodes)), np.intp)
            table[2] = PADDING
            for place, edges in enumerate(nodes):
                rows = [(starts[a[0]] + a[1], starts[b[0]] + b[1], e) for a, b, e in edges]
                table[:, : len(edges), place] = np.array(rows).T
            layers.append(SumLayer(*table))
        return tuple(layers)


def _is_leaf(columns: list[int], depth: int, shape: RatShape) -> bool:
    # With one input a region, a last split yields a single product, which is itself a leaf.
    factorised = shape.inputs == 1 and (depth == 1 or len(columns) == 2)
    return depth == 0 or len(columns) == 1 or factorised


def build_circuit(sizes: Sequence[int], structures: Sequence[Structure]) -> Circuit:
    """One circuit whose root sums over the root children of all structures.

    Regions split in half at random, an odd one unevenly, and stop early at a single column.
    """
    builder = _Builder(tuple(sizes))
    root: list[_Edge] = []
    edge_structure: list[int] = []
    for number, structure in enumerate(structures):
        shape, columns, children = structure.shape, list(range(len(sizes))), []
        splits = not _is_leaf(columns, shape.depth, shape)
        for repetition in range(shape.repetitions):
            if splits:
                columns = _shuffled_columns(len(sizes), structure.seed, repetition)
            children += builder.products(columns, shape.depth, shape, repetition)
            if len(root) + len(children) > MAX_COMPONENTS:
                raise ValueError(f"the model has more than {MAX_COMPONENTS} components")
        root += builder.edges(children)
        edge_structure += [number] * (len(builder.edge_parent) - len(edge_structure))
    scopes = np.zeros((len(builder.scopes), len(sizes)), np.bool_)
    for leaf, columns in enumerate(builder.scopes):
        scopes[leaf, columns] = True
    circuit = Circuit(
        tuple(sizes),
        scopes,
        np.array(builder.ranks),
        builder.layers(root),
        np.array(builder.edge_parent),
        np.array(edge_structure),
    )
    circuit.check()
    return circuit


def even_split(total: int, parts: int) -> list[int]:
    """Split `total` into `parts` integers that differ by at most 1, the larger ones first."""
    size, remainder = divmod(total, parts)
    return [size + 1 if part < remainder else size for part in range(parts)]


def mixtures(components: int, count: int) -> tuple[Structure, ...]:
    """`count` flat structures with `components` between them, or one each if there are too few."""
    widths = even_split(components, min(count, components))
    return tuple(Structure(RatShape(repetitions=width), 0) for width in widths)
