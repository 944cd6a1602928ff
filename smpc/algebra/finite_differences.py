"""A polynomial's values at the next whole points, by its differences.

That takes only additions, which NumPy can do, so a client need not load the compiled kernels and
their 130 MB.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from smpc.algebra.field import ELEMENT, Elements

_Limbs = tuple[NDArray[np.uint64], NDArray[np.uint64]]
_LOW, _HIGH = np.uint64(2**64 - 1), np.uint64(2**63 - 1)
_AT_ONCE = 8192


def _add(a: _Limbs, b: _Limbs) -> _Limbs:
    """Add modulo p. Values run from 0 to p, and p is a second form of zero."""
    low = a[0] + b[0]
    carry = low < a[0]
    high = a[1] + b[1] + carry
    overflow = high >> np.uint64(63)  # bit 127, which is worth 1 modulo p
    low += overflow
    carry = low < overflow
    return low, (high & _HIGH) + carry


def _next_values(known: list[_Limbs]) -> Iterator[_Limbs]:
    last = []
    while known:
        last.append(known[-1])
        known = [_add(b, (~a[0], a[1] ^ _HIGH)) for a, b in pairwise(known)]
    while True:
        for order in reversed(range(len(last) - 1)):
            last[order] = _add(last[order], last[order + 1])
        yield last[0]


def extrapolate(values: Sequence[Elements], count: int) -> list[Elements]:
    """Given a polynomial of degree t at the points 0 to t, give its values at the next `count`."""
    given = [np.ascontiguousarray(each).reshape(-1, 1).view(np.uint64) for each in values]
    results = [np.empty_like(given[0]) for _ in range(count)]
    for start in range(0, len(given[0]), _AT_ONCE):
        part = slice(start, start + _AT_ONCE)
        steps = _next_values([(limbs[part, 0], limbs[part, 1]) for limbs in given])
        for result, (low, high) in zip(results, steps, strict=False):
            below_p = (low != _LOW) | (high != _HIGH)
            result[part, 0], result[part, 1] = low * below_p, high * below_p
    return [result.view(ELEMENT).reshape(values[0].shape) for result in results]
