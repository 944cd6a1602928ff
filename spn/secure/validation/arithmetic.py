"""Small steps on shares that the parts of a validation have in common."""

import numpy as np

from smpc.protocols.comparison import at_least
from smpc.protocols.multiplication import mul
from smpc.session import Session
from smpc.shares import Shared


def running_sums(x: Shared) -> Shared:
    """Along the first axis, each entry included. It is local."""
    for level in range((len(x) - 1).bit_length()):
        reach = 1 << level
        x = Shared.concatenate([x[:reach], x[reach:] + x[:-reach]])
    return x


def zeros(*shape: int) -> Shared:
    return Shared.constant(np.zeros(shape, np.int64))


async def clip(session: Session, x: Shared, low: int, high: int, bits: int) -> Shared:
    """For integers that lie within 2^bits of both limits."""
    excess = Shared.stack([x - high, -x + low])
    beyond = await mul(session, await at_least(session, excess, 0, bits), excess)
    return x - beyond[0] + beyond[1]
