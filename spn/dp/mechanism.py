"""The discrete Gaussian mechanism, with its noise split among the holders. OpenDP samples it.

Each site rounds the sum of its rows' vectors to integers. Each of H holders adds noise of variance
sigma^2 / (H - t), so that of the H - t who do not collude is enough by itself. A sum of discrete
Gaussians this wide is one itself, to far less than any delta (Kairouz, Liu and Steinke, 2021).
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from opendp.combinators import make_zCDP_to_approxDP
from opendp.domains import atom_domain, vector_domain
from opendp.measurements import make_gaussian
from opendp.metrics import l2_distance
from opendp.mod import binary_search, enable_features

from spn.dp.statistics import Statistic
from spn.encoding import Codes, Floats

enable_features("contrib")

UNIT = 2**20
"""The integer that stands for 1, which is the longest that a row's vector can be."""
_FLOAT_SLACK = 64
"""Units. It bounds what floating point can lose in summing two neighbouring tables."""

Integers = NDArray[np.int64]


def _gaussian(scale: float) -> Any:
    return make_gaussian(vector_domain(atom_domain(T="i64")), l2_distance(T="f64"), scale)


def epsilon_of(rho: float, delta: float) -> float:
    """What zero-concentrated privacy of `rho` (Bun and Steinke, 2016) comes to."""
    measurement: Any = make_zCDP_to_approxDP(_gaussian(1 / math.sqrt(2 * rho)))
    return float(measurement.map(1.0).epsilon(delta))


@lru_cache(maxsize=16)
def rho_for(epsilon: float, delta: float) -> float:
    """The most that all of a job's measurements may cost together."""
    bounds = (1e-15, max(10.0, 2.0 * epsilon))
    rho = binary_search(lambda rho: epsilon_of(rho, delta) <= epsilon, bounds)
    return float(rho) * (1 - 1e-9)  # so that its parts, in floats, add up to no more


@dataclass(frozen=True, repr=False)
class Noisy:
    """An opened sum, in the units of its statistic."""

    values: Floats
    deviation: float
    """Of the noise in each value."""


@dataclass(frozen=True)
class Mechanism:
    """One measurement and its cost. The noise follows from the cost, and is set nowhere else."""

    rho: float
    holders: int
    threshold: int

    @staticmethod
    def sensitivity(size: int) -> float:
        """One row moves a site's sum by a unit vector, and may tip the rounding of every entry."""
        return UNIT + math.sqrt(size) + _FLOAT_SLACK

    def _scale(self, size: int) -> float:
        """Of one holder's noise."""
        return self.sensitivity(size) / math.sqrt(2 * self.rho * (self.holders - self.threshold))

    def deviation(self, size: int) -> float:
        """Of all holders' noise together."""
        return self._scale(size) * math.sqrt(self.holders) / UNIT

    @staticmethod
    def part(statistic: Statistic, codes: Codes) -> Integers:
        """What a site adds."""
        return np.rint(statistic.total(codes) * UNIT).astype(np.int64)

    def noise(self, size: int) -> Integers:
        """What a holder adds. It comes from the operating system, and cannot be seeded."""
        return np.array(_gaussian(self._scale(size))([0] * size), np.int64)

    def read(self, opened: Integers) -> Noisy:
        return Noisy(opened / UNIT, self.deviation(len(opened)))
