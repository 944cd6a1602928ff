"""Opening: the only steps in which a value becomes known to the parties."""

import numpy as np

from smpc import field, shamir
from smpc.channel import Kind
from smpc.field import Elements
from smpc.session import Session
from smpc.shares import Shared

_DIRECT_UP_TO = 4096
"""Elements that are cheaper to send to everyone than to spend a second round on."""


async def open_value(session: Session, x: Shared, plus: Elements | None = None) -> Elements:
    """Open x, at degree t or 2t, plus any private arrays that members of the quorum pass.

    The quorum's shares become additive terms, and a fresh sharing of zero from the pairwise
    streams is added. The terms are then uniform but for their sum, so the other coefficients of
    the polynomial, which would give away the factors of a product, stay hidden.

    Small arrays take one round. Large ones take two: each party adds up and announces a slice,
    which keeps its traffic at two elements a value for any number of parties.
    """
    me, channel, quorum = session.me, session.channel, session.quorum
    size = x.elements.size
    term = _blinded_term(session, x, plus).reshape(-1) if me in quorum else None
    direct = size <= _DIRECT_UP_TO
    edges = [size * party // len(session.everyone) for party in range(len(session.everyone) + 1)]
    slices = [slice(0, size) if direct else slice(*edges[i : i + 2]) for i in session.everyone]

    async def receive(peer: int, part: slice) -> Elements:
        return field.decode(await channel.receive(peer, Kind.OPEN), (part.stop - part.start,))

    terms = []
    if term is not None:
        terms.append(term[slices[me]])
        for peer in session.to_peer:
            channel.send(peer, Kind.OPEN, term[slices[peer]].tobytes())
    terms += [await receive(peer, slices[me]) for peer in quorum if peer != me]
    mine = field.combine([1] * len(terms), terms)
    if direct:
        return mine.reshape(x.shape)
    _broadcast(session, mine)
    parts = [mine if p == me else await receive(p, slices[p]) for p in session.everyone]
    return np.concatenate(parts).reshape(x.shape)


def _blinded_term(session: Session, x: Shared, plus: Elements | None) -> Elements:
    weight = field.lagrange(session.points[: len(session.quorum)])[session.me]
    term = field.combine([weight], [x.elements])
    if plus is not None:
        term = field.add(term, plus)
    for peer in session.quorum:
        if peer != session.me:
            term = field.add(term, field.random(session.to_peer[peer], x.shape))
            term = field.subtract(term, field.random(session.from_peer[peer], x.shape))
    return term


def _broadcast(session: Session, elements: Elements) -> None:
    payload = elements.tobytes()
    for peer in session.to_peer:
        session.channel.send(peer, Kind.OPEN, payload)


async def open_polynomial(session: Session, x: Shared) -> Elements:
    """Open every party's share of x, and raise MalformedError unless they have degree t.

    One round. It shows the whole polynomial, so add a `random_shared` value first.
    """
    _broadcast(session, x.single())
    shares = {session.points[session.me]: x.elements}
    for peer in session.from_peer:
        payload = await session.channel.receive(peer, Kind.OPEN)
        shares[session.points[peer]] = field.decode(payload, x.shape)
    return shamir.reconstruct(shares, session.threshold)
