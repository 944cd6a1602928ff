"""What sites measure: sums over rows of vectors that are never longer than 1.

A statistic is made of public arrays. Each class itself keeps a row's vector within that length, for
any arrays that `spn.dp.announcements` accepts. So nothing rests on whoever chose them.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from spn.encoding import (
    MISSING,
    Codes,
    Floats,
    column_starts,
    column_totals,
    one_hot,
    value_columns,
)
from spn.model.circuit import Indices
from spn.outcome.regression import Outcome, softmax

_CHUNK_ROWS = 4096
LARGEST_COEFFICIENT, LARGEST_DIRECTION = 64, 4096
_GRID = 2.0**20


def on_grid(x: Floats, largest: int) -> Floats:
    """Clipped and rounded, so that floats add such numbers exactly, in whatever order.

    Otherwise the last bits of a row's sum could depend on how many other rows there are.
    """
    return np.asarray(np.rint(np.clip(x, -largest, largest) * _GRID) / _GRID)


@dataclass(frozen=True, repr=False)
class Statistic(ABC):
    sizes: Indices

    @property
    def _sizes(self) -> tuple[int, ...]:
        return tuple(self.sizes.tolist())

    @property
    @abstractmethod
    def size(self) -> int: ...

    @abstractmethod
    def _sum(self, codes: Codes) -> Floats: ...

    def total(self, codes: Codes) -> Floats:
        total = np.zeros(self.size)
        for start in range(0, len(codes), _CHUNK_ROWS):
            total += self._sum(codes[start : start + _CHUNK_ROWS])
        return total


@dataclass(frozen=True, repr=False)
class Counts(Statistic):
    """The rows, each value's count less its column's mean, and each column's empty cells.

    An empty cell weighs as much as a known one, so knowing how many there are costs nothing.
    """

    @property
    def size(self) -> int:
        return 1 + int(self.sizes.sum()) + len(self.sizes)

    @property
    def _cell_lengths(self) -> Floats:
        return np.asarray(np.sqrt(1 - 1 / np.maximum(self.sizes, 2)))

    @property
    def length(self) -> float:
        """The length of a row's vector before it is scaled to 1."""
        return float(np.sqrt(1 + (self._cell_lengths**2).sum()))

    def _centred(self, counts: Floats) -> Floats:
        means = column_totals(counts, self._sizes) / np.repeat(self.sizes, self.sizes)
        return np.asarray(counts - means)

    def _sum(self, codes: Codes) -> Floats:
        counts = one_hot(codes, self._sizes, np.float64).sum(axis=0)
        empty = (codes == MISSING).sum(axis=0) * self._cell_lengths
        return np.asarray(np.r_[len(codes), self._centred(counts), empty] / self.length)

    def read(self, values: Floats) -> tuple[float, Floats, Floats]:
        """Decode a sum into the number of rows, each value's count, and each column's empty
        cells.
        """
        (rows,), centred, empty = np.split(values * self.length, [1, -len(self.sizes)])
        empty = empty / self._cell_lengths
        means = np.repeat((rows - empty) / self.sizes, self.sizes)
        return float(rows), self._centred(centred) + means, empty


@dataclass(frozen=True, repr=False)
class Pairs(Statistic):
    """Products of the features of different columns, shortened to `clip` where they are longer."""

    features: Floats
    """Values by features. A column has one feature fewer than values, and an empty cell none."""
    clip: float

    @cached_property
    def _columns(self) -> Indices:
        return value_columns((self.sizes - 1).tolist())

    @cached_property
    def measured(self) -> NDArray[np.bool_]:
        """Features by features: True for each pair that is measured, once, across two columns."""
        return np.asarray(self._columns[:, None] < self._columns)

    @property
    def size(self) -> int:
        return int(self.measured.sum())

    def weights(self, features: Floats) -> Floats:
        """Given rows by features, return the factor that clips each row's products to `clip`."""
        by_column = features**2 @ (self._columns[:, None] == np.arange(len(self.sizes)))
        before = np.cumsum(by_column[:, :-1], axis=1)
        lengths = np.sqrt((by_column[:, 1:] * before).sum(axis=1))
        return np.asarray(self.clip / np.maximum(lengths, self.clip))

    def _sum(self, codes: Codes) -> Floats:
        features = one_hot(codes, self._sizes, np.float64) @ self.features
        return np.asarray(
            (features.T * self.weights(features) @ features)[self.measured] / self.clip
        )

    def read(self, values: Floats) -> Floats:
        """Features by features: symmetric, and zero within a column."""
        upper = np.zeros(self.measured.shape)
        upper[self.measured] = values * self.clip
        return np.asarray(upper + upper.T)


@dataclass(frozen=True, repr=False)
class Gradient(Statistic):
    """A regression's gradient. Each row is scaled for the outcome that would surprise it most.

    So a row's weight does not depend on the outcome that it has, and nothing is biased.
    """

    column: int
    coefficients: Floats
    """Features by contrasts."""
    basis: Floats
    """Features by the directions that are measured."""

    @cached_property
    def outcome(self) -> Outcome:
        return Outcome(self._sizes, self.column)

    @property
    def size(self) -> int:
        return int(self.basis.shape[1] * (self.outcome.classes - 1))

    def terms(self, design: Floats) -> tuple[Floats, Floats]:
        """Each row's scaled directions, and its risks."""
        risks = softmax(design @ self.coefficients @ self.outcome.contrasts)
        surprise = np.sqrt((risks**2).sum(axis=1) + 1 - 2 * risks.min(axis=1))
        directions = design @ self.basis
        lengths = np.maximum(np.linalg.norm(directions, axis=1), 1e-9)
        return directions / (lengths * surprise)[:, None], risks

    def _sum(self, codes: Codes) -> Floats:
        outcome = self.outcome
        codes = outcome.labelled(codes)
        directions, risks = self.terms(outcome.design(codes))
        errors = np.eye(outcome.classes)[codes[:, self.column]] - risks
        return np.asarray(directions.T @ errors @ outcome.contrasts.T).ravel()


@dataclass(frozen=True, repr=False)
class CrossTabulation(Statistic):
    """The counts of every column's values within each group of rows.

    Each column's count of empty cells follows its values. The last entry counts the rows that are
    in no group, because their cell in `by` is empty.
    """

    by: int
    """The column that makes the groups, or -1 for one group of all rows."""

    @property
    def groups(self) -> int:
        return 1 if self.by < 0 else int(self.sizes[self.by])

    @property
    def columns(self) -> Indices:
        return np.flatnonzero(np.arange(len(self.sizes)) != self.by)

    @property
    def size(self) -> int:
        return self.groups * int((self.sizes[self.columns] + 1).sum()) + 1

    @property
    def length(self) -> float:
        return float(np.sqrt(len(self.columns)))

    def counts(self, codes: Codes) -> NDArray[np.int64]:
        widths = self.sizes[self.columns] + 1
        groups = np.zeros(len(codes), np.intp) if self.by < 0 else codes[:, self.by].astype(np.intp)
        counts, known = np.zeros(self.size, np.int64), groups != MISSING
        for column, start in zip(self.columns, column_starts(widths.tolist()), strict=True):
            cells = codes[known, column] % (self.sizes[column] + 1)
            counts += np.bincount(groups[known] * widths.sum() + start + cells, minlength=self.size)
        counts[-1] = len(codes) - known.sum()
        return counts

    def _sum(self, codes: Codes) -> Floats:
        return self.counts(codes) / self.length
