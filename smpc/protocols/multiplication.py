"""Products, with the degree reduction of Gennaro, Rabin and Rabin (1998).

The product of two shares lies on a polynomial of degree 2t. Each of 2t + 1 parties shares its
point of it, and interpolating those sharings gives a fresh one of degree t. Sums of products
need one reduction for each output.

That costs each party t elements for each value. So from t = 3, large arrays use the protocol of
Damgard and Nielsen (2007), which costs under three elements for each value.

Range: any field elements, and the result is exact.
Rounds: 1, or 2 by Damgard and Nielsen's protocol.
Opens: nothing, or by Damgard and Nielsen's protocol the product under a uniform mask.
"""

import asyncio
from collections.abc import Awaitable, Callable

import numpy as np

from smpc.algebra import field
from smpc.algebra.field import Shape
from smpc.algebra.shamir import Array, Field
from smpc.channel import MessageKind
from smpc.protocol_version import ProtocolVersion
from smpc.protocols.dealing import Dealing
from smpc.protocols.opening import open_sum, slices_of, sum_of_slice
from smpc.protocols.replicated_and import reshare_bits
from smpc.session import Session
from smpc.shares import Shared, SharedBits

_Multiply = Callable[[Session, Shared, Shared], Awaitable[Shared]]
_OPEN_FROM_THRESHOLD = 3
_OPEN_FROM_BYTES = 1 << 16
_IN_A_THREAD_FROM = 500_000


async def reduce_degree_raw(session: Session, share: Array, *, binary: bool = False) -> Array:
    """Reduce the degree of a bare array of shares to t, by the protocol that suits its size.

    The shares are in the session's field or ring, or in the binary field if `binary`.
    """
    if binary and session.protocol >= ProtocolVersion.V2 and len(session.points) == 3:
        return await reshare_bits(session, share)
    large_bytes = _OPEN_FROM_BYTES
    if session.protocol >= ProtocolVersion.V2:
        large_bytes //= 4
    if session.threshold >= _OPEN_FROM_THRESHOLD and share.nbytes > large_bytes:
        flat = share.reshape(len(share), -1) if binary else share.reshape(-1)
        return (await _reduce_by_opening(session, flat, binary=binary)).reshape(share.shape)
    quorum = session.quorum
    shapes = [share.shape] * len(quorum)
    dealing = Dealing(session, quorum, share, shapes, kind=MessageKind.REDUCE, binary=binary)
    return await dealing.combined(session.weights(quorum, binary=binary))


async def _deal_sum(session: Session, term: Array | None, shape: Shape, *, binary: bool) -> Array:
    """Return shares of the sum of the quorum's terms.

    Each party adds up one slice and deals it, which takes half the bytes of sending it to all.
    """
    adders = session.everyone[len(session.leaders) if session.spares_leaders else 0 :]
    slices = dict(zip(adders, slices_of(len(adders), shape[-1]), strict=True))
    mine = await sum_of_slice(session, term, shape, slices, binary=binary)
    shapes = [(*shape[:-1], part.stop - part.start) for part in slices.values()]
    dealing = Dealing(session, adders, mine, shapes, kind=MessageKind.OPEN, binary=binary)
    return np.concatenate(await dealing.shares(), axis=-1)


