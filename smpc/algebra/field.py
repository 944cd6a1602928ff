"""Arrays over the prime field of p = 2^127 - 1.

An element is an opaque 16-byte NumPy item, so indexing, stacking and reshaping work as usual,
and accidental NumPy arithmetic fails. The same 16 bytes, little-endian, are the wire format.

The kernels take half a second to load, so they load on first use. A client with a few rows
never needs them.
"""

import math
import sys
from collections.abc import Sequence
from functools import cache
from typing import Any

import gmpy2
import numpy as np
from numpy.typing import ArrayLike, NDArray

from smpc.errors import MalformedError
from smpc.randomness import Stream

P = 2**127 - 1
ELEMENT = np.dtype("V16")
Elements = NDArray[np.void]
Shape = tuple[int, ...]

_LOW = 2**64 - 1
_HIGH = 2**63 - 1
_QUICKER_THAN_LOADING, _QUICKER_BY_BLAS = 4096, 24


def _limbs(a: Elements) -> NDArray[np.uint64]:
    return np.ascontiguousarray(a).reshape(-1).view(np.uint64)


def _from_limbs(low: ArrayLike, high: ArrayLike, shape: Shape) -> Elements:
    out = np.empty(shape, ELEMENT)
    limbs = _limbs(out)
    limbs[0::2], limbs[1::2] = low, high
    return out


def zeros(shape: Shape) -> Elements:
    return np.zeros(shape, ELEMENT)


def from_integers(values: ArrayLike) -> Elements:
    """Signed integers of any size, modulo p."""
    array = np.asarray(values, dtype=object if isinstance(values, int) else None)
    if isinstance(values, list | tuple) and array.dtype in (np.uint64, np.float64):
        # NumPy makes these of Python integers that need exactly 64 bits.
        exact = np.asarray(values, dtype=object)
        if all(isinstance(value, int) for value in exact.flat):
            array = exact
    if array.dtype == object:
        data = b"".join((int(v) % P).to_bytes(16, "little") for v in array.flat)
        return np.frombuffer(data, ELEMENT).reshape(array.shape)
    if array.dtype == np.bool_:
        return _from_limbs(array.reshape(-1), 0, array.shape)
    flat = array.astype(np.int64, casting="safe").reshape(-1)
    sign = flat >> 63  # p + v for a negative v is 2^127 + (v - 1)
    return _from_limbs((flat + sign).view(np.uint64), (sign & _HIGH).view(np.uint64), array.shape)


