"""Opens a sum with every holder's noise added on shares first."""

import numpy as np
from numpy.typing import NDArray

from smpc.algebra import field
from smpc.protocols.inputs import Inputs
from smpc.protocols.opening import open_result
from smpc.session import Session
from smpc.shares import Shared


async def open_noisy(
    session: Session, total: Shared, noise: NDArray[np.int64]
) -> NDArray[np.int64]:
    """`noise` is this holder's own. It must never have been dealt before, nor be dealt again."""
    total += await Inputs(session, [field.from_integers(noise)]).total(len(noise))
    return field.to_integers(await open_result(session, total, "noisy sum")).astype(np.int64)
