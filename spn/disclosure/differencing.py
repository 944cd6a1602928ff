"""How few rows can be singled out by adding and subtracting the results of several cohorts.

All patients, less those with `bp < 153`, less those with `bp > 153`, may be one patient. Finding
the least such remainder is NP-hard, so this is a search: what it finds is real, and a smaller
remainder may exist. It does find every single row that any combination leaves alone, if the cohorts
are linearly independent.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from spn.encoding import Floats

MAX_COMPARED = 60
"""Cohorts. A row's memberships are the bits of one 64-bit number."""
_ZERO = 1e-7
Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class Remainder:
    rows: int
    """How many rows do not cancel. It is never zero."""
    others: tuple[int, ...]
    """The places, among the earlier cohorts, of those that the combination takes."""


@dataclass(frozen=True, repr=False)
class _Groups:
    """The rows, grouped by which cohorts they are in. The largest group is first."""

    members: Floats
    """Groups by cohorts, 1 or 0. The first cohort is the new one."""
    sizes: NDArray[np.int64]
    others: tuple[int, ...]
    """The place among the earlier cohorts of each cohort after the first."""

    @classmethod
    def of(
        cls, bits: NDArray[np.int64], sizes: NDArray[np.int64], others: Sequence[int]
    ) -> "_Groups":
        """Bit 0 of a row's `bits` is for the new cohort, and bit i + 1 for earlier cohort i."""
        places = np.array([0, *(other + 1 for other in others)])
        patterns, groups = np.unique(bits & (1 << places).sum(), return_inverse=True)
        totals = np.bincount(groups, sizes).astype(np.int64)
        order = np.argsort(-totals, kind="stable")
        members = (patterns[order, None] >> places & 1).astype(float)
        # A cohort that is a combination of those before it adds nothing.
        kept = [0]
        for column in range(1, len(places)):
            if np.linalg.matrix_rank(members[:, [*kept, column]]) > len(kept):
                kept.append(column)
        return cls(members[:, kept], totals[order], tuple(others[i - 1] for i in kept[1:]))

    def remainder(self, coefficients: Floats) -> Remainder:
        left = np.abs(self.members @ coefficients) > _ZERO
        taken = np.flatnonzero(np.abs(coefficients[1:]) > _ZERO)
        return Remainder(int(self.sizes[left].sum()), tuple(self.others[i] for i in taken))

    def cancelling_the_largest(self) -> Remainder:
        """Gaussian elimination, in which each earlier cohort cancels the largest group it can."""
        groups, cohorts = self.members.shape
        matrix = np.concatenate([self.members, np.eye(cohorts)])
        for _ in range(cohorts - 1):
            group = np.argmax(np.abs(matrix[:groups, 1:]).max(axis=1) > _ZERO)
            pivot = 1 + np.argmax(np.abs(matrix[group, 1:]))
            matrix -= np.outer(matrix[:, pivot], matrix[group] / matrix[group, pivot])
        return self.remainder(matrix[groups:, 0])

    def single_groups(self) -> Iterator[Remainder]:
        """Each group that a combination with the new cohort leaves alone. Its leverage is 1."""
        inverse = np.linalg.pinv(self.members)
        leverages = (self.members * inverse.T).sum(axis=1)
        for group in np.flatnonzero((leverages > 1 - _ZERO) & (np.abs(inverse[0]) > _ZERO)):
            yield self.remainder(inverse[:, group])


def least_remainder(new: Mask, earlier: Sequence[Mask]) -> Remainder | None:
    """The least remainder that was found of a combination with `new`. None if `new` is empty.

    Each mask says which rows of one table are in a cohort. It tries `earlier[0]` with every two
    others, and all of them at once.
    """
    if not new.any():
        return None
    if len(earlier) > MAX_COMPARED:
        raise ValueError(f"at most {MAX_COMPARED} cohorts can be compared")
    by_row = new.astype(np.int64)
    for place, mask in enumerate(earlier):
        by_row |= mask.astype(np.int64) << (place + 1)
    bits, sizes = np.unique(by_row, return_counts=True)
    places = range(len(earlier))
    subsets = [(), *combinations(places, 1), *((0, *two) for two in combinations(places[1:], 2))]
    found = []
    for others in (*subsets, tuple(places)):
        groups = _Groups.of(bits, sizes, others)
        found += [groups.cancelling_the_largest(), *groups.single_groups()]
    return min(found, key=lambda remainder: (remainder.rows, len(remainder.others)))
