"""Arrays of integers modulo 2^L - 1, for a prime L of hundreds or thousands.

As in the field, 2^L = 1. The modulus need not be prime: each of its factors is over 2L, so the
differences of the parties' points have inverses, and that is all that Shamir's sharing needs.
"""

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import cache, lru_cache
from typing import Any

import gmpy2
import numpy as np
from numpy.typing import NDArray

from smpc.errors import MalformedError
from smpc.randomness import Stream

Integers = NDArray[Any]


def _split(data: bytes, size: int, shape: tuple[int, ...]) -> Integers:
    read, starts = gmpy2.mpz.from_bytes, range(0, len(data), size)
    numbers = [read(data[start : start + size], "little") for start in starts]
    return np.fromiter(numbers, object, len(starts)).reshape(shape)


@lru_cache(maxsize=1024)
def _over_one_denominator(coefficients: tuple[int | Fraction, ...]) -> tuple[list[Any], int]:
    below = math.lcm(*(c.denominator for c in coefficients))
    return [gmpy2.mpz(int(c * below)) for c in coefficients], below


def uniform(stream: Stream, shape: tuple[int, ...], bits: int) -> Integers:
    size = -(-bits // 8)
    octets = stream.octets((math.prod(shape), size))
    octets[:, -1] >>= -bits % 8
    return _split(octets.tobytes(), size, shape)


class Ring:
    def __init__(self, bits: int) -> None:
        self.bits, self.modulus, self.element_bytes = bits, gmpy2.mpz(2) ** bits - 1, -(-bits // 8)
        self.lagrange = cache(self._lagrange)

    def _lagrange(self, points: tuple[int, ...], at: int = 0, /) -> tuple[Any, ...]:
        """As fractions, which are far shorter than the elements that they stand for."""
        return tuple(
            math.prod(Fraction(at - other, point - other) for other in points if other != point)
            for point in points
        )

    def power(self, base: int, exponent: int, /) -> int:
        return int(gmpy2.powmod(base, exponent, self.modulus))

    def add(self, a: Integers, b: Integers) -> Integers:
        return self.reduced(a + b)

    def subtract(self, a: Integers, b: Integers) -> Integers:
        return self.reduced(a - b)

    def reduced(self, a: Integers) -> Integers:
        return np.asarray(a % self.modulus, object)

    def combine(
        self, coefficients: Sequence[int | Fraction], arrays: Sequence[Integers]
    ) -> Integers:
        factors, below = _over_one_denominator(tuple(coefficients))
        total = arrays[0] if factors[0] == 1 else arrays[0] * factors[0]
        for factor, a in zip(factors[1:], arrays[1:], strict=True):
            total = total - a if factor == -1 else total + (a if factor == 1 else a * factor)
        if below > 1:  # add the multiple of the modulus that makes it divisible
            multiple = total % below * -gmpy2.invert(self.modulus, below) % below
            total = (total + multiple * self.modulus) // below
        return self.reduced(total)

    def random(self, stream: Stream, shape: tuple[int, ...]) -> Integers:
        return uniform(stream, shape, self.bits)

    def encode(self, a: Integers) -> bytes:
        return b"".join([x.to_bytes(self.element_bytes, "little") for x in a.flat])

    def decode(self, data: bytes, shape: tuple[int, ...]) -> Integers:
        if len(data) != self.element_bytes * math.prod(shape):
            raise MalformedError("the shares have the wrong length")
        return _split(data, self.element_bytes, shape)


@lru_cache(maxsize=64)
def ring_of(bits: int) -> Ring:
    """Return the smallest ring of at least this many bits whose L is one short of whole bytes."""
    bits |= 7
    while not gmpy2.is_prime(bits):
        bits += 8
    return Ring(bits)
