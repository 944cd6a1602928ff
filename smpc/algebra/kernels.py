"""Compiled loops for the two fields.

An element modulo p = 2^127 - 1 is two uint64 limbs, low first, and always below p. The loops
take flat arrays of limbs, and release the GIL. Nothing here branches on a value.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.extending import intrinsic, register_jitable
from numpy.typing import NDArray

Limbs = NDArray[np.uint64]
Octets = NDArray[np.uint8]
_Function = TypeVar("_Function", bound=Callable[..., Any])

P = 2**127 - 1
_I64, _I128, _I192, _I256 = (ir.IntType(bits) for bits in (64, 128, 192, 256))
_U64 = types.uint64


def array(element: Any, axes: int, *, readonly: bool) -> Any:
    return types.Array(element, axes, "C", readonly=readonly)


IN, OUT = array(_U64, 1, readonly=True), array(_U64, 1, readonly=False)
_BITS_IN, _BITS_OUT = array(types.uint8, 2, readonly=True), array(types.uint8, 2, readonly=False)


def kernel(*arguments: Any) -> Callable[[_Function], _Function]:
    def compile_(function: _Function) -> _Function:
        try:
            compiled = njit(types.void(*arguments), cache=True, nogil=True)(function)
        except (RuntimeError, OSError):  # nowhere to cache it, as on a read-only file system
            compiled = njit(types.void(*arguments), nogil=True)(function)
        return cast("_Function", compiled)

    return compile_


def _helper(function: _Function) -> _Function:
    """A function that kernels may call."""
    return cast("_Function", register_jitable(function))


def _join(builder: Any, limbs: Any, wide: Any) -> Any:
    value = wide(0)
    for place, limb in enumerate(limbs):
        value = builder.or_(value, builder.shl(builder.zext(limb, wide), wide(64 * place)))
    return value


def _below_p(builder: Any, value: Any) -> Any:
    """Reduce a 128-bit value under 2p: adding 1 sets the top bit exactly when it is p or more."""
    overflow = builder.lshr(builder.add(value, _I128(1)), _I128(127))
    return builder.and_(builder.add(value, overflow), _I128(P))


def _wide_operation(inputs: int, outputs: int, emit: Callable[[Any, Any], Any]) -> Any:
    """An intrinsic from uint64 limbs to uint64 limbs, computed in LLVM's wide integers."""
    limbs_in, limbs_out = types.UniTuple(_U64, inputs), types.UniTuple(_U64, outputs)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value = emit(builder, [builder.extract_value(arguments[0], i) for i in range(inputs)])
        shifted = [builder.lshr(value, value.type(64 * place)) for place in range(outputs)]
        return context.make_tuple(builder, limbs_out, [builder.trunc(v, _I64) for v in shifted])

    return intrinsic(lambda typing_context, limbs: (limbs_out(limbs_in), generate))


def _emit_add(builder: Any, limbs: Any) -> Any:
    a, b = _join(builder, limbs[:2], _I128), _join(builder, limbs[2:], _I128)
    return _below_p(builder, builder.add(a, b))


def _emit_subtract(builder: Any, limbs: Any) -> Any:
    a, b = _join(builder, limbs[:2], _I128), _join(builder, limbs[2:], _I128)
    return _below_p(builder, builder.add(a, builder.sub(_I128(P), b)))


def _emit_multiply(builder: Any, limbs: Any) -> Any:
    product = builder.mul(_join(builder, limbs[:2], _I256), _join(builder, limbs[2:], _I256))
    low = builder.and_(builder.trunc(product, _I128), _I128(P))
    high = builder.trunc(builder.lshr(product, _I256(127)), _I128)
    return _below_p(builder, builder.add(low, high))


def _emit_accumulate(builder: Any, limbs: Any) -> Any:
    product = builder.mul(builder.zext(limbs[3], _I128), builder.zext(limbs[4], _I128))
    return builder.add(_join(builder, limbs[:3], _I192), builder.zext(product, _I192))


