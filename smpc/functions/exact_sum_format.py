"""The bit widths of `exact_sum_exp`, which its client needs too.

They follow from public figures.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from smpc.algebra import shamir
from smpc.algebra.mersenne_ring import Ring, ring_of
from smpc.limits import MAX_PARTIES, SLACK_BITS

MANTISSA_BITS = 36
_CARRY_BITS = MAX_PARTIES.bit_length()
_PRECISION_BITS = 30


@dataclass(frozen=True)
class WideFormat:
    """For a sum of `terms` values of e^x, with lowest <= x <= 1."""

    terms: int
    lowest: int
    threshold: int

    @property
    def lift(self) -> int:
        """What is added to every term's integer exponent, so that none is negative."""
        return math.ceil(-self.lowest / math.log(2)) + self.threshold + 2

    @property
    def fraction_bits(self) -> int:
        return self.lift + (self.threshold + 1) * MANTISSA_BITS

    @property
    def mask_bits(self) -> int:
        return self.fraction_bits + self.terms.bit_length() + 2 + SLACK_BITS

    @property
    def scale_bits(self) -> int:
        """Scaled by this, even the smallest sum is far larger than a mask."""
        smallest = self.fraction_bits - self.lift
        return self.mask_bits + _CARRY_BITS + _PRECISION_BITS - smallest

    @property
    def sums(self) -> Ring:
        return ring_of(self.mask_bits + _CARRY_BITS)

    @property
    def answers(self) -> Ring:
        return ring_of(self.mask_bits + self.scale_bits)

    def logarithms(self, shares: Sequence[bytes], count: int) -> NDArray[np.float64]:
        """Reconstruct `count` sums from every party's shares, in party order, and return their
        logs.
        """
        ring = self.answers
        by_point = {point: ring.decode(data, (count,)) for point, data in enumerate(shares, 1)}
        sums = shamir.reconstruct(by_point, self.threshold, ring)
        scale = (self.fraction_bits + self.scale_bits) * math.log(2)
        return np.array([math.log(int(each) or 1) - scale for each in sums])
