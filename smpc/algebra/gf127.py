"""Arrays modulo 127, one byte an element: the exponents of 2 in the prime field."""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.typing import NDArray

from smpc.errors import MalformedError
from smpc.randomness import Stream

Q = 127
Residues = NDArray[np.uint8]


def reduced(a: NDArray[np.integer]) -> Residues:
    return np.asarray(a - a // Q * Q, np.uint8)  # NumPy divides quicker than it takes %


@cache
def lagrange(points: tuple[int, ...], at: int = 0, /) -> tuple[int, ...]:
    return tuple(
        math.prod((at - other) * power(point - other, -1) for other in points if other != point) % Q
        for point in points
    )


def power(base: int, exponent: int, /) -> int:
    return pow(base, exponent, Q)


def combine(coefficients: Sequence[int], arrays: Sequence[Residues]) -> Residues:
    total = np.zeros(arrays[0].shape, np.uint32)
    for coefficient, array in zip(coefficients, arrays, strict=True):
        total += array * np.uint16(coefficient % Q)
    return reduced(total)


def add(a: Residues, b: Residues) -> Residues:
    return reduced(a + b)


def subtract(a: Residues, b: Residues) -> Residues:
    return reduced(a + (Q - b))


def multiply(a: Residues, b: Residues) -> Residues:
    return reduced(a.astype(np.uint16) * b)


def random(stream: Stream, shape: tuple[int, ...]) -> Residues:
    """Exactly uniform, by rejection. Both ends of a stream reject the same bytes."""
    drawn = stream.octets((math.prod(shape),)) >> np.uint8(1)
    rejected = np.flatnonzero(drawn == Q)
    if len(rejected):
        drawn[rejected] = random(stream, rejected.shape)
    return drawn.reshape(shape)


def encode(a: Residues) -> bytes:
    return a.tobytes()


def decode(data: bytes, shape: tuple[int, ...]) -> Residues:
    if len(data) != math.prod(shape):
        raise MalformedError("the shares have the wrong length")
    return np.frombuffer(data, np.uint8).reshape(shape)
