"""Means and standard deviations in whole numbers, and the step to which they are rounded.

A number is encoded as so many units from a public centre. The unit is a small power of ten. If
some patient's number then lies out of reach, the next window has a unit 100 times as large. So no
number is ever clipped.

One patient moves a count by a fifth of the step to which counts are rounded. In the same way, the
step of a mean of n patients is at least 5 / n standard deviations, and 5 / n of the narrowest bin.
"""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from spn.disclosure.rounding import ROUNDED_TO
from spn.encoding import Floats
from spn.summaries.grids import BRANCHES, round_steps
from spn.summaries.plan import Estimate, Scale

WINDOWS = BRANCHES - 1
"""A cell whose numbers fit none of them has no mean."""
_WINDOW_DIGITS = 2
_FINEST_STEP = 100
"""In units."""
_MOST_STEPS_PER_SD = 200
LARGEST_SD = 2**33
"""In units, for a table that is not exact."""


@dataclass(frozen=True)
class Encoding:
    scale: Scale
    centre: float
    window: int
    exact: bool

    @cached_property
    def unit(self) -> Fraction:
        digits = 9 if self.exact else 5
        exponent = math.floor(math.log10(self.scale.narrowest_bin) + 1e-9) - digits
        return Fraction(10) ** (exponent + _WINDOW_DIGITS * self.window)

    @cached_property
    def origin(self) -> int:
        """The centre, in units."""
        return round(Fraction(self.centre) / self.unit)

    def _offsets(self, numbers: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.rint((numbers - float(self.origin * self.unit)) / float(self.unit))

    def reaches(self, numbers: Floats) -> bool:
        """Rounding multiplies the sums on shares, so it leaves room for fewer bits."""
        return bool(np.all(abs(self._offsets(numbers)) < 2 ** (48 if self.exact else 32)))

    def encode(self, numbers: Floats) -> NDArray[np.int64]:
        """For numbers that it `reaches`."""
        return self._offsets(numbers).astype(np.int64)

    def steps(self, patients: int) -> list[int]:
        """The steps that a mean may be rounded to, in units. `patients` is the opened count."""
        finest = ROUNDED_TO * self.scale.narrowest_bin / _fewest(patients) / float(self.unit)
        return [int(step) for step in islice(round_steps(max(finest, _FINEST_STEP)), BRANCHES)]

    def rounded(self, multiple: int, step: int) -> Estimate:
        """A figure that was rounded to this multiple of the step. Encoding adds up to a unit."""
        value, reach = multiple * step * self.unit, (step // 2 + 1) * self.unit
        return Estimate(float(value), float(value - reach), float(value + reach))

    def unrounded(self, value: float) -> Estimate:
        return Estimate(value, value - float(self.unit), value + float(self.unit))


def centre_of(scale: Scale, median: Estimate | None) -> float:
    return median.value if median else scale.edges[len(scale.edges) // 2]


def _fewest(patients: int) -> int:
    """That a rounded count can stand for. A withheld one has no mean, so any number will do."""
    return max(patients - ROUNDED_TO // 2, 1)


def largest_sd(step: int, patients: int) -> int:
    """The standard deviation up to which `step` is coarse enough. Both are in units."""
    return min(step * _fewest(patients) // ROUNDED_TO, step * _MOST_STEPS_PER_SD, LARGEST_SD)


def rounded_sd(encoding: Encoding, multiple: int, step: int) -> Estimate:
    sd = encoding.rounded(multiple, step)
    return Estimate(sd.value, max(sd.low, 0), sd.high)


def exact_moments(
    encoding: Encoding, patients: int, total: int, squares: int
) -> tuple[Estimate, Estimate | None]:
    """The mean, and the standard deviation with n - 1, from the sums of the encoded numbers."""
    mean = encoding.unrounded(float((encoding.origin + Fraction(total, patients)) * encoding.unit))
    if patients < 2:
        return mean, None
    variance = Fraction(patients * squares - total**2, patients * (patients - 1))
    sd = encoding.unrounded(math.sqrt(variance) * float(encoding.unit))
    return mean, Estimate(sd.value, max(sd.low, 0), sd.high)
