"""Secret bits as terms: one plain bit at each member of the quorum, whose XOR is the secret.

A sum of products of shared bits has such terms with no message, and they take less arithmetic than
its shares at degree 2t would.

Range: any bits. Rounds: one degree reduction. Opens: what `multiplication` opens.
"""

from collections.abc import Sequence
from itertools import accumulate

import numpy as np
from numpy.typing import NDArray

from smpc.protocols.multiplication import reduce_degree_raw
from smpc.protocols.replicated_and import reshare_terms
from smpc.session import Session
from smpc.shares import SharedBits

Terms = NDArray[np.uint8]
"""Packed as shared bits are. They are as secret as a share, and are zeros outside the quorum."""


def _weight(session: Session) -> int:
    quorum = session.quorum
    return session.weights(quorum, binary=True)[session.me] if session.me in quorum else 0


def product_terms(
    session: Session,
    a: SharedBits,
    b: SharedBits,
    pairs: tuple[NDArray[np.intp], ...] | None = None,
) -> Terms:
    """Return this party's terms of the XOR of a AND b over the first axis.

    Shapes broadcast, unless `pairs` has the places along the second axis of a and of b.
    """
    left, right = a.planes, session.bits.dual(_weight(session), b.planes)
    if pairs:
        left, right = left.take(pairs[0], axis=2), right.take(pairs[1], axis=2)
    products = left & right
    terms: Terms = np.bitwise_xor.reduce(products.reshape(-1, *products.shape[2:]))
    return terms


async def share_terms(session: Session, arrays: Sequence[Terms]) -> list[SharedBits]:
    """Return fresh shares at degree t of each array's bits, with one degree reduction for all."""
    flat, bits = np.concatenate([terms.reshape(-1) for terms in arrays]), session.bits
    if len(session.points) == 3:
        planes = await reshare_terms(session, flat)
    else:
        share = bits.times_bits(bits.inverse(_weight(session) or 1), flat)
        planes = await reduce_degree_raw(session, share, binary=True)
    ends = accumulate(terms.size for terms in arrays)
    return [
        SharedBits(planes[:, end - terms.size : end]).reshape(*terms.shape)
        for terms, end in zip(arrays, ends, strict=True)
    ]
