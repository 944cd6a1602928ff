"""The sites' private arrays, on their way to the parties that compute.

A protocol comes in two halves: a generator of all that a site gives, and the holders' program,
which asks for the same arrays in the same order. Their shapes are public. One round for each.

A site need not be among those that compute. Such a site is numbered after them on the channel. It
sends each of them a key, and t of its shares come from those keys' streams, as in `dealing`.
"""

from collections.abc import AsyncIterator, Iterable, Mapping, Sequence

from smpc.algebra import field
from smpc.algebra.field import Elements, Shape
from smpc.algebra.shamir import interpolate, reconstruct
from smpc.channel import Channel, MessageKind
from smpc.errors import CorruptionError, MalformedError
from smpc.protocols.dealing import Dealing
from smpc.randomness import KEY_BYTES, Stream
from smpc.session import Session
from smpc.shares import Shared


def _from_stream(giver: int, party: int, parties: int, threshold: int) -> bool:
    return (party - giver) % parties < threshold


async def _gather_result(
    channel: Channel, senders: Mapping[int, int], threshold: int, shares: dict[int, Elements]
) -> Elements:
    """One value, from the `shares` at hand and one from each of `senders`, by party and point."""
    for party, point in senders.items():
        shares[point] = field.decode(await channel.receive(party, MessageKind.OPEN), (1,))
    try:
        return reconstruct(shares, threshold)
    except MalformedError:
        raise CorruptionError("the shares of a site's own result do not agree") from None


class InputParty:
    """A site that gives, and does not compute. Creating one sends its keys."""

    def __init__(
        self, channel: Channel, me: int, points: tuple[int, ...], threshold: int, source: Stream
    ) -> None:
        """The keys are drawn from `source`."""
        self.channel, self._points, self._threshold = channel, points, threshold
        self._streams: dict[int, Stream] = {}
        for party in range(len(points)):
            channel.send(party, MessageKind.JOIN, key := source.key())
            if _from_stream(me, party, len(points), threshold):
                self._streams[party] = Stream(key)

    def give(self, secret: Elements) -> None:
        points = self._points
        fixed = {points[p]: field.random(s, secret.shape) for p, s in self._streams.items()}
        for party, point in enumerate(points):
            if party not in self._streams:
                share = interpolate(field, {0: secret} | fixed, point)
                self.channel.send(party, MessageKind.SHARE, share.tobytes())

    async def own_result(self) -> Elements:
        """This site's half of `Inputs.open_to_each_site`."""
        return await _gather_result(
            self.channel, dict(enumerate(self._points)), self._threshold, {}
        )


class Inputs:
    """`places` has each site's number on the channel. By default the sites are the parties."""

    def __init__(
        self, session: Session, own: Iterable[Elements], places: Sequence[int] | None = None
    ) -> None:
        self._session, self._own = session, iter(own)
        self._places = session.everyone if places is None else places
        self._streams: dict[int, Stream] = {}

    async def _given(self, giver: int, shape: Shape) -> Elements:
        session = self._session
        if giver not in self._streams:
            if len(key := await session.channel.receive(giver, MessageKind.JOIN)) != KEY_BYTES:
                raise MalformedError("a greeting has the wrong length")
            self._streams[giver] = Stream(key)
        if _from_stream(giver, session.me, len(session.points), session.threshold):
            return field.random(self._streams[giver], shape)
        return field.decode(await session.channel.receive(giver, MessageKind.SHARE), shape)

    async def _dealt(self, shapes: Sequence[Shape]) -> dict[int, Elements]:
        """Of the sites that compute."""
        session, pairs = self._session, zip(self._places, shapes, strict=True)
        dealers = {place: shape for place, shape in pairs if place in session.everyone}
        own = next(self._own) if session.me in dealers else None
        dealing = Dealing(session, list(dealers), own, list(dealers.values()))
        return dict(zip(dealers, await dealing.shares(), strict=True))

    async def ragged(self, shapes: Sequence[Shape]) -> list[Shared]:
        """The next array of each site, which has that site's shape."""
        dealt, pairs = await self._dealt(shapes), zip(self._places, shapes, strict=True)
        return [Shared(dealt[p] if p in dealt else await self._given(p, s)) for p, s in pairs]

    async def each(self, *shape: int) -> Shared:
        """The next array of each site, stacked."""
        return Shared.stack(await self.ragged([shape] * len(self._places)))

    async def one_by_one(self, *shape: int) -> AsyncIterator[Shared]:
        """The next array of each site, without holding them all in memory."""
        dealt = await self._dealt([shape] * len(self._places))
        for place in self._places:
            yield Shared(dealt.pop(place) if place in dealt else await self._given(place, shape))

    async def total(self, *shape: int) -> Shared:
        """The sum of the sites' next arrays."""
        total = Shared(field.zeros(shape))
        async for given in self.one_by_one(*shape):
            total += given
        return total

    async def open_to_each_site(self, x: Shared, name: str) -> Elements | None:
        """Opens each value of a fresh sharing to its own site alone. None if this is no site."""
        session, own = self._session, None
        session.require_declared(name)
        for place, share in zip(self._places, x.require_degree_t()[:, None], strict=True):
            if place == session.me:
                own = share
            else:
                session.channel.send(place, MessageKind.OPEN, field.encode(share))
        if own is None:
            return None
        senders = {peer: session.points[peer] for peer in session.from_peer}
        shares = {session.points[session.me]: own}
        return await _gather_result(session.channel, senders, session.threshold, shares)
