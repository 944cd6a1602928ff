"""Opens pooled counts: rounded on shares, unless the job is exact."""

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
    """A count that is withheld comes out as 0."""
    shown = await at_least(session, counts, WITHHELD_UP_TO + 1, ROW_BITS)
    coarse = await mul(
        session, await nearest_multiple(session, counts, ROUNDED_TO, ROW_BITS), shown
    )
    return field.to_integers(await open_result(session, coarse, "rounded counts")).astype(np.int64)


async def open_counts(session: Session, counts: Shared, *, exact: bool) -> NDArray[np.int64]:
    if not exact:
        return await open_rounded(session, counts)
    return field.to_integers(await open_result(session, counts, "exact counts")).astype(np.int64)
