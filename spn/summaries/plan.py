"""What a table summarises, and what comes of it. All of this is public."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

from spn.schema import Column, Constraints, Schema

MAX_SUMMARIES = 600
"""Summarised columns times groups, where all patients together count as one more group."""


@dataclass(frozen=True)
class Scale:
    """What the schema says of a column's numbers. It sets the grids, and clips no patient."""

    edges: tuple[float, ...]
    """The edges of its bins, or its values if it lists them. There are at least two."""
    is_whole: bool
    span: tuple[float, float]
    """The least and the most that its constraints allow."""

    @classmethod
    def of(cls, column: Column) -> "Scale":
        edges = column.bins or tuple(sorted(map(float, column.values)))
        if len(edges) == 1:  # the edge's own size is the only hint of the column's units
            edges = edges[0], edges[0] + (abs(edges[0]) / 4 or 1)
        return cls(edges, column.type == "integer", (column.constraints or Constraints()).span)

    @property
    def narrowest_bin(self) -> float:
        return min(high - low for low, high in pairwise(self.edges))


@dataclass(frozen=True)
class Cell:
    """One column, within one group of patients."""

    column: int
    group: int | None
    """The code of a value of `by`, or None for all patients, with or without such a value."""
    scale: Scale


@dataclass(frozen=True)
class SummaryPlan:
    schema: Schema
    columns: tuple[int, ...]
    by: int | None = None
    conditions: int = 0
    exact: bool = False

    @cached_property
    def cells(self) -> list[Cell]:
        groups = range(0 if self.by is None else self.schema.sizes[self.by])
        return [
            Cell(column, group, Scale.of(self.schema.fields[column]))
            for column in self.columns
            for group in (None, *groups)
        ]

    @property
    def flow_steps(self) -> int:
        """The whole tables, and then each condition. Without conditions there is no flow."""
        return self.conditions + 1 if self.conditions else 0


@dataclass(frozen=True)
class Estimate:
    """The figure on the pooled rows lies from `low` to `high`."""

    value: float
    low: float
    high: float


@dataclass(frozen=True)
class Summary:
    """What is opened of one cell. Unless it is exact, a count of 0 is withheld."""

    count: int
    """The patients who have a number."""
    censored: int
    """Those who have a bin but no number, as with `<60`."""
    mean: Estimate | None
    sd: Estimate | None
    quartiles: tuple[Estimate | None, ...]
    """The first quartile, the median and the third quartile."""


@dataclass(frozen=True)
class Summaries:
    remaining: tuple[int, ...]
    """For each step of the flow. Unless it is exact, a count of 0 is withheld."""
    cells: tuple[Summary, ...]