async def _reduce_by_opening(session: Session, share: Array, *, binary: bool) -> Array:
    """Open x + r, and take a sharing of r at degree t away from it.

    Each of 2t + 1 parties deals a random array, and a Vandermonde matrix mixes these into the
    t + 1 parts of r. Any t + 1 of its columns are invertible, so r is uniform to any t parties.
    """
    (domain, points), quorum = session.field(binary=binary), session.quorum
    size, parts = share.shape[-1], session.threshold + 1
    mixing = [[domain.power(points[dealer], k) for dealer in quorum] for k in range(parts)]
    shape = (*share.shape[:-1], -(-size // parts))

    def joined(arrays: list[Array]) -> Array:
        return np.concatenate(arrays, axis=-1)[..., :size]

    mine = term = None
    if session.me in quorum:
        mine = domain.random(session.private, shape)
        own_mask = joined([domain.combine([row[session.me]], [mine]) for row in mixing])
        weight = session.weights(quorum, binary=binary)[session.me]
        term = domain.combine([weight, 1], [share, own_mask])
    dealing = Dealing(
        session, quorum, mine, [shape] * len(quorum), kind=MessageKind.REDUCE, binary=binary
    )
    finish = _deal_sum if session.protocol >= ProtocolVersion.V2 else open_sum
    masked = await finish(session, term, share.shape, binary=binary)
    dealt = await dealing.shares()
    mask = joined([domain.combine(row, dealt) for row in mixing])
    return domain.subtract(masked, mask)


async def reduce_degree(session: Session, x: Shared) -> Shared:
    """A fresh, independent sharing of x at degree t."""
    return Shared(await reduce_degree_raw(session, x.elements, binary=False))


async def terms_to_leaders(session: Session, domain: Field, term: Array) -> Array:
    """Return terms at the leaders with the same sum as the quorum's. The others get zeros.

    Each other member of the quorum splits its term into one part for each leader. It sends one
    part, and the other t come from streams that it has in common with those leaders.
    """
    me, leaders, shape = session.me, session.leaders, term.shape
    if me in leaders:
        for other in session.quorum[len(leaders) :]:
            if other - len(leaders) == me:
                part = domain.decode(
                    await session.channel.receive(other, MessageKind.REDUCE), shape
                )
            else:
                part = domain.random(session.from_peer[other], shape)
            term = domain.add(term, part)
        return term
    if me in session.quorum:
        last = me - len(leaders)
        for peer in leaders:
            if peer != last:
                term = domain.subtract(term, domain.random(session.to_peer[peer], shape))
        session.channel.send(last, MessageKind.REDUCE, domain.encode(term))
    return np.zeros(shape, term.dtype)


async def to_leaders(session: Session, x: Shared) -> Shared:
    """Reduce x to degree t at the leaders only. The other parties get zeros.

    That is enough for a share conversion, but not for another product.
    """
    me, leaders, quorum = session.me, session.leaders, session.quorum
    term = field.combine([session.weights(quorum)[me] if me in quorum else 0], [x.elements])
    term = await terms_to_leaders(session, field, term)
    if me in leaders:
        term = field.combine([field.power(session.weights(leaders)[me], -1)], [term])
    return Shared(term)


async def reshare_with_noise(session: Session, x: Shared, bits: int) -> Shared:
    """A fresh sharing of x plus secret, bell-shaped noise: under 2^(bits + 1) from each leader."""
    if session.me in session.leaders:
        draws = session.private.octets((4, *x.shape, 8)).view(np.int64)[..., 0] >> (64 - bits)
        weight = session.weights(session.quorum)[session.me]
        x += Shared(field.from_integers(draws.sum(axis=0))).scale(field.power(weight, -1))
    return await reduce_degree(session, x)


async def mul(session: Session, a: Shared, b: Shared) -> Shared:
    """Return the elementwise product at degree t. In fixed point, use `truncation.mul_fixed`."""
    return await reduce_degree(session, a * b)


async def local_matmul(a: Shared, b: Shared) -> Shared:
    """Return a @ b at degree 2t, with no messages. A large product runs in a thread."""
    if a.elements.size * b.shape[1] < _IN_A_THREAD_FROM:
        return a @ b
    return await asyncio.to_thread(a.__matmul__, b)


async def matmul(session: Session, a: Shared, b: Shared) -> Shared:
    return await reduce_degree(session, await local_matmul(a, b))


async def bit_and(session: Session, a: SharedBits, b: SharedBits) -> SharedBits:
    product = session.bits.multiply(a.planes, b.planes)
    return SharedBits(await reduce_degree_raw(session, product, binary=True))


async def bit_select(
    session: Session, one_hot: SharedBits, choices: SharedBits, axis: int
) -> SharedBits:
    """The choice along `axis` at which `one_hot` is set."""
    products = SharedBits(session.bits.multiply(one_hot.planes, choices.planes))
    return SharedBits(await reduce_degree_raw(session, products.parity(axis).planes, binary=True))


async def _pair_up(
    session: Session, factors: list[Shared], multiply: _Multiply, left: int
) -> list[Shared]:
    while len(factors) > left:
        half = len(factors) // 2
        a, b = Shared.stack(factors[:half]), Shared.stack(factors[half : 2 * half])
        pairs = await multiply(session, a, b)
        factors = [pairs[i] for i in range(half)] + factors[2 * half :]
    return factors


async def product(session: Session, factors: list[Shared], multiply: _Multiply = mul) -> Shared:
    """Multiply all of `factors` pairwise, in log2(len(factors)) successive multiplications."""
    return (await _pair_up(session, factors, multiply, 1))[0]


async def unreduced_product(session: Session, factors: list[Shared]) -> Shared:
    """Multiply two or more factors, and leave the result at degree 2t.

    The caller can then add such products up before it reduces the degree.
    """
    last = await _pair_up(session, factors, mul, 2)
    return last[0] * last[1]
