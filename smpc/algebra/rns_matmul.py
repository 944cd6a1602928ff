"""Large matrix products in the field, by BLAS.

An inner product of elements is an integer under 2^263. It is worked out modulo twelve primes of
23 bits, whose sums of products float64 holds exactly, and put together by the Chinese remainder
theorem. That is twelve fused multiplications in wide registers, for four of 64 bits one at a time.
"""

import math

import gmpy2
import numpy as np
from numba import types
from numpy.typing import NDArray

from smpc.algebra.kernels import IN, OUT, Limbs, P, accumulate, array, fold, kernel, plus, times

Reals = NDArray[np.float64]

LONGEST = 500
"""Residues lie within 2^22 of zero, so this many products add up to less than 2^53."""
_COUNT, _PIECES, _PIECE_BITS, _BLOCK = 12, 5, 26, 96
_PRIMES = [n for n in range(2**23 - 1, 2**23 - 400, -2) if gmpy2.is_prime(n)][:_COUNT]
_PRODUCT = math.prod(_PRIMES)
_MODULI = np.array(_PRIMES, np.float64)


def _places(factors: list[int]) -> Reals:
    """For each prime, what a unit of each piece of an element is worth, times its factor."""
    pairs = zip(_PRIMES, factors, strict=True)
    return np.array([[(f << _PIECE_BITS * i) % q for i in range(_PIECES)] for q, f in pairs], float)


_PLAIN, _SCALED = _places([1] * _COUNT), _places([pow(_PRODUCT // q, -1, q) for q in _PRIMES])
_WEIGHTS = np.array(
    [divmod(n % P, 2**64) for n in (*(_PRODUCT // q for q in _PRIMES), -_PRODUCT)], np.uint64
)
_LINE, _TABLE = (array(types.float64, axes, readonly=True) for axes in (1, 2))


@kernel(array(types.float64, 2, readonly=False), IN, _TABLE, _LINE)
def _reduce(out: Reals, a: Limbs, places: Reals, moduli: Reals) -> None:
    mask, size = np.uint64(2**_PIECE_BITS - 1), out.shape[1]
    pieces = np.empty((_PIECES, size))
    for i in range(size):
        low, high = a[2 * i], a[2 * i + 1]
        pieces[0, i] = np.int64(low & mask)
        pieces[1, i] = np.int64(low >> np.uint64(26) & mask)
        pieces[2, i] = np.int64((low >> np.uint64(52) | high << np.uint64(12)) & mask)
        pieces[3, i] = np.int64(high >> np.uint64(14) & mask)
        pieces[4, i] = np.int64(high >> np.uint64(40))
    p0, p1, p2, p3, p4 = pieces[0], pieces[1], pieces[2], pieces[3], pieces[4]
    for n in range(_COUNT):
        w0, w1, w2, w3, w4 = places[n]
        line, q, inverse = out[n], moduli[n], 1 / moduli[n]
        for i in range(size):
            x = p0[i] * w0 + p1[i] * w1 + p2[i] * w2 + p3[i] * w3 + p4[i] * w4
            line[i] = x - q * np.rint(x * inverse)


@kernel(OUT, array(types.float64, 2, readonly=False), array(types.uint64, 2, readonly=True), _LINE)
def _join(out: Limbs, sums: Reals, weights: Limbs, moduli: Reals) -> None:
    """Rebuild each integer from its residues by the Chinese remainder theorem, modulo p.

    The integer is far smaller than the primes' product. So the fractions residue / prime add up to
    almost a whole number, which is the multiple of that product to subtract.
    """
    zero, one, size = np.uint64(0), np.uint64(1), sums.shape[1]
    multiples = np.zeros(size)
    for n in range(_COUNT):
        line, q, inverse = sums[n], moduli[n], 1 / moduli[n]
        for i in range(size):
            line[i] += q * (1 - np.rint(line[i] * inverse))  # so that it is positive
            multiples[i] += line[i] * inverse
    for i in range(size):
        digit = np.uint64(np.int64(multiples[i] + 0.5))
        low = accumulate((zero, zero, zero, digit, weights[_COUNT, 1]))
        high = accumulate((zero, zero, zero, digit, weights[_COUNT, 0]))
        for n in range(_COUNT):
            digit = np.uint64(np.int64(sums[n, i]))
            low = accumulate((*low, digit, weights[n, 1]))
            high = accumulate((*high, digit, weights[n, 0]))
        out[2 * i], out[2 * i + 1] = plus((*fold(low), *times((*fold(high), zero, one))))


def _residues(a: Limbs, places: Reals, length: int) -> Reals:
    out = np.empty((_COUNT, a.size // 2))
    _reduce(out, a, places, _MODULI)
    return out.reshape(_COUNT, -1, length)


def inner_products(out: Limbs, a: Limbs, b: Limbs, length: int) -> None:
    """As in `kernels`, for rows of up to LONGEST elements. Blocks keep the work in the cache."""
    step, table = 2 * length * _BLOCK, out.reshape(a.size // (2 * length), -1)
    for top in range(0, len(table), 8 * _BLOCK):
        left = _residues(a[2 * length * top :][: 8 * step], _SCALED, length)
        for block, start in enumerate(range(0, b.size, step)):
            sums = left @ _residues(b[start : start + step], _PLAIN, length).transpose(0, 2, 1)
            part = np.empty(2 * sums[0].size, np.uint64)
            _join(part, sums.reshape(_COUNT, -1), _WEIGHTS, _MODULI)
            table[top : top + 8 * _BLOCK, 2 * _BLOCK * block :][:, : 2 * _BLOCK] = part.reshape(
                left.shape[1], -1
            )
