"""The sites' private arrays, on their way to the parties that compute.

A protocol comes in two halves: a generator of all that a site gives, and the holders' program,
which asks for the same arrays in the same order. Their shapes are public. One round for each.

A site need not be among those that compute. Such a site is numbered after them on the channel. It
sends each of them a key, and t of its shares come from those keys' streams, as in `dealing`.
"""

from collections.abc import Iterable, Sequence

from smpc import field
from smpc.channel import Channel, Kind
from smpc.dealing import Dealing
from smpc.errors import MalformedError
from smpc.field import Elements, Shape
from smpc.randomness import KEY_BYTES, Stream, fresh_key
from smpc.session import Session
from smpc.shamir import interpolate
from smpc.shares import Shared


def _from_stream(giver: int, party: int, parties: int, threshold: int) -> bool:
    return (party - giver) % parties < threshold


class Giver:
    """A site that gives, and does not compute. Creating one sends its keys."""

    def __init__(self, channel: Channel, me: int, points: tuple[int, ...], threshold: int) -> None:
        self._channel, self._points, self._streams = channel, points, dict[int, Stream]()
        for party in range(len(points)):
            channel.send(party, Kind.JOIN, key := fresh_key())
            if _from_stream(me, party, len(points), threshold):
                self._streams[party] = Stream(key)

    def give(self, secret: Elements) -> None:
        points = self._points
        fixed = {points[p]: field.random(s, secret.shape) for p, s in self._streams.items()}
        for party, point in enumerate(points):
            if party not in self._streams:
                share = interpolate(field, {0: secret} | fixed, point)
                self._channel.send(party, Kind.SHARE, share.tobytes())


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
            if len(key := await session.channel.receive(giver, Kind.JOIN)) != KEY_BYTES:
                raise MalformedError("a greeting has the wrong length")
            self._streams[giver] = Stream(key)
        if _from_stream(giver, session.me, len(session.points), session.threshold):
            return field.random(self._streams[giver], shape)
        return field.decode(await session.channel.receive(giver, Kind.SHARE), shape)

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

    async def total(self, *shape: int) -> Shared:
        """The sum of the sites' next arrays."""
        dealt, total = await self._dealt([shape] * len(self._places)), Shared(field.zeros(shape))
        for place in self._places:
            total += Shared(dealt[place] if place in dealt else await self._given(place, shape))
        return total
