"""Estimates of the population's marginals and pairwise moments from noisy sums, with their
errors.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spn.dp.mechanism import Noisy
from spn.dp.statistics import Counts, Pairs
from spn.encoding import MISSING, Codes, Floats, column_starts, column_totals, value_columns

_CLIP = 0.9
"""The clipping bound, as a fraction of a typical row's length.

The fit allows for clipping, so the bound can be tight.
"""
_RARITY_POWER, _RARITY_FLOOR = 0.25, 0.01
"""Halfway between the scales that suit tables of counts and likelihoods."""
_LEAST_KNOWN = 0.02


@dataclass(frozen=True, repr=False)
class Marginals:
    sizes: tuple[int, ...]
    rows: float
    frequencies: Floats
    known: Floats
    """The part of each column's cells that is not empty."""
    deviation: float
    """The standard deviation of the noise in a frequency."""

    @classmethod
    def read(cls, statistic: Counts, measured: Sequence[Noisy]) -> "Marginals":
        precisions = np.array([each.deviation**-2 for each in measured])
        mean = np.average([each.values for each in measured], axis=0, weights=precisions)
        noise = statistic.length / float(np.sqrt(precisions.sum()))
        sizes, (rows, counts, empty) = tuple(statistic.sizes.tolist()), statistic.read(mean)
        rows = max(rows, noise, 1.0)
        # Most columns have no empty cell, and for them the count is noise alone.
        known = np.maximum(1 - np.where(empty > 2.5 * noise, empty, 0) / rows, _LEAST_KNOWN)
        lacking = np.repeat(known * rows, sizes) - column_totals(counts, sizes)
        counts += lacking / np.repeat(sizes, sizes)
        positive = np.maximum((counts + np.sqrt(counts**2 + noise**2 / 2)) / 2, 0.01)
        return cls(sizes, rows, positive / column_totals(positive, sizes), known, noise / rows)

    @cached_property
    def _features(self) -> tuple[Floats, Floats]:
        """Uncorrelated features of mean zero for each column, and their variances."""
        values, width = sum(self.sizes), sum(self.sizes) - len(self.sizes)
        features, variances = np.zeros((values, width)), np.zeros(width)
        for column, (start, size) in enumerate(
            zip(column_starts(self.sizes), self.sizes, strict=True)
        ):
            own, first = self.frequencies[start : start + size], start - column
            scaled = (np.eye(size) - own) / (own + _RARITY_FLOOR) ** _RARITY_POWER
            spread, directions = np.linalg.eigh(scaled.T * own @ scaled)
            features[start : start + size, first : first + size - 1] = scaled @ directions[:, 1:]
            variances[first : first + size - 1] = spread[1:]
        return features, np.maximum(variances, 1e-12)

    @property
    def variances(self) -> Floats:
        return self._features[1]

    @property
    def feature_known(self) -> Floats:
        return self.known[value_columns([size - 1 for size in self.sizes])]

    def pairs(self) -> Pairs:
        by_column = np.bincount(value_columns([s - 1 for s in self.sizes]), self.variances)
        typical = np.sqrt((by_column.sum() ** 2 - (by_column**2).sum()) / 2)
        return Pairs(np.array(self.sizes), self._features[0], float(_CLIP * typical))

    def with_empty_cells(self, codes: Codes, rng: np.random.Generator) -> Codes:
        """Return `codes` with cells emptied at random, at each column's measured rate."""
        return np.where(rng.random(codes.shape) < self.known, codes, np.int16(MISSING))


@dataclass(frozen=True, repr=False)
class Moments:
    statistic: Pairs
    products: Floats
    """Features by features: the mean of the clipped products, had no cell been empty."""
    deviations: Floats
    """The standard deviation of the noise in each product."""

    @classmethod
    def read(cls, statistic: Pairs, margins: Marginals, measured: Noisy) -> "Moments":
        rows = margins.rows * np.outer(margins.feature_known, margins.feature_known)
        noise = measured.deviation * statistic.clip
        return cls(statistic, statistic.read(measured.values) / rows, noise / rows)

    @property
    def cross_column_mask(self) -> Floats:
        """1 for features of different columns."""
        return np.asarray(self.statistic.measured | self.statistic.measured.T, float)


def correlation_noise(margins: Marginals, statistic: Pairs, deviation: float) -> float:
    """How uncertain a typical correlation is, if the pairs are measured with that noise."""
    return deviation * statistic.clip / (margins.rows * float(margins.variances.mean()))