def _emit_fold(builder: Any, limbs: Any) -> Any:
    value = _join(builder, limbs, _I192)
    low = builder.and_(builder.trunc(value, _I128), _I128(P))
    high = builder.trunc(builder.lshr(value, _I192(127)), _I128)
    return _below_p(builder, builder.add(low, high))


plus = _wide_operation(4, 2, _emit_add)
_subtract = _wide_operation(4, 2, _emit_subtract)
times = _wide_operation(4, 2, _emit_multiply)
accumulate = _wide_operation(5, 3, _emit_accumulate)
fold = _wide_operation(3, 2, _emit_fold)


@_helper
def _no_products(zero: Any) -> Any:
    """A sum of products, unreduced: those of the low limbs, of low and high, and of the high."""
    return (zero, zero, zero), (zero, zero, zero), (zero, zero, zero)


@_helper
def _add_product(sums: Any, x0: Any, x1: Any, y0: Any, y1: Any) -> Any:
    low, middle, high = sums
    middle = accumulate((*accumulate((*middle, x0, y1)), x1, y0))
    return accumulate((*low, x0, y0)), middle, accumulate((*high, x1, y1))


@_helper
def _reduced(sums: Any) -> Any:
    """low + 2^64 middle + 2^128 high, and 2^128 is 2 in this field."""
    zero, (low, middle, high) = np.uint64(0), sums
    total = plus((*fold(low), *times((*fold(middle), zero, np.uint64(1)))))
    return plus((*total, *times((*fold(high), np.uint64(2), zero))))


@kernel(OUT, IN, IN)
def add(out: Limbs, a: Limbs, b: Limbs) -> None:
    for i in range(0, out.size, 2):
        out[i], out[i + 1] = plus((a[i], a[i + 1], b[i], b[i + 1]))


@kernel(OUT, IN, IN)
def subtract(out: Limbs, a: Limbs, b: Limbs) -> None:
    for i in range(0, out.size, 2):
        out[i], out[i + 1] = _subtract((a[i], a[i + 1], b[i], b[i + 1]))


@kernel(OUT, IN, IN)
def multiply(out: Limbs, a: Limbs, b: Limbs) -> None:
    for i in range(0, out.size, 2):
        out[i], out[i + 1] = times((a[i], a[i + 1], b[i], b[i + 1]))


@kernel(OUT, IN, _U64, _U64)
def add_multiple(out: Limbs, a: Limbs, low: int, high: int) -> None:
    """out += a * (low + 2^64 high)."""
    for i in range(0, out.size, 2):
        out[i], out[i + 1] = plus((out[i], out[i + 1], *times((a[i], a[i + 1], low, high))))


@kernel(OUT, IN, _U64, _U64)
def scale(out: Limbs, a: Limbs, low: int, high: int) -> None:
    """out = a * (low + 2^64 high)."""
    for i in range(0, out.size, 2):
        out[i], out[i + 1] = times((a[i], a[i + 1], low, high))


@kernel(OUT, IN, IN, _U64, _U64)
def between(out: Limbs, a: Limbs, b: Limbs, low: int, high: int) -> None:
    """out = a + (b - a) * (low + 2^64 high)."""
    for i in range(0, out.size, 2):
        step = _subtract((b[i], b[i + 1], a[i], a[i + 1]))
        out[i], out[i + 1] = plus((a[i], a[i + 1], *times((*step, low, high))))


@kernel(OUT, IN, array(types.uint8, 1, readonly=True))
def shift_left(out: Limbs, words: Limbs, places: Octets) -> None:
    """out = word * 2^place, for places below 127."""
    zero, one = np.uint64(0), np.uint64(1)
    for i in range(words.size):
        bit, upper = one << np.uint64(places[i] & 63), np.uint64(places[i] >> 6)
        out[2 * i], out[2 * i + 1] = times((words[i], zero, bit * (one - upper), bit * upper))


