"""Checks that the parties' shares of whole arrays lie on polynomials of degree t.

This is a batch check by a random linear combination, one for each array. Its weights are drawn
after every party holds its shares, so inconsistent shares pass with probability 2^-125.

Range: any field elements. Rounds: 2. Opens: each combination plus a uniform polynomial.
"""

from collections.abc import Sequence

from smpc.algebra import field, shamir
from smpc.protocol_version import ProtocolVersion
from smpc.protocols.dealing import random_shared
from smpc.protocols.opening import all_shares
from smpc.session import Session
from smpc.shares import Shared


def random_combination(session: Session, x: Shared) -> Shared:
    """Return a public random linear combination of a matrix's cells, as an array of one value.

    From V2, a cell's weight is the product of one for its row and one for its column.
    """
    cells = x.elements
    if session.protocol >= ProtocolVersion.V2:
        cells = field.matmul(cells, field.random(session.public, (cells.shape[1], 1)))
    weights = field.random(session.public, (1, cells.size))
    return Shared(field.matmul(weights, cells.reshape(-1, 1))[0], degree_2t=x.degree_2t)


async def are_consistent(session: Session, matrices: Sequence[Shared]) -> list[bool]:
    """Return whether each matrix's shares are consistent. Every party takes part in the check."""
    masks = await random_shared(session, (len(matrices),))
    combinations = Shared.concatenate([random_combination(session, x) for x in matrices])
    shares = await all_shares(session, combinations + masks)
    return [
        shamir.are_consistent({p: s[i : i + 1] for p, s in shares.items()}, session.threshold)
        for i in range(len(matrices))
    ]
