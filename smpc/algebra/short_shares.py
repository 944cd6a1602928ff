"""Shamir's sharing of bits over the integers, whose shares take 8 bytes in place of 16.

A polynomial of degree t that is whole at the points 0 to t is whole at every whole point. Its value
at 0 is 120 times the bit, and those at 1 to t are random below 2^58. Dividing a share by 120 modulo
p gives an ordinary one.

For any t of the points 1 to 5, take the polynomial that is 120 at 0 and vanishes at those points.
It is whole, and at most 120 in size at 1 and 2. Adding it flips the bit, keeps those t shares, and
moves each random value by at most 120. So they tell a 0 from a 1 with an advantage below 2^-50.

Range: up to five holders, and so a t of 1 or 2.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from smpc.algebra import field
from smpc.algebra.field import Elements, Shape
from smpc.errors import MalformedError
from smpc.randomness import Stream

Words = NDArray[np.int64]
MOST_HOLDERS = 5
SCALE, RANDOM_BITS = 120, 58


def expand(key: bytes, shape: Shape) -> Words:
    words = Stream(key).octets((8 * math.prod(shape),)).view(np.int64)
    words &= (1 << RANDOM_BITS) - 1
    return words.reshape(shape)


def share(bits: NDArray[np.bool_], holders: int, keys: Sequence[bytes]) -> dict[int, bytes | Words]:
    """Share `bits` at the points 1 to `holders`. The first t shares are the t fresh `keys`."""
    if not 2 * len(keys) < holders <= MOST_HOLDERS:
        raise ValueError(f"short shares are for 2t + 1 to {MOST_HOLDERS} holders")
    last = [bits * np.int64(SCALE), *(expand(key, bits.shape) for key in keys)]
    shares: dict[int, bytes | Words] = dict(enumerate(keys, 1))
    for point in range(len(keys) + 1, holders + 1):
        # The differences of order t + 1 are zero. That leaves 2b - a, or 3c - 3b + a.
        following = 2 * last[1] - last[0] if len(keys) == 1 else 3 * (last[2] - last[1]) + last[0]
        shares[point], last = following, [*last[1:], following]
    return shares


def decode(data: bytes, shape: Shape) -> Words:
    if len(data) != 8 * math.prod(shape):
        raise MalformedError("the shares have the wrong length")
    return np.frombuffer(data, np.int64).reshape(shape)


def widen(words: Words) -> Elements:
    """Return the ordinary shares that short ones stand for."""
    return field.from_words(words, field.power(SCALE, -1))
