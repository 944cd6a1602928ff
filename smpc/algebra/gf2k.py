"""Arrays over a small binary field, for secret bits.

Shamir sharing needs one field element for each party and one for the secret, so three parties
can share a bit in GF(4) and fifteen in GF(16). A share then costs 2 to 4 bits, not 128.

Arrays are bit-sliced: axis 0 holds the coefficients of the field element, and each byte of the
last axis packs eight independent elements.
"""

import math
from collections.abc import Sequence
from functools import cache, reduce

import numpy as np
from numpy.typing import NDArray

from smpc.algebra import kernels
from smpc.errors import MalformedError
from smpc.randomness import Stream

Planes = NDArray[np.uint8]

_IRREDUCIBLE = {2: 0b111, 3: 0b1011, 4: 0b10011, 5: 0b100101, 6: 0b1000011}


class BitField:
    """GF(2^degree). Scalars are integers whose bits are the coefficients."""

    def __init__(self, degree: int) -> None:
        self.degree = degree
        size = 1 << degree
        self._times = [[self._product(a, b) for b in range(size)] for a in range(size)]
        basis = [1 << i for i in range(degree)]
        self._scalings = np.array([[row[b] for b in basis] for row in self._times], np.uint8)
        self._basis_products = self._scalings[basis]
        self.lagrange = cache(self._lagrange)
        lowest = self._scalings[self._scalings] & 1  # of weight * x^i * x^j
        self._duals = (lowest << np.arange(degree)).sum(axis=-1).astype(np.uint8)

    def _product(self, a: int, b: int) -> int:
        result = 0
        for i in range(self.degree):
            if b >> i & 1:
                result ^= a
            a <<= 1
            if a >> self.degree:
                a ^= _IRREDUCIBLE[self.degree]
        return result

    def _lagrange(self, points: tuple[int, ...], at: int = 0, /) -> tuple[int, ...]:
        def weight(point: int) -> int:
            ratios = (
                self._times[at ^ other][self.inverse(point ^ other)]
                for other in points
                if other != point
            )
            return reduce(lambda a, b: self._times[a][b], ratios, 1)

        return tuple(map(weight, points))

    def power(self, base: int, exponent: int, /) -> int:
        return reduce(lambda a, b: self._times[a][b], [base] * exponent, 1)

    def inverse(self, scalar: int) -> int:
        return self._times[scalar].index(1)

    def add(self, a: Planes, b: Planes) -> Planes:
        return a ^ b

    subtract = add

    def _flat(self, a: Planes) -> Planes:
        return np.ascontiguousarray(a).reshape(self.degree, -1)

    def embed(self, packed: Planes) -> Planes:
        """Packed bits as the field elements 0 and 1."""
        return self.times_bits(1, packed)

    def times_bits(self, scalar: int, packed: Planes) -> Planes:
        """Packed bits as the field elements 0 and `scalar`."""
        out = np.zeros((self.degree, *packed.shape), np.uint8)
        for plane in range(self.degree):
            if scalar >> plane & 1:
                out[plane] = packed
        return out

    def dual(self, weight: int, b: Planes) -> Planes:
        """Planes whose ANDs with those of any a add up to the lowest plane of weight * a * b."""
        out = np.zeros(b.shape, np.uint8)
        kernels.add_planes(self._flat(out), self._flat(b), self._duals[weight])
        return out

    def combine(self, coefficients: Sequence[int], arrays: Sequence[Planes]) -> Planes:
        out = np.zeros(arrays[0].shape, np.uint8)
        flat = self._flat(out)
        for coefficient, array in zip(coefficients, arrays, strict=True):
            if array.shape != out.shape:
                raise ValueError("arrays differ in shape")
            kernels.add_planes(flat, self._flat(array), self._scalings[coefficient])
        return out

    def multiply(self, a: Planes, b: Planes) -> Planes:
        if a.shape != b.shape:
            a, b = np.broadcast_arrays(a, b)
        out = np.zeros(a.shape, np.uint8)
        kernels.multiply_planes(self._flat(out), self._flat(a), self._flat(b), self._basis_products)
        return out

    def random(self, stream: Stream, shape: tuple[int, ...]) -> Planes:
        return stream.octets(shape)

    def encode(self, a: Planes) -> bytes:
        return a.tobytes()

    def decode(self, data: bytes, shape: tuple[int, ...]) -> Planes:
        if len(data) != math.prod(shape):
            raise MalformedError("the shares have the wrong length")
        return np.frombuffer(data, np.uint8).reshape(shape)


@cache
def for_parties(count: int) -> BitField:
    """The smallest binary field with a non-zero point for each party."""
    return BitField(count.bit_length())
