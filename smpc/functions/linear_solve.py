"""Solves A x = b on shares, for a symmetric, positive definite A, with no secret division.

A is scaled to a unit diagonal, and then by its Frobenius norm, which puts its eigenvalues below 1.
Polyak's heavy-ball iteration (1964) then needs public constants only. Directions whose eigenvalue
is under _LEAST_EIGENVALUE are left short, as a little more ridge would leave them.

Range: a diagonal from 1 to 2^32, up to 2,048 unknowns, and |x| < 64.
Rounds: about 400. Opens: masked values only.
"""

import asyncio
import math

import numpy as np

from smpc.functions.exp import exp
from smpc.functions.log import log
from smpc.limits import FRACTION_BITS
from smpc.protocols.multiplication import mul
from smpc.protocols.truncation import mul_fixed, truncate
from smpc.session import Session
from smpc.shares import Shared

SYSTEM_BITS = 16
"""Fraction bits of A and b."""
_STEPS = 300
_LEAST_EIGENVALUE = 3e-4
_ITERATE_BITS = 20


async def _inverse_root(session: Session, x: Shared, fraction_bits: int) -> Shared:
    halved = await truncate(session, await log(session, x, -1, 33, fraction_bits), 1)
    return await exp(session, -halved, -16)


async def solve(
    session: Session, a: Shared, b: Shared, wanted: Shared, steps: int = _STEPS
) -> Shared:
    """Return x in fixed point, given A and b with SYSTEM_BITS.

    Where `wanted` is 0, x is exactly 0. With fewer `steps`, more directions are left short.
    """
    root = math.sqrt(_LEAST_EIGENVALUE) * (_STEPS / steps)
    stride, inertia = 4 / (1 + root) ** 2, ((1 - root) / (1 + root)) ** 2
    diagonal = a[np.diag_indices(len(a))]
    scales = await mul(session, await _inverse_root(session, diagonal, SYSTEM_BITS), wanted)
    system = await mul_fixed(
        session, await mul_fixed(session, a, scales, SYSTEM_BITS), scales[:, None]
    )
    squares = await truncate(session, (system * system).sum(), FRACTION_BITS)
    inverse_norm = await _inverse_root(
        session, squares.sum()[None] + Shared.fixed(1), FRACTION_BITS
    )
    step_size = await mul_fixed(session, inverse_norm, Shared.fixed([stride]))
    system = await mul_fixed(session, system, step_size)
    target = await truncate(session, b * scales, SYSTEM_BITS + FRACTION_BITS - _ITERATE_BITS)
    scaled_target = (target * step_size)[:, None]

    x = before = Shared.constant(np.zeros((len(a), 1), np.int64))
    for _ in range(steps):
        momentum = (x - before).scale(round(inertia * 2**FRACTION_BITS))
        change = momentum + scaled_target - await asyncio.to_thread(system.__matmul__, x)
        x, before = x + await truncate(session, change, FRACTION_BITS), x
    solution = await mul_fixed(session, x[:, 0], scales, _ITERATE_BITS)
    return await mul(session, solution, wanted)