def to_integers(a: Elements) -> NDArray[Any]:
    """Python integers between -p/2 and p/2."""
    limbs = _limbs(a).astype(object)
    values = limbs[0::2] + (limbs[1::2] << 64)
    return np.asarray(np.where(values > P // 2, values - P, values)).reshape(a.shape)


def from_floats(values: ArrayLike, fraction_bits: int) -> Elements:
    """Fixed point, rounded to nearest."""
    scaled = np.rint(np.asarray(values, np.float64) * 2.0**fraction_bits)
    if not np.all(np.abs(scaled) < 2.0**63):
        raise ValueError("a value is not finite, or is too large for fixed point")
    return from_integers(scaled.astype(np.int64))


def to_floats(a: Elements, fraction_bits: int) -> NDArray[np.float64]:
    limbs = _limbs(a)
    negative = limbs[1::2] >> 62
    low, high = limbs[0::2] ^ (negative * _LOW), limbs[1::2] ^ (negative * _HIGH)
    magnitude = (high * 2.0**64 + low) * 2.0**-fraction_bits
    return np.asarray(np.where(negative, -magnitude, magnitude), np.float64).reshape(a.shape)


def powers_of_two(exponents: NDArray[np.int64]) -> Elements:
    """2^e for any integers e, which repeats every 127."""
    e = (exponents.reshape(-1) % 127).astype(np.uint64)
    bit, upper = np.uint64(1) << (e & 63), e >> 6
    return _from_limbs(bit * (1 - upper), bit * upper, exponents.shape)


def shifted_left(words: NDArray[np.int64], places: NDArray[np.uint8]) -> Elements:
    """word * 2^place, for words that are not negative, and places below 127."""
    from smpc.algebra import kernels

    if words.shape != places.shape:
        raise ValueError("arrays differ in shape")
    out = np.empty(words.shape, ELEMENT)
    kernels.shift_left(_limbs(out), words.ravel().view(np.uint64), places.ravel())
    return out


def from_words(words: NDArray[np.int64], factor: int) -> Elements:
    """Signed words, each times a factor from 0 to p - 1."""
    from smpc.algebra import kernels

    out = np.empty(words.shape, ELEMENT)
    kernels.scale_words(_limbs(out), words.ravel().view(np.uint64), factor & _LOW, factor >> 64)
    return out


def one_hot_defects(rows: Elements, sizes: Sequence[int], weights: Elements) -> Elements:
    """For each row: the weighted sum of b^2 - b, over its elements and then its groups' sums."""
    from smpc.algebra import kernels

    if rows.shape[1] != sum(sizes) or weights.size != sum(sizes) + len(sizes):
        raise ValueError("the sizes do not fit the rows and the weights")
    out = np.empty(len(rows), ELEMENT)
    kernels.one_hot_defects(_limbs(out), _limbs(rows), np.array(sizes, np.uint64), _limbs(weights))
    return out


def _elementwise(kernel: str, a: Elements, b: Elements) -> Elements:
    from smpc.algebra import kernels

    if a.shape != b.shape:
        a, b = np.broadcast_arrays(a, b)
    out = np.empty(a.shape, ELEMENT)
    getattr(kernels, kernel)(_limbs(out), _limbs(a), _limbs(b))
    return out


def add(a: Elements, b: Elements) -> Elements:
    return _elementwise("add", a, b)


def subtract(a: Elements, b: Elements) -> Elements:
    return _elementwise("subtract", a, b)


def multiply(a: Elements, b: Elements) -> Elements:
    return _elementwise("multiply", a, b)


def combine(coefficients: Sequence[int], arrays: Sequence[Elements]) -> Elements:
    """The sum of coefficient * array, for arrays of one shape."""
    shape, terms = arrays[0].shape, zip(coefficients, arrays, strict=True)
    if any(array.shape != shape for array in arrays):
        raise ValueError("arrays differ in shape")
    if arrays[0].size <= _QUICKER_THAN_LOADING and "smpc.algebra.kernels" not in sys.modules:
        return from_integers(sum(c * to_integers(a.reshape(-1)) for c, a in terms)).reshape(shape)
    from smpc.algebra import kernels

    out = np.empty(shape, ELEMENT)
    limbs = _limbs(out)
    if len(arrays) == 2 and sum(coefficients) % P == 1:  # a point on a line, as in most dealing
        slope = coefficients[1] % P
        kernels.between(limbs, _limbs(arrays[0]), _limbs(arrays[1]), slope & _LOW, slope >> 64)
        return out
    for place, (coefficient, array) in enumerate(terms):
        residue = coefficient % P
        if place and residue in (1, P - 1):
            (kernels.add if residue == 1 else kernels.subtract)(limbs, limbs, _limbs(array))
        else:
            kernel = kernels.add_multiple if place else kernels.scale
            kernel(limbs, _limbs(array), residue & _LOW, residue >> 64)
    return out


def total(a: Elements) -> Elements:
    """The sum over the first axis."""
    from smpc.algebra import kernels

    out = zeros(a.shape[1:])
    if out.size:
        kernels.add_rows(_limbs(out), _limbs(a))
    return out


def matmul(a: Elements, b: Elements) -> Elements:
    """The product of two matrices. It is quickest when `b` is a transposed view."""
    from smpc.algebra import kernels, rns_matmul

    if a.shape[1] != b.shape[0]:
        raise ValueError("inner dimensions differ")
    out, length = zeros((a.shape[0], b.shape[1])), a.shape[1]
    if min(*out.shape, length) >= _QUICKER_BY_BLAS:
        # The fewest slices of about equal length, none longer than LONGEST.
        slices = -(-length // rns_matmul.LONGEST)
        step = -(-length // slices)
        for start in range(0, length, step):
            left, right = a[:, start : start + step], b[start : start + step].T
            part = np.empty_like(out)
            rns_matmul.inner_products(_limbs(part), _limbs(left), _limbs(right), left.shape[1])
            out = add(out, part) if start else part
    elif length:
        kernels.inner_products(_limbs(out), _limbs(a), _limbs(b.T), length)
    return out


def shift_right(a: Elements, bits: int) -> Elements:
    """floor(a / 2^bits) of the residue in [0, p), for 0 < bits < 127."""
    limbs = _limbs(a)
    low, high = limbs[0::2], limbs[1::2]
    if bits >= 64:
        return _from_limbs(high >> (bits - 64), 0, a.shape)
    return _from_limbs((low >> bits) | (high << (64 - bits)), high >> bits, a.shape)


def leading_word(a: Elements) -> NDArray[np.uint64]:
    """The top 64 of the 127 bits: a / p as a fraction of 2^64."""
    limbs = _limbs(a)
    return np.asarray((limbs[1::2] << 1) | (limbs[0::2] >> 63), np.uint64).reshape(a.shape)


def random(stream: Stream, shape: Shape, bits: int = 127) -> Elements:
    """Uniform below 2^bits, for bits >= 64. At 127 that is the field, but for a 2^-127 chance."""
    limbs = stream.octets((16 * math.prod(shape),)).view(np.uint64)
    limbs[1::2] &= (1 << (bits - 64)) - 1
    return limbs.view(ELEMENT).reshape(shape)


def encode(a: Elements) -> bytes:
    return a.tobytes()


def decode(data: bytes, shape: Shape) -> Elements:
    """The inverse of `encode`, for bytes that came from elsewhere."""
    if len(data) != 16 * math.prod(shape):
        raise MalformedError("the shares have the wrong length")
    limbs = np.frombuffer(data, np.uint64)
    low, high = limbs[0::2], limbs[1::2]
    suspect = high.max(initial=0) >= _HIGH
    if suspect and np.any((high > _HIGH) | ((high == _HIGH) & (low == _LOW))):
        raise MalformedError("a share lies outside the field")
    return limbs.view(ELEMENT).reshape(shape)


def power(base: int, exponent: int) -> int:
    return int(gmpy2.powmod(base, exponent, P))


@cache
def lagrange(points: tuple[int, ...], at: int = 0) -> tuple[int, ...]:
    """Weights that take a polynomial's values at `points` to its value at `at`."""
    return tuple(
        int(
            gmpy2.divm(
                math.prod(at - other for other in points if other != point) % P,
                math.prod(point - other for other in points if other != point) % P,
                P,
            )
        )
        for point in points
    )
