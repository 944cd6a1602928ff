"""Inverses of a symmetric, positive semi-definite matrix C, in few rounds and with no division.

Range: up to MOST_ROWS rows with a diagonal of at most about 1, or more with no larger trace, and
MATRIX_BITS fraction bits. So B = C / 128 has no eigenvalue over 1. Opens: truncations only.
"""

import numpy as np

from smpc.protocols.multiplication import local_matmul
from smpc.protocols.truncation import truncate
from smpc.session import Session
from smpc.shares import Shared

MOST_ROWS = 100
MATRIX_BITS = 29
INVERSE_BITS = 14
LARGEST_INVERSE = 2**16
"""`inverse` is accurate while no eigenvalue of its result is larger."""
FACTOR_BITS = 26
FACTOR_SQUARE_BITS = 2 * FACTOR_BITS + 7
"""The fraction bits at which W W' is the inverse of C, for the W of `inverse_cholesky`."""
FACTOR_RIDGE = 2.0**-22

_B_BITS = MATRIX_BITS + 7
_STRETCHED_STEPS, _PLAIN_STEPS, _FACTOR_STEPS = 12, 5, 29


async def inverse(session: Session, c: Shared) -> Shared:
    """The inverse of C with INVERSE_BITS, in 17 rounds. Entries stay under 2^20, whatever C is.

    This is the Newton-Schulz iteration X <- X M, with M = a (2 - a B X). It carries B X along, so
    that a step is one product. A stretch of a = 7/4 multiplies small eigenvalues of B X by 3.5, and
    steps with a = 1 then take all of them to 1. X gives up a fraction bit as it gains a bit.
    """
    identity = Shared.fixed(np.eye(len(c)), _B_BITS)
    product, x = c, identity
    for step in range(_STRETCHED_STEPS + _PLAIN_STEPS):
        quarters, growth_bits = (7, 2) if step < _STRETCHED_STEPS else (4, 1)
        m = identity.scale(8 * quarters) - product.scale(quarters**2)  # 4 more fraction bits
        both = await local_matmul(Shared.concatenate([product.scale(1 << growth_bits), x]), m)
        both = await truncate(session, both, _B_BITS + 4 + growth_bits)
        product, x = both[: len(c)], both[len(c) :]
    return x


async def inverse_cholesky(session: Session, c: Shared) -> Shared:
    """The upper triangular W with W' B W = 1, after FACTOR_RIDGE is added to C's diagonal.

    Each step multiplies W by 1 + U, where U + U' = 1 - W' B W and U is upper triangular. That is
    Newton's method for the factor. A column of W depends only on the columns of C up to its own.
    The result has FACTOR_BITS. Rounds: 58.
    """
    size = len(c)
    identity = Shared.fixed(np.eye(size), _B_BITS)
    twice_upper = 2 * np.triu(np.ones((size, size), np.int64), 1) + np.eye(size, dtype=np.int64)
    product = c + Shared.fixed(FACTOR_RIDGE * np.eye(size), MATRIX_BITS)
    w = Shared.fixed(np.eye(size), FACTOR_BITS)
    for _ in range(_FACTOR_STEPS):
        m = identity.scale(2) + (identity - product).scale(twice_upper)  # 1 more fraction bit
        both = await truncate(session, Shared.concatenate([product, w]) @ m, _B_BITS + 1)
        product = await truncate(session, m.transpose() @ both[:size], _B_BITS + 1)
        w = both[size:]
    return w
