"""Opening: the only steps in which a value becomes known to the parties."""

import math

import numpy as np

from smpc.algebra import field, shamir
from smpc.algebra.field import Elements, Shape
from smpc.algebra.shamir import Array, Field
from smpc.channel import MessageKind
from smpc.errors import CorruptionError, MalformedError
from smpc.protocol_version import ProtocolVersion
from smpc.protocols.dealing import share_from_leaders
from smpc.session import Session
from smpc.shares import Shared

_DIRECT_UP_TO = 1 << 16
"""Bytes that are cheaper to send to everyone than to spend a second round on."""


async def open_value(session: Session, x: Shared, plus: Elements | None = None) -> Elements:
    """Open x, at degree t or 2t, plus any private arrays that members of the quorum pass."""
    term = None
    if session.me in session.quorum:
        weight = session.weights(session.quorum)[session.me]
        term = field.combine([weight], [x.elements]).reshape(-1)
        if plus is not None:
            term = field.add(term, plus.reshape(-1))
    return (await open_sum(session, term, (x.elements.size,), binary=False)).reshape(x.shape)


async def open_sum(session: Session, term: Array | None, shape: Shape, *, binary: bool) -> Array:
    """Open the sum of one flat array from each member of the quorum.

    A fresh sharing of zero from the pairwise streams is added. The terms are then uniform but for
    their sum. So where they come from the shares of a product, the other coefficients of its
    polynomial, which would give the factors away, stay hidden.

    Small arrays take one round. Large ones take two: each party adds up and announces a slice,
    which keeps its traffic at two elements a value for any number of parties.
    """
    (domain, _), size = session.field(binary=binary), shape[-1]
    total_bytes = math.prod(shape) * (1 if binary else field.ELEMENT.itemsize)
    if session.opens_directly or total_bytes <= _DIRECT_UP_TO:
        whole = dict.fromkeys(session.everyone, slice(0, size))
        return await sum_of_slice(session, term, shape, whole, binary=binary)
    slices = dict(enumerate(slices_of(len(session.everyone), size)))
    mine = await sum_of_slice(session, term, shape, slices, binary=binary)
    _broadcast(session, domain.encode(mine))
    parts = [
        mine if peer == session.me else await _receive(session, domain, peer, shape, part)
        for peer, part in slices.items()
    ]
    return np.concatenate(parts, axis=-1)


def slices_of(parties: int, size: int) -> list[slice]:
    return [slice(size * i // parties, size * (i + 1) // parties) for i in range(parties)]


async def _receive(session: Session, domain: Field, peer: int, shape: Shape, part: slice) -> Array:
    payload = await session.channel.receive(peer, MessageKind.OPEN)
    return domain.decode(payload, (*shape[:-1], part.stop - part.start))


async def sum_of_slice(
    session: Session, term: Array | None, shape: Shape, slices: dict[int, slice], *, binary: bool
) -> Array:
    """The first round of `open_sum`: each party in `slices` learns its own, and others nothing."""
    (domain, _), me, terms = session.field(binary=binary), session.me, []
    if term is not None:
        term = _blinded(session, domain, term)
        for peer, part in slices.items():
            if peer == me:
                terms.append(term[..., part])
            else:
                session.channel.send(peer, MessageKind.OPEN, domain.encode(term[..., part]))
    if me not in slices:
        return np.empty(0)
    others = [peer for peer in session.quorum if peer != me]
    terms += [await _receive(session, domain, peer, shape, slices[me]) for peer in others]
    return domain.combine([1] * len(terms), terms)


def _blinded(session: Session, domain: Field, term: Array) -> Array:
    """Of each pair of parties, one adds an array that only the two know, and one subtracts it."""
    for peer in session.quorum:
        if peer > session.me:
            term = domain.add(term, domain.random(session.to_peer[peer], term.shape))
        elif peer < session.me:
            term = domain.subtract(term, domain.random(session.from_peer[peer], term.shape))
    return term


def _broadcast(session: Session, payload: bytes) -> None:
    for peer in session.to_peer:
        session.channel.send(peer, MessageKind.OPEN, payload)


async def all_shares(session: Session, x: Shared) -> dict[int, Elements]:
    """Every party's share of x, by point. One round. It shows the whole polynomial."""
    _broadcast(session, field.encode(x.require_degree_t()))
    shares = {session.points[session.me]: x.elements}
    for peer in session.from_peer:
        payload = await session.channel.receive(peer, MessageKind.OPEN)
        shares[session.points[peer]] = field.decode(payload, x.shape)
    return shares


async def open_polynomial(session: Session, x: Shared) -> Elements:
    """Open every party's share of x, and raise MalformedError unless they have degree t.

    One round. It shows the whole polynomial, so add a `random_shared` value first.
    """
    return shamir.reconstruct(await all_shares(session, x), session.threshold)


async def open_result(session: Session, x: Shared, name: str) -> Elements:
    """Open a result at degree t. This is the one way to open a value that has no mask.

    Raises UndeclaredOpeningError, before anything is sent, unless the run has declared `name`.
    From V3, raises CorruptionError unless the spare shares agree.

    A fresh sharing of zero is added first, so that the polynomial shows nothing but x. Two rounds.
    """
    session.require_declared(name)
    if session.protocol < ProtocolVersion.V3:
        return await open_value(session, x)
    zeros = await share_from_leaders(session, field.zeros(x.shape))
    try:
        return await open_polynomial(session, x + Shared.stack(zeros).sum())
    except MalformedError:
        raise CorruptionError("the shares of a result do not agree") from None
