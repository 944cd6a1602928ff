"""Secret-sharing the sites' private arrays among the parties that compute.

A protocol with inputs has two halves: a generator of the arrays that a site contributes, and the
holders' program, which asks for those arrays in the same order. Their shapes are public.

A site need not be one of the computing parties. Such an input party is numbered after them on the
channel. It sends each of them a key, and t of its shares come from those keys' streams, as in
`dealing`.

Source: Shamir's secret sharing (1979). Range: any field elements. Rounds: 1 for each array.
Opens: nothing, except that `Inputs.open_to_each_site` opens one value to each site alone.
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


def _from_stream(input_party: int, party: int, parties: int, threshold: int) -> bool:
    """Whether `party` derives its share of this site's input from a stream, and is sent none."""
    return (party - input_party) % parties < threshold


async def _gather_result(
    channel: Channel, senders: Mapping[int, int], threshold: int, shares: dict[int, Elements]
) -> Elements:
    """Reconstruct one value from the `shares` at hand, by point, and one share from each sender.

    `senders` maps each party to its point. Raises CorruptionError if the shares do not agree.
    """
    for party, point in senders.items():
        shares[point] = field.decode(await channel.receive(party, MessageKind.OPEN), (1,))
    try:
        return reconstruct(shares, threshold)
    except MalformedError:
        raise CorruptionError("the shares of a site's own result do not agree") from None


class InputParty:
    """A site that contributes inputs and does not compute."""

    def __init__(
        self, channel: Channel, me: int, points: tuple[int, ...], threshold: int, source: Stream
    ) -> None:
        """Draw a key for each computing party from `source`, and send it."""
        self.channel, self._points, self._threshold = channel, points, threshold
        self._streams: dict[int, Stream] = {}
        for party in range(len(points)):
            key = source.key()
            channel.send(party, MessageKind.JOIN, key)
            if _from_stream(me, party, len(points), threshold):
                self._streams[party] = Stream(key)

    def give(self, secret: Elements) -> None:
        """Share `secret` among the computing parties."""
        points = self._points
        fixed = {points[p]: field.random(s, secret.shape) for p, s in self._streams.items()}
        for party, point in enumerate(points):
            if party not in self._streams:
                share = interpolate(field, {0: secret} | fixed, point)
                self.channel.send(party, MessageKind.SHARE, share.tobytes())

    async def announcement(self) -> bytes:
        """Receive what `Inputs.announce` sends. Raises CorruptionError if the parties differ."""
        parties = range(len(self._points))
        payloads = {await self.channel.receive(party, MessageKind.OPEN) for party in parties}
        if len(payloads) > 1:
            raise CorruptionError("the holders' announcements to a site do not agree")
        return payloads.pop()

    async def own_result(self) -> Elements:
        """Receive the value that `Inputs.open_to_each_site` opens to this site."""
        return await _gather_result(
            self.channel, dict(enumerate(self._points)), self._threshold, {}
        )


class Inputs:
    """The sites' inputs, as a computing party receives them.

    `own` yields this party's own arrays, if it is a site. `places` has each site's number on the
    channel. By default, the sites are the computing parties.
    """

    def __init__(
        self, session: Session, own: Iterable[Elements], places: Sequence[int] | None = None
    ) -> None:
        self._session, self._own = session, iter(own)
        self._places = session.everyone if places is None else places
        self._streams: dict[int, Stream] = {}

    async def _from_input_party(self, input_party: int, shape: Shape) -> Elements:
        session = self._session
        if input_party not in self._streams:
            key = await session.channel.receive(input_party, MessageKind.JOIN)
            if len(key) != KEY_BYTES:
                raise MalformedError("a greeting has the wrong length")
            self._streams[input_party] = Stream(key)
        if _from_stream(input_party, session.me, len(session.points), session.threshold):
            return field.random(self._streams[input_party], shape)
        return field.decode(await session.channel.receive(input_party, MessageKind.SHARE), shape)

    async def _from_computing_sites(self, shapes: Sequence[Shape]) -> dict[int, Elements]:
        """Return this party's share of the next array of each site that also computes."""
        session, pairs = self._session, zip(self._places, shapes, strict=True)
        dealers = {place: shape for place, shape in pairs if place in session.everyone}
        own = next(self._own) if session.me in dealers else None
        dealing = Dealing(session, list(dealers), own, list(dealers.values()))
        return dict(zip(dealers, await dealing.shares(), strict=True))

    async def ragged(self, shapes: Sequence[Shape]) -> list[Shared]:
        """Return shares of each site's next array. `shapes` has one shape for each site."""
        dealt = await self._from_computing_sites(shapes)
        shares = []
        for place, shape in zip(self._places, shapes, strict=True):
            if place in dealt:
                shares.append(Shared(dealt[place]))
            else:
                shares.append(Shared(await self._from_input_party(place, shape)))
        return shares

    async def each(self, *shape: int) -> Shared:
        """The next array of each site, stacked."""
        return Shared.stack(await self.ragged([shape] * len(self._places)))

    async def one_by_one(self, *shape: int) -> AsyncIterator[Shared]:
        """The next array of each site, without holding them all in memory."""
        dealt = await self._from_computing_sites([shape] * len(self._places))
        for place in self._places:
            if place in dealt:
                yield Shared(dealt.pop(place))
            else:
                yield Shared(await self._from_input_party(place, shape))

    async def total(self, *shape: int) -> Shared:
        """The sum of the sites' next arrays."""
        total = Shared(field.zeros(shape))
        async for given in self.one_by_one(*shape):
            total += given
        return total

    def announce(self, payload: bytes) -> None:
        """Send what the computing parties all know to the sites that do not compute."""
        for place in self._places:
            if place not in self._session.everyone:
                self._session.channel.send(place, MessageKind.OPEN, payload)

    async def open_to_each_site(self, x: Shared, name: str) -> Elements | None:
        """Open x[i] to site i alone. x must be a fresh sharing, declared as `name`.

        Returns this party's own value, or None if it is not a site.
        """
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
