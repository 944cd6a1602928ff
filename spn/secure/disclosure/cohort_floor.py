"""Whether a cohort is large enough over all sites together.

Each site shares how many of its rows count, and the fewest that it requires of the whole cohort.

Opens: one bit, which is whether the total reaches the largest of those floors. Nothing shows how
many rows any one site has, or whether it has any.
"""

from collections.abc import Iterator

from smpc.algebra import field
from smpc.algebra.field import Elements
from smpc.protocols.comparison import at_least, max_exact
from smpc.protocols.inputs import Inputs
from smpc.protocols.opening import open_result
from smpc.session import Session
from spn.limits import ROW_BITS


def give(rows: int, floor: int) -> Iterator[Elements]:
    yield field.from_integers([rows, min(floor, 2**ROW_BITS - 1)])


async def reaches_floor(session: Session, inputs: Inputs) -> bool:
    given = await inputs.each(2)
    floor = await max_exact(session, given[:, 1:], ROW_BITS)
    enough = await at_least(session, given[:, :1].sum(), floor[0], ROW_BITS)
    return any(field.to_integers(await open_result(session, enough, "cohort floor")))
