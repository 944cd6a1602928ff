"""Finding a public index by secret comparisons.

This is a binary search that takes several bits at a step. Opens: the index, digit by digit, and so
nothing that the result does not imply.
"""

from collections.abc import Awaitable, Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from smpc.algebra import field
from smpc.protocols.opening import open_result
from smpc.session import Session
from smpc.shares import Shared
from spn.summaries.grids import BRANCHES

Integers = NDArray[Any]
"""Python integers, of any size."""


async def last_index(
    session: Session,
    holds: Callable[[Integers], Awaitable[Shared]],
    wanted: ArrayLike,
    steps: int,
    name: str,
) -> Integers:
    """For each search, the last index below BRANCHES ** steps at which `holds` gives 1, or else 0.

    `holds` takes each search's candidates along a last axis, and must give 1 up to some index and
    0 after it. A search that is not `wanted` costs the same messages, and opens only zeros.
    """
    mask = np.asarray(wanted, np.int64)
    found = np.zeros(mask.shape, object)
    for step in reversed(range(steps)):
        stride = BRANCHES**step
        candidates = found[..., None] + np.arange(1, BRANCHES).astype(object) * stride
        bits = (await holds(candidates)).reshape(-1, BRANCHES - 1)
        digits = bits.transpose().sum().scale(mask.reshape(-1))
        opened = field.to_integers(await open_result(session, digits, name))
        found = found + opened.reshape(mask.shape) * stride
    return found
