"""Solves A x = b on shares, for a symmetric, positive definite A, with no secret division.

From V3, a small A is scaled to a diagonal of about 1 and inverted (`matrix_inverse`), and the
solution is refined twice. That takes about 45 rounds, and work that is cubic in the size.

Otherwise A is scaled to a unit diagonal, and then by its Frobenius norm, which puts its eigenvalues
below 1. Polyak's heavy-ball iteration (1964) then needs public constants only. Directions whose
eigenvalue is under _LEAST_EIGENVALUE are left short, as a little more ridge would leave them. That
takes about 400 rounds.

Range: a diagonal from 1 to 2^32, up to 2,048 unknowns, and |x| < 64. Opens: masked values only.
"""

import asyncio
import math

import numpy as np

from smpc.functions.exp import exp
from smpc.functions.log import log
from smpc.functions.matrix_inverse import INVERSE_BITS, MATRIX_BITS, MOST_ROWS, inverse
from smpc.limits import FRACTION_BITS
from smpc.protocol_version import ProtocolVersion
from smpc.protocols.boolean_circuits import leading_one
from smpc.protocols.multiplication import mul
from smpc.protocols.share_conversion import from_bits, to_bits
from smpc.protocols.truncation import mul_fixed, truncate
from smpc.session import Session
from smpc.shares import Shared

SYSTEM_BITS = 16
"""Fraction bits of A and b."""
_STEPS = 300
_LEAST_EIGENVALUE = 3e-4
_ITERATE_BITS = 20
MOST_INVERTED = 200
"""With more unknowns, inverting costs more time than the iteration's rounds do."""
_LOWEST_PLACE, _HIGHEST_PLACE = -3, 34
_REFINEMENTS = 2


async def _inverse_root(session: Session, x: Shared, fraction_bits: int) -> Shared:
    halved = await truncate(session, await log(session, x, -1, 33, fraction_bits), 1)
    return await exp(session, -halved, -16)


async def _scales(session: Session, diagonal: Shared) -> Shared:
    """Factors whose squares take the diagonal to a trace that `inverse` allows."""
    bits = await to_bits(
        session, diagonal, SYSTEM_BITS + _LOWEST_PLACE, SYSTEM_BITS + _HIGHEST_PLACE
    )
    one_hot = await from_bits(session, await leading_one(session, bits), len(diagonal))
    above = 2.0 ** np.arange(_LOWEST_PLACE + 1, _HIGHEST_PLACE + 1)
    roots = np.sqrt(min(1, MOST_ROWS / len(diagonal)) / above)
    return one_hot.scale(np.rint(roots * 2**FRACTION_BITS).astype(np.int64)[:, None]).sum()


async def _solve_by_inverse(session: Session, a: Shared, b: Shared, wanted: Shared) -> Shared:
    scales = await mul(session, await _scales(session, a[np.diag_indices(len(a))]), wanted)
    both = await mul_fixed(session, Shared.concatenate([a, b[None]]), scales, SYSTEM_BITS)
    system = await mul_fixed(session, both[:-1], scales[:, None], 2 * FRACTION_BITS - MATRIX_BITS)
    # An unwanted row is empty, and gets a diagonal of its own so that its inverse stays small.
    system += (-wanted + 1).scale(np.eye(len(a), dtype=np.int64) << (MATRIX_BITS - 2))
    inverted = await inverse(session, system)
    x, residual = Shared.constant(0), both[-1]
    for step in range(1 + _REFINEMENTS):
        if step:
            wide = b.scale(1 << _ITERATE_BITS) - (a @ x[:, None])[:, 0]
            residual = await truncate(session, wide, _ITERATE_BITS)
            residual = await mul_fixed(session, residual, scales, SYSTEM_BITS)
        wide = (inverted @ residual[:, None])[:, 0]
        change = await truncate(session, wide, INVERSE_BITS + FRACTION_BITS - _ITERATE_BITS)
        x += await mul_fixed(session, change, scales)
    return await mul(session, x.scale(1 << (FRACTION_BITS - _ITERATE_BITS)), wanted)


async def solve(
    session: Session, a: Shared, b: Shared, wanted: Shared, steps: int = _STEPS
) -> Shared:
    """Return x in fixed point, given A and b with SYSTEM_BITS.

    Where `wanted` is 0, x is exactly 0. With fewer `steps` of the iteration, more directions are
    left short.
    """
    if session.protocol >= ProtocolVersion.V3 and len(a) <= MOST_INVERTED:
        return await _solve_by_inverse(session, a, b, wanted)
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
