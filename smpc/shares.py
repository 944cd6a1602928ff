"""One party's shares of a secret array. All operations here are local."""

from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from smpc.algebra import field
from smpc.algebra.field import Elements, Shape
from smpc.algebra.gf2k import Planes
from smpc.limits import FRACTION_BITS


class _Opaque:
    """A share prints no value, and cannot steer a branch or slip into a NumPy call."""

    __array_ufunc__ = None

    def __repr__(self) -> str:
        return f"<{type(self).__name__}>"

    def __bool__(self) -> NoReturn:
        raise TypeError("a share has no truth value; open it explicitly")

    def __eq__(self, other: object) -> NoReturn:
        raise TypeError("shares cannot be compared locally; use smpc.protocols.comparison")


class Shared(_Opaque):
    """Shares of integers modulo p.

    The polynomial has degree t, or 2t (`degree_2t`) after a local product. A sharing of degree 2t
    can be added to and scaled, and must be reduced or truncated before it is multiplied again.
    """

    def __init__(self, elements: Elements, *, degree_2t: bool = False) -> None:
        self.elements = elements
        self.degree_2t = degree_2t

    @classmethod
    def constant(cls, integers: ArrayLike) -> "Shared":
        """Public integers, as the sharing in which every party holds the value itself."""
        return cls(field.from_integers(integers))

    @classmethod
    def fixed(cls, reals: ArrayLike, fraction_bits: int = FRACTION_BITS) -> "Shared":
        """Public real numbers in fixed point."""
        return cls(field.from_floats(reals, fraction_bits))

    @classmethod
    def concatenate(cls, parts: Sequence["Shared"]) -> "Shared":
        elements = np.concatenate([part.elements for part in parts])
        return cls(elements, degree_2t=any(part.degree_2t for part in parts))

    @classmethod
    def stack(cls, parts: Sequence["Shared"]) -> "Shared":
        return cls.concatenate([part[None] for part in parts])

    @property
    def shape(self) -> Shape:
        return self.elements.shape

    def __len__(self) -> int:
        return len(self.elements)

    def _with(self, elements: Elements) -> "Shared":
        return Shared(np.asarray(elements), degree_2t=self.degree_2t)

    def __getitem__(self, index: Any) -> "Shared":
        return self._with(self.elements[index])

    def reshape(self, *shape: int) -> "Shared":
        return self._with(self.elements.reshape(shape))

    def transpose(self, *axes: int) -> "Shared":
        return self._with(self.elements.transpose(*axes))

    def sum(self) -> "Shared":
        """Add up over the first axis."""
        return self._with(field.total(self.elements))

    def __add__(self, other: "Shared | int") -> "Shared":
        other = Shared.constant(other) if isinstance(other, int) else other
        elements = field.add(self.elements, other.elements)
        return Shared(elements, degree_2t=self.degree_2t or other.degree_2t)

    def __sub__(self, other: "Shared | int") -> "Shared":
        other = Shared.constant(other) if isinstance(other, int) else other
        elements = field.subtract(self.elements, other.elements)
        return Shared(elements, degree_2t=self.degree_2t or other.degree_2t)

    def __neg__(self) -> "Shared":
        return self.scale(-1)

    def scale(self, factor: ArrayLike) -> "Shared":
        """Multiply by public integers."""
        if isinstance(factor, int):
            return self._with(field.combine([factor], [self.elements]))
        return self._with(field.multiply(self.elements, field.from_integers(factor)))

    def halve(self) -> "Shared":
        """Divide by 2 in the field. The result is meaningful only if the secret is even."""
        return self.scale((field.P + 1) // 2)

    def require_degree_t(self) -> Elements:
        """Return the elements. Raises ValueError if the sharing has degree 2t."""
        if self.degree_2t:
            raise ValueError("reduce the degree of a product before using it here")
        return self.elements

    def __mul__(self, other: "Shared") -> "Shared":
        return Shared(
            field.multiply(self.require_degree_t(), other.require_degree_t()), degree_2t=True
        )

    def __matmul__(self, other: "Shared") -> "Shared":
        return Shared(
            field.matmul(self.require_degree_t(), other.require_degree_t()), degree_2t=True
        )


class SharedBits(_Opaque):
    """Shares of bits in a binary field, at degree t. The last axis packs eight bits to a byte.

    A number is a SharedBits whose first axis runs from its lowest bit to its highest.
    """

    def __init__(self, planes: Planes) -> None:
        self.planes = planes

    @classmethod
    def concatenate(cls, parts: Sequence["SharedBits"], axis: int = 0) -> "SharedBits":
        return cls(np.concatenate([part.planes for part in parts], axis=axis + 1))

    @classmethod
    def stack(cls, parts: Sequence["SharedBits"], axis: int = 0) -> "SharedBits":
        return cls(np.stack([part.planes for part in parts], axis=axis + 1))

    @property
    def shape(self) -> Shape:
        return self.planes.shape[1:]

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> "SharedBits":
        indices = index if isinstance(index, tuple) else (index,)
        return SharedBits(self.planes[(slice(None), *indices)])

    def replace(self, index: Any, values: "SharedBits") -> "SharedBits":
        """A copy with `values` at `index` of the first axis."""
        planes = self.planes.copy()
        planes[:, index] = values.planes
        return SharedBits(planes)

    def reshape(self, *shape: int) -> "SharedBits":
        return SharedBits(self.planes.reshape(len(self.planes), *shape))

    def swap_axes(self) -> "SharedBits":
        """The first two axes in each other's place."""
        return SharedBits(self.planes.swapaxes(1, 2))

    def spread(self, length: int, packed_bytes: int) -> "SharedBits":
        """The last axis unpacked to `length`, with each bit repeated along a new last axis."""
        bits = np.unpackbits(self.planes, axis=-1, count=length)[..., None] * np.uint8(0xFF)
        return SharedBits(np.broadcast_to(bits, (*bits.shape[:-1], packed_bytes)))

    def zeros_like(self) -> "SharedBits":
        return SharedBits(np.zeros_like(self.planes))

    def parity(self, axis: int = 0) -> "SharedBits":
        return SharedBits(np.bitwise_xor.reduce(self.planes, axis=axis + 1))

    def __xor__(self, other: "SharedBits") -> "SharedBits":
        return SharedBits(self.planes ^ other.planes)

    def __invert__(self) -> "SharedBits":
        planes = self.planes.copy()
        planes[0] ^= 0xFF
        return SharedBits(planes)
