"""A matrix product whose results are wanted only as the leaders' angles, at a third of the cost.

An angle needs 42 bits, so an element has three lanes. Each leader packs its angles of three rows
of the left matrix, and deals them. After the product, a rotation brings any lane to the top, as
2^127 = 1. A lane's overflow is a whole number of circles, and adds a unit to the lane above it.

Range: the right matrix holds only 0 and 1. Rounds: 1, and 1 beforehand. Opens: nothing.
Error: unbiased, of about sqrt(n (t + 1) / 6) / 2^42 of the circle, for n ones in a column.
"""

from fractions import Fraction

import numpy as np

from smpc.algebra import field
from smpc.channel import MessageKind
from smpc.limits import FIELD_BITS
from smpc.protocols.dealing import Dealing
from smpc.protocols.multiplication import local_matmul, terms_to_leaders
from smpc.protocols.share_conversion import Angles, additive_shares_mod_period
from smpc.session import Session
from smpc.shares import Shared

LANES, LANE_BITS = 3, 42


class PackedMatrix:
    """The constructor sends this party's message without waiting, as a `Dealing` does.

    It has the kind REDUCE, so messages of the other kinds may be exchanged before `times`.
    """

    def __init__(self, session: Session, matrix: Shared, period: Fraction) -> None:
        self._session, self._rows = session, len(matrix)
        shape, own, leaders = (-(-len(matrix) // LANES), matrix.shape[1]), None, session.leaders
        if session.me in leaders:
            angles = np.zeros((LANES * shape[0], shape[1]), np.uint64)
            angles[: len(matrix)] = additive_shares_mod_period(session, matrix, period)
            spare = 64 - LANE_BITS
            signed = (angles + np.uint64(1 << (spare - 1))).view(np.int64) >> spare
            places = [1 << (FIELD_BITS - LANE_BITS * lane) for lane in range(1, LANES + 1)]
            own = field.combine(places, list(field.from_integers(signed).reshape(LANES, *shape)))
        shapes = [shape] * len(leaders)
        self._dealing = Dealing(session, leaders, own, shapes, kind=MessageKind.REDUCE)

    async def times(self, bits: Shared) -> Angles:
        """Return this party's angles of the product. Only the leaders' count."""
        session, quorum = self._session, self._session.quorum
        weight = session.weights(quorum)[session.me] if session.me in quorum else 0
        packed = await self._dealing.combined([weight] * len(session.leaders))
        product = await local_matmul(Shared(packed), bits)
        term = await terms_to_leaders(session, field, product.elements)
        if session.me not in session.leaders:
            return np.zeros((self._rows, bits.shape[1]), np.uint64)
        rotated = (field.combine([1 << LANE_BITS * lane], [term]) for lane in range(LANES))
        return np.concatenate([field.leading_word(each) for each in rotated])[: self._rows]
