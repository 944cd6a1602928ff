"""Opens the sum of the sites' arrays, with every holder's noise added on shares first."""

import numpy as np
from numpy.typing import NDArray

from smpc import field
from smpc.inputs import Inputs
from smpc.opening import open_value
from smpc.session import Session


async def open_noisy(
    session: Session, inputs: Inputs, noise: NDArray[np.int64]
) -> NDArray[np.int64]:
    total = await inputs.total(len(noise))
    total += await Inputs(session, [field.from_integers(noise)]).total(len(noise))
    return field.to_integers(await open_value(session, total)).astype(np.int64)
