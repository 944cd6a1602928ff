"""Opens rounded counts, with 0 for one that is withheld. It never opens an exact count."""

import numpy as np
from numpy.typing import NDArray

from smpc.algebra import field
from smpc.functions.rounding import nearest_multiple
from smpc.protocols.comparison import at_least
from smpc.protocols.multiplication import mul
from smpc.protocols.opening import open_result
from smpc.session import Session
from smpc.shares import Shared
from spn.disclosure.rounding import ROUNDED_TO, WITHHELD_UP_TO
from spn.limits import ROW_BITS


async def open_rounded(session: Session, counts: Shared) -> NDArray[np.int64]:
    shown = await at_least(session, counts, WITHHELD_UP_TO + 1, ROW_BITS)
    coarse = await mul(
        session, await nearest_multiple(session, counts, ROUNDED_TO, ROW_BITS), shown
    )
    return field.to_integers(await open_result(session, coarse, "rounded counts")).astype(np.int64)
