"""The widths of `float_sum_exp`. They follow from public figures.

Exponents are counted in bits here: a term x stands for 2^y, with y = x / ln 2.
"""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache

from smpc.limits import FIELD_BITS, FRACTION_BITS

MANTISSA_BITS = 24
"""Of the sum, below its leading bit."""
CORRECTION_BITS = 20
_PRECISION_BITS = 17
"""All dropped terms together are below 2^-17 of the sum, even if every rounding is at its worst."""
_FEWEST_FACTOR_BITS, _APART_BITS = 20, 23
_WORST_CROSS_TERMS = 1.2e-5
_WIDEST_CONVERSION = 60
_STEPS = [FIELD_BITS / 2**halvings for halvings in range(4, 9)]


@dataclass(frozen=True)
class Layout:
    """For a sum of `terms` values of e^x, with lowest <= x <= 1."""

    terms: int
    lowest: int
    threshold: int
    step: float
    """A term's level is y + offset in these units, to within `blur`. It divides 127."""

    @property
    def blur(self) -> float:
        """Each leader rounds by up to a half."""
        return (self.threshold + 1) / 2

    @property
    def count_bits(self) -> int:
        return (self.terms - 1).bit_length()

    @property
    def gap(self) -> int:
        """The cutoff is this many levels below the highest. Terms under it are dropped."""
        return math.ceil((_PRECISION_BITS + self.count_bits) / self.step) + self.threshold

    @property
    def _span(self) -> tuple[float, float]:
        """What y, its rounding and the cutoff can reach, below and above."""
        margin = (self.blur + 1) * self.step + 1
        return self.lowest / math.log(2) - self.gap * self.step - margin, 1 / math.log(2) + margin

    @property
    def laps(self) -> int:
        """The circle that the leaders' terms lie on is 127 * 2^laps bits round."""
        low, high = self._span
        return (math.ceil((high - low) / FIELD_BITS) - 1).bit_length()

    @property
    def circle(self) -> int:
        return FIELD_BITS << self.laps

    @property
    def period(self) -> Fraction:
        """The circle, in units of a fixed-point x."""
        return Fraction(self.circle * math.log(2)) * (1 << FRACTION_BITS)

    @property
    def offset(self) -> int:
        return round((self.circle - sum(self._span)) / 2)

    @property
    def level_bits(self) -> int:
        return round(math.log2(self.circle / self.step))

    @property
    def level_weights(self) -> list[int]:
        """What each bit of the cutoff is worth. They are whole, so that it scales by a shift."""
        return [math.ceil(self.step * 2**place) for place in range(self.level_bits)]

    @property
    def _excess(self) -> float:
        return sum(self.level_weights) - self.step * ((1 << self.level_bits) - 1)

    @property
    def lift(self) -> int:
        """What is added to every kept term's whole exponent, so that none is negative."""
        return math.ceil(self.blur * (self.step + 1) + self._excess + 0.01)

    @property
    def sum_range(self) -> tuple[int, int]:
        """Powers of two between which the sum lies, once the cutoff is taken off its exponent."""
        least = (self.gap - self.blur) * self.step - self._excess
        most = (self.gap + self.blur) * self.step
        return math.floor(least - 0.01), math.ceil(most + 0.01) + self.count_bits

    @property
    def room(self) -> int:
        """The bits that the field has left for the leaders' mantissas."""
        return FIELD_BITS - 1 - self.sum_range[1] - self.lift

    @property
    def sum_bits(self) -> int:
        """How many of the sum's bits are read. The lowest absorb the leaders' rounding."""
        low, high = self.sum_range
        return high - low + MANTISSA_BITS + self.threshold.bit_length()

    @property
    def is_direct(self) -> bool:
        """Whether there is room for a precise mantissa from every leader."""
        return self.room // (self.threshold + 1) >= _FEWEST_FACTOR_BITS

    @property
    def is_corrected(self) -> bool:
        """Whether short mantissas will do, times 1 plus the sum of their relative errors."""
        bits = (self.room - CORRECTION_BITS) / (self.threshold + 1)
        cross_terms = math.comb(self.threshold + 1, 2) * 4**-bits / 2
        return not self.is_direct and cross_terms <= _WORST_CROSS_TERMS

    @property
    def slots(self) -> int:
        """How many mantissas are multiplied in the field. The last may be a truncated product."""
        fits = self.is_direct or self.is_corrected
        return self.threshold + 1 if fits else self.room // _APART_BITS

    @property
    def factor_bits(self) -> float:
        """The fraction bits of each leader's mantissa."""
        if self.is_corrected:
            return (self.room - CORRECTION_BITS) / self.slots
        return min(FRACTION_BITS if self.is_direct else _APART_BITS + 1, self.room // self.slots)

    @property
    def fraction_bits(self) -> int:
        """Of the sum."""
        mantissas = self.room if self.is_corrected else self.slots * int(self.factor_bits)
        return self.lift + mantissas


@lru_cache(maxsize=256)
def layout_for(terms: int, lowest: int, threshold: int) -> Layout:
    """Return the layout with the cheapest mantissas, and among those the fewest levels."""
    layouts = [Layout(terms, lowest, threshold, step) for step in _STEPS]
    narrow = [layout for layout in layouts if layout.sum_bits <= _WIDEST_CONVERSION]
    direct, corrected = [x for x in narrow if x.is_direct], [x for x in narrow if x.is_corrected]
    return (direct or corrected or layouts[-1:])[0]
