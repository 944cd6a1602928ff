"""Shamir's secret sharing (1979), with no communication.

A secret is the value at 0 of a random polynomial of degree t, and a share is its value at a
party's point. Any t shares are uniformly random, and any t + 1 give the secret.
"""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from smpc.algebra import field
from smpc.algebra.field import Elements, Shape
from smpc.algebra.finite_differences import extrapolate
from smpc.errors import MalformedError
from smpc.randomness import Stream, fresh_key

Array = NDArray[Any]


class Field(Protocol):
    """What sharing needs of a field: the `field` module, a `BitField` or a `Ring`."""

    def lagrange(self, points: tuple[int, ...], at: int = 0, /) -> tuple[int, ...]: ...
    def power(self, base: int, exponent: int, /) -> int: ...
    def add(self, a: Array, b: Array) -> Array: ...
    def subtract(self, a: Array, b: Array) -> Array: ...
    def combine(self, coefficients: Sequence[int], arrays: Sequence[Array]) -> Array: ...
    def random(self, stream: Stream, shape: Shape) -> Array: ...
    def encode(self, a: Array) -> bytes: ...
    def decode(self, data: bytes, shape: Shape) -> Array: ...


def interpolate(domain: Field, values: Mapping[int, Array], at: int) -> Array:
    """The value at `at` of the lowest polynomial through `values`, which are keyed by point."""
    return domain.combine(domain.lagrange(tuple(values), at), list(values.values()))


def share_compactly(
    secret: Elements, points: Sequence[int], keys: Sequence[bytes]
) -> dict[int, bytes | Elements]:
    """Share `secret`. The first t shares are the t fresh `keys`, which `expand` makes arrays of."""
    values, rest = [secret, *(expand(key, secret.shape) for key in keys)], points[len(keys) :]
    if list(points) == list(range(1, len(points) + 1)):
        others = extrapolate(values, len(rest))
    else:
        fixed = dict(zip((0, *points), values, strict=False))
        others = [interpolate(field, fixed, point) for point in rest]
    return dict(zip(points, [*keys, *others], strict=True))


def expand(key: bytes, shape: Shape) -> Elements:
    return field.random(Stream(key), shape)


def share(secret: Elements, points: Sequence[int], threshold: int) -> dict[int, Elements]:
    keys = [fresh_key() for _ in range(threshold)]
    return {
        point: expand(part, secret.shape) if isinstance(part, bytes) else part
        for point, part in share_compactly(secret, points, keys).items()
    }


def reconstruct(shares: Mapping[int, Array], threshold: int, domain: Field = field) -> Array:
    """The secret. Every share beyond the t + 1 needed must lie on the same polynomial."""
    points = list(shares)
    if len(points) <= threshold:
        raise ValueError(f"{threshold + 1} shares are needed, and {len(points)} were given")
    basis = {point: shares[point] for point in points[: threshold + 1]}
    for point in points[threshold + 1 :]:
        if not np.array_equal(interpolate(domain, basis, point), shares[point]):
            raise MalformedError("the shares are inconsistent")
    return interpolate(domain, basis, 0)


def are_consistent(shares: Mapping[int, Array], threshold: int) -> bool:
    """Whether the shares, which are keyed by point, lie on one polynomial of degree t."""
    try:
        reconstruct(shares, threshold)
    except MalformedError:
        return False
    return True


def only_wrong_share(shares: Mapping[int, Array], threshold: int) -> int | None:
    """Return the point of the one share without which the others are consistent, or None.

    It takes at least t + 3 shares to tell.
    """
    if len(shares) < threshold + 3:
        return None
    for point in shares:
        if are_consistent({p: share for p, share in shares.items() if p != point}, threshold):
            return point
    return None
