"""Products, with the degree reduction of Gennaro, Rabin and Rabin (1998).

The product of two shares lies on a polynomial of degree 2t. Each of 2t + 1 parties shares its
point of it, and interpolating those sharings gives a fresh one of degree t. One round, exact for
all field elements, and nothing is opened. Sums of products need one reduction for each output.
"""

import asyncio
from collections.abc import Awaitable, Callable

from smpc import field
from smpc.channel import Kind
from smpc.dealing import Dealing
from smpc.session import Session
from smpc.shamir import Array
from smpc.shares import Shared, SharedBits


async def _reshare(session: Session, share: Array, *, binary: bool) -> Array:
    quorum = session.quorum
    if binary:
        weights = session.bits.lagrange(session.bit_points[: len(quorum)])
    else:
        weights = field.lagrange(session.points[: len(quorum)])
    shapes = [share.shape] * len(quorum)
    dealing = Dealing(session, quorum, share, shapes, kind=Kind.REDUCE, binary=binary)
    return await dealing.combined(weights)


async def reduce_degree(session: Session, x: Shared) -> Shared:
    """A fresh, independent sharing of x at degree t."""
    return Shared(await _reshare(session, x.elements, binary=False))


async def mul(session: Session, a: Shared, b: Shared) -> Shared:
    return await reduce_degree(session, a * b)


async def matmul(session: Session, a: Shared, b: Shared) -> Shared:
    """The matrix product. It is the one long kernel, so it runs off the event loop."""
    return await reduce_degree(session, await asyncio.to_thread(a.__matmul__, b))


async def bit_and(session: Session, a: SharedBits, b: SharedBits) -> SharedBits:
    product = session.bits.multiply(a.planes, b.planes)
    return SharedBits(await _reshare(session, product, binary=True))


async def bit_select(
    session: Session, one_hot: SharedBits, choices: SharedBits, axis: int
) -> SharedBits:
    """The choice along `axis` at which `one_hot` is set."""
    products = SharedBits(session.bits.multiply(one_hot.planes, choices.planes))
    return SharedBits(await _reshare(session, products.parity(axis).planes, binary=True))


async def product(
    session: Session,
    factors: Shared,
    multiply: Callable[[Session, Shared, Shared], Awaitable[Shared]] = mul,
) -> Shared:
    """The product over the first axis, in log2(factors) multiplications one after another."""
    while len(factors) > 1:
        half = len(factors) // 2
        pairs = await multiply(session, factors[:half], factors[half : 2 * half])
        factors = Shared.concatenate([pairs, factors[2 * half :]]) if len(factors) % 2 else pairs
    return factors[0]
