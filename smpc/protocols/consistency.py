"""Whether the parties' shares of whole arrays lie on polynomials of degree t.

One random combination stands for an array. Its weights are drawn after every party holds its
shares, so inconsistent ones pass with probability 2^-125.

Two rounds. Opens: each combination plus a uniform polynomial.
"""

from collections.abc import Sequence

from smpc.algebra import field, shamir
from smpc.protocol_version import ProtocolVersion
from smpc.protocols.dealing import random_shared
from smpc.protocols.opening import all_shares
from smpc.session import Session
from smpc.shares import Shared


def random_combination(session: Session, x: Shared) -> Shared:
    """Of a matrix, as an array of one value. From V2, each row and each column has a weight."""
    cells = x.elements
    if session.protocol >= ProtocolVersion.V2:
        cells = field.matmul(cells, field.random(session.public, (cells.shape[1], 1)))
    weights = field.random(session.public, (1, cells.size))
    return Shared(field.matmul(weights, cells.reshape(-1, 1))[0], degree_2t=x.degree_2t)


async def are_consistent(session: Session, matrices: Sequence[Shared]) -> list[bool]:
    """One verdict for each matrix, which all parties reach together."""
    masks = await random_shared(session, (len(matrices),))
    combinations = Shared.concatenate([random_combination(session, x) for x in matrices])
    shares = await all_shares(session, combinations + masks)
    return [
        shamir.are_consistent({p: s[i : i + 1] for p, s in shares.items()}, session.threshold)
        for i in range(len(matrices))
    ]
