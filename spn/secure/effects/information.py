"""The pooled information matrix A, scaled to a diagonal near 1. Opens: masked values only.

With S a diagonal matrix of secret powers of two, `matrix` is S A S / 2^22. So the precision of its
inverse does not depend on how rare a value or an event is.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from smpc.algebra import field
from smpc.functions.matrix_inverse import MATRIX_BITS
from smpc.functions.thresholds import is_below
from smpc.protocols.multiplication import mul
from smpc.protocols.truncation import truncate
from smpc.session import Session
from smpc.shares import Shared
from spn.effects.design import Integers
from spn.effects.progress import Progress
from spn.effects.sums import SUM_BITS

Totals = Mapping[str, Shared]
"""All sites' sums for one part, by name."""

HEADROOM_BITS = 22
"""No pooled sum reaches 2 to this power, as each of up to 512 sites gives under 2^12."""
SCALED_BITS = SUM_BITS + HEADROOM_BITS
"""The fraction bits of a sum once it is scaled by S, and divided by 2^22."""
EXPONENTS = np.arange(25)
"""Of the powers of two in S."""
_RIDGE = 2**8
"""In a sum's last place. It outweighs the sites' rounding, so no eigenvalue is negative."""


@dataclass(frozen=True, repr=False)
class ScaledInformation:
    matrix: Shared
    exponent_bits: Shared
    """For each exponent from 1 up, and each coefficient: whether S has that exponent or more."""
    scale_products: Shared
    """Each entry of S times each other."""

    def by_exponent(self, table: list[int]) -> Shared:
        """For each coefficient, the entry of a public table at its secret exponent."""
        return _look_up(self.exponent_bits, table)

    @property
    def scales(self) -> Shared:
        return self.by_exponent([1 << int(exponent) for exponent in EXPONENTS])


def _look_up(exponent_bits: Shared, table: list[int]) -> Shared:
    rises = np.diff(np.array(table, object))
    return exponent_bits.scale(rises[:, None]).sum() + table[0]


def combined(weights: Integers, x: Shared) -> Shared:
    """A public matrix times a shared one, which keeps its degree."""
    return Shared(field.matmul(field.from_integers(weights), x.require_degree_t()))


def padded(progress: Progress, matrix: Shared) -> Shared:
    """With 1 on the diagonal for each coefficient that is not fitted, whose sums are zero."""
    unfitted = (~progress.fitted).astype(np.int64) << SUM_BITS
    return matrix + Shared.constant(np.diag(unfitted + _RIDGE))


async def scaled_information(
    session: Session, progress: Progress, information: Shared
) -> ScaledInformation:
    """In about 12 rounds."""
    information = padded(progress, information)
    diagonal = information[np.diag_indices(len(information))]
    limits = Shared.constant(1 << (SCALED_BITS - 2 * EXPONENTS[1:, None]))
    bits = await is_below(session, diagonal, limits, SCALED_BITS + 1, 8)
    scales = _look_up(bits, [1 << int(exponent) for exponent in EXPONENTS])
    products = await mul(session, scales[:, None], scales)
    matrix = await truncate(session, information * products, SCALED_BITS - MATRIX_BITS)
    return ScaledInformation(matrix, bits, products)
