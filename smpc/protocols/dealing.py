"""Share distribution: parties turn values that they know into sharings.

A dealer's polynomial is fixed by its secret and by the shares of the t parties that follow it.
Those t shares come from streams that the dealer already has in common with them, so only
N - 1 - t shares travel.

Source: Shamir's secret sharing (1979). Range: any field elements. Rounds: 1. Opens: nothing.
"""

from collections.abc import Sequence

from smpc.algebra import field
from smpc.algebra.field import Elements, Shape
from smpc.algebra.shamir import Array, interpolate
from smpc.channel import MessageKind
from smpc.session import Session
from smpc.shares import Shared, SharedBits


class Dealing:
    """One round in which each of `dealers` shares an array, whose shape is in `shapes`.

    The constructor sends this party's messages without waiting, so that other messages can travel
    in the same round. `shares` or `combined` then waits for the other dealers.

    `secret` is this party's own array if it is a dealer, and is ignored otherwise.
    """

    def __init__(
        self,
        session: Session,
        dealers: Sequence[int],
        secret: Array | None,
        shapes: Sequence[Shape],
        *,
        kind: MessageKind = MessageKind.SHARE,
        binary: bool = False,
    ) -> None:
        self._session, self._kind = session, kind
        self._domain, self._points = session.field(binary=binary)
        self._shapes = dict(zip(dealers, shapes, strict=True))
        self._shares: dict[int, Array] = {}
        for dealer, shape in self._shapes.items():
            if dealer == session.me:
                if secret is None or secret.shape != shape:
                    raise ValueError("a dealer's secret must have the announced shape")
                self._shares[dealer] = self._send(secret)
            elif self._follows(dealer, session.me):
                self._shares[dealer] = self._domain.random(session.from_peer[dealer], shape)

    def _follows(self, dealer: int, party: int) -> bool:
        return 1 <= (party - dealer) % len(self._points) <= self._session.threshold

    def _send(self, secret: Array) -> Array:
        session, points = self._session, self._points
        fixed = {0: secret}
        for peer, stream in session.to_peer.items():
            if self._follows(session.me, peer):
                fixed[points[peer]] = self._domain.random(stream, secret.shape)
        for peer in session.to_peer:
            if points[peer] not in fixed:
                share = interpolate(self._domain, fixed, points[peer])
                session.channel.send(peer, self._kind, self._domain.encode(share))
        return interpolate(self._domain, fixed, points[session.me])

    async def shares(self) -> list[Array]:
        """This party's share of each dealer's secret."""
        for dealer, shape in self._shapes.items():
            if dealer not in self._shares:
                payload = await self._session.channel.receive(dealer, self._kind)
                self._shares[dealer] = self._domain.decode(payload, shape)
        return [self._shares[dealer] for dealer in self._shapes]

    async def combined(self, weights: Sequence[int] | None = None) -> Array:
        """This party's share of the secrets' sum, or weighted sum."""
        return self._domain.combine(weights or [1] * len(self._shapes), await self.shares())


async def share_from_leaders(session: Session, secret: Elements) -> list[Shared]:
    """Share each leader's `secret`, and return one sharing for each leader.

    A party that is not a leader passes any array of the same shape.
    """
    shapes = [secret.shape] * len(session.leaders)
    return list(map(Shared, await Dealing(session, session.leaders, secret, shapes).shares()))


async def random_shared(session: Session, shape: Shape) -> Shared:
    """Uniform values that no t parties know."""
    parts = await share_from_leaders(session, field.random(session.private, shape))
    return Shared.stack(parts).sum()


async def random_bits(session: Session, shape: Shape) -> SharedBits:
    """Uniform bits that no t parties know. The last axis counts bytes."""
    own, leaders = session.bits.embed(session.private.octets(shape)), session.leaders
    dealing = Dealing(session, leaders, own, [own.shape] * len(leaders), binary=True)
    return SharedBits(await dealing.combined())
