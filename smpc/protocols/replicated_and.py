"""Degree reduction of shared bits among three parties, at one bit a gate in place of two.

As in Araki et al. (2016), each party blinds its term of the secret bit and sends it to the next.
A term that two parties know is a sharing of its own: the line through it that is zero at the third
party's point.

Range: a product of two shared bits, among exactly three parties. Rounds: 1. Opens: nothing.
"""

import numpy as np

from smpc.algebra.gf2k import Planes
from smpc.channel import MessageKind
from smpc.session import Session


async def reshare_bits(session: Session, share: Planes) -> Planes:
    """Return this party's share at degree 1 of the bits that `share` holds at degree 2."""
    weight = session.weights(session.quorum, binary=True)[session.me]
    return await reshare_terms(session, session.bits.combine([weight], [share])[0])


async def reshare_terms(session: Session, term: Planes) -> Planes:
    """Return this party's share at degree 1 of the XOR of the three parties' packed bits."""
    me, bits, points, shape = session.me, session.bits, session.bit_points, term.shape
    following, preceding = (me + 1) % 3, (me + 2) % 3
    own = term ^ session.to_peer[following].octets(shape)
    own ^= session.from_peer[preceding].octets(shape)
    session.channel.send(following, MessageKind.REDUCE, bits.encode(own))
    received = bits.decode(await session.channel.receive(preceding, MessageKind.REDUCE), shape)
    result = np.zeros((bits.degree, *shape), np.uint8)
    for known, outsider in ((own, preceding), (received, following)):
        height = bits.lagrange((0, points[outsider]), points[me])[0]
        for plane in range(bits.degree):
            if height >> plane & 1:
                result[plane] ^= known
    return result