@kernel(OUT, IN, _U64, _U64)
def scale_words(out: Limbs, words: Limbs, low: int, high: int) -> None:
    """out = word * (low + 2^64 high), for words in two's complement."""
    zero = np.uint64(0)
    wrap = times((zero, np.uint64(1), low, high))
    for i in range(words.size):
        sign = zero - (words[i] >> np.uint64(63))
        product = times((words[i], zero, low, high))
        out[2 * i], out[2 * i + 1] = _subtract((*product, wrap[0] & sign, wrap[1] & sign))


@kernel(OUT, IN, IN, IN)
def one_hot_defects(out: Limbs, rows: Limbs, sizes: Limbs, weights: Limbs) -> None:
    """out[i] = weights . (b^2 - b), over row i's elements, then its sums in groups of `sizes`."""
    zero, one = np.uint64(0), np.uint64(1)
    step = weights.size - 2 * sizes.size
    for i in range(out.size // 2):
        row, k, sums = rows[i * step : (i + 1) * step], 0, _no_products(zero)
        for group in range(sizes.size):
            together = (zero, zero)
            for _ in range(sizes[group]):
                b = (row[k], row[k + 1])
                defect = times((*b, *_subtract((*b, one, zero))))
                sums = _add_product(sums, defect[0], defect[1], weights[k], weights[k + 1])
                together, k = plus((*together, *b)), k + 2
            defect, at = times((*together, *_subtract((*together, one, zero)))), step + 2 * group
            sums = _add_product(sums, defect[0], defect[1], weights[at], weights[at + 1])
        out[2 * i], out[2 * i + 1] = _reduced(sums)


@kernel(OUT, IN)
def add_rows(out: Limbs, rows: Limbs) -> None:
    """out += each consecutive slice of `rows` that is as long as out."""
    for start in range(0, rows.size, out.size):
        row = rows[start : start + out.size]
        for i in range(0, out.size, 2):
            out[i], out[i + 1] = plus((out[i], out[i + 1], row[i], row[i + 1]))


@kernel(OUT, IN, IN, types.intp)
def inner_products(out: Limbs, a: Limbs, b: Limbs, length: int) -> None:
    """out[i, j] = a[i] . b[j], for rows of `length` elements, reduced once for each output."""
    step = 2 * length
    rows_b = b.size // step
    for j in range(rows_b):
        y = b[j * step : (j + 1) * step]
        for i in range(a.size // step):
            x = a[i * step : (i + 1) * step]
            sums = _no_products(np.uint64(0))
            for k in range(length):
                sums = _add_product(sums, x[2 * k], x[2 * k + 1], y[2 * k], y[2 * k + 1])
            place = 2 * (i * rows_b + j)
            out[place], out[place + 1] = _reduced(sums)


@kernel(_BITS_OUT, _BITS_IN, array(types.uint8, 1, readonly=True))
def add_planes(out: Octets, a: Octets, targets: Octets) -> None:
    """A GF(2)-linear map on bit planes: plane i of `a` is added to each plane in targets[i]."""
    for i in range(a.shape[0]):
        for plane in range(out.shape[0]):
            if targets[i] >> plane & 1:
                x, z = a[i], out[plane]
                for k in range(z.size):
                    z[k] ^= x[k]


@kernel(_BITS_OUT, _BITS_IN, _BITS_IN, _BITS_IN)
def multiply_planes(out: Octets, a: Octets, b: Octets, targets: Octets) -> None:
    """The product of planes i and j is added to each plane in targets[i, j]."""
    for i in range(a.shape[0]):
        for j in range(b.shape[0]):
            for plane in range(out.shape[0]):
                if targets[i, j] >> plane & 1:
                    x, y, z = a[i], b[j], out[plane]
                    for k in range(z.size):
                        z[k] ^= x[k] & y[k]
