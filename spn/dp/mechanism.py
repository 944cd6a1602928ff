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
"""A bound, in integer units, on the floating-point error of the sums of two neighbouring tables."""

Integers = NDArray[np.int64]


def _gaussian(scale: float) -> Any:
    return make_gaussian(vector_domain(atom_domain(T="i64")), l2_distance(T="f64"), scale)


def epsilon_of(rho: float, delta: float) -> float:
    """Return the epsilon at `delta` of rho-zero-concentrated privacy (Bun and Steinke, 2016)."""
    measurement: Any = make_zCDP_to_approxDP(_gaussian(1 / math.sqrt(2 * rho)))
    return float(measurement.map(1.0).epsilon(delta))


@lru_cache(maxsize=16)
def rho_for(epsilon: float, delta: float) -> float:
    """Return the largest total rho that a job's measurements may cost under (epsilon, delta)."""
    bounds = (1e-15, max(10.0, 2.0 * epsilon))
    rho = binary_search(lambda rho: epsilon_of(rho, delta) <= epsilon, bounds)
    return float(rho) * (1 - 1e-9)  # so that its parts, in floats, add up to no more


@dataclass(frozen=True, repr=False)
class Noisy:
    """An opened sum, in the units of its statistic."""

    values: Floats
    deviation: float
    """The standard deviation of the noise in each value."""


@dataclass(frozen=True)
class Mechanism:
    """One measurement and its cost. The noise follows from the cost, and is set nowhere else."""

    rho: float
    holders: int
    threshold: int

    @staticmethod
    def sensitivity(size: int) -> float:
        """Return the L2 sensitivity of a sum of `size` entries, in integer units.

        One row moves a site's sum by at most a unit vector, and may change every entry's rounding.
        """
        return UNIT + math.sqrt(size) + _FLOAT_SLACK

    def _scale(self, size: int) -> float:
        """Return the scale of one holder's noise, in integer units."""
        return self.sensitivity(size) / math.sqrt(2 * self.rho * (self.holders - self.threshold))

    def deviation(self, size: int) -> float:
        """Return the standard deviation of all holders' noise together, in the statistic's
        units.
        """
        return self._scale(size) * math.sqrt(self.holders) / UNIT

    @staticmethod
    def part(statistic: Statistic, codes: Codes) -> Integers:
        """Return a site's contribution: the statistic's sum over its rows, rounded to integers."""
        return np.rint(statistic.total(codes) * UNIT).astype(np.int64)

    def noise(self, size: int) -> Integers:
        """Draw one holder's noise.

        Its randomness is the operating system's, and cannot be seeded.
        """
        return np.array(_gaussian(self._scale(size))([0] * size), np.int64)

    def read(self, opened: Integers) -> Noisy:
        return Noisy(opened / UNIT, self.deviation(len(opened)))
