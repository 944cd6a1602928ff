"""One run of a protocol, as one party sees it."""

import hashlib
from collections.abc import Container
from dataclasses import dataclass, replace

from smpc.algebra import field, gf2k
from smpc.algebra.shamir import Field
from smpc.channel import Channel, MessageKind
from smpc.errors import MalformedError, UndeclaredOpeningError
from smpc.limits import check_threshold
from smpc.protocol_version import ProtocolVersion
from smpc.randomness import KEY_BYTES, Stream, fresh_key


@dataclass(frozen=True, repr=False)
class Session:
    """One party's state in a run: its channel, its number, and its streams of randomness.

    All parties run the same steps in the same order, one at a time. So two parties that have a
    stream in common always draw the same values from it.
    """

    channel: Channel
    me: int
    points: tuple[int, ...]
    """Each party's evaluation point in the prime field."""
    threshold: int
    private: Stream
    """Known to this party alone."""
    public: Stream
    """Known to all parties, and to nobody before the last of them joined."""
    to_peer: dict[int, Stream]
    """Keyed by this party and known to one peer, which has it in its `from_peer`."""
    from_peer: dict[int, Stream]
    ring: Field | None = None
    protocol: ProtocolVersion = ProtocolVersion.V1
    spares_leaders: bool = False
    """The leaders have the most to deal, so only the others add up a large degree reduction."""
    declared: Container[str] = ()
    """The names of the results that this run may open."""
    opens_directly: bool = False
    """Whether a large array too is opened in one round, and not in slices."""

    @classmethod
    async def start(
        cls,
        channel: Channel,
        me: int,
        points: tuple[int, ...],
        threshold: int,
        source: Stream | None = None,
    ) -> "Session":
        """Swap fresh keys, so that no mask repeats even if the run is replayed. One round.

        The keys are drawn from `source`, which is given only to make two copies of a run alike.
        """
        source = source or Stream(fresh_key())
        check_threshold(len(points), threshold)
        keys = {peer: source.key() for peer in range(len(points)) if peer != me}
        coins = {me: source.key()}
        for peer, key in keys.items():
            channel.send(peer, MessageKind.JOIN, key + coins[me])
        from_peer = {}
        for peer in keys:
            greeting = await channel.receive(peer, MessageKind.JOIN)
            if len(greeting) != 2 * KEY_BYTES:
                raise MalformedError("a greeting has the wrong length")
            from_peer[peer], coins[peer] = Stream(greeting[:KEY_BYTES]), greeting[KEY_BYTES:]
        coin = hashlib.sha256(b"".join(coins[party] for party in sorted(coins))).digest()
        to_peer = {peer: Stream(key) for peer, key in keys.items()}
        private, public = Stream(source.key()), Stream(coin)
        return cls(channel, me, points, threshold, private, public, to_peer, from_peer)

    @property
    def everyone(self) -> range:
        return range(len(self.points))

    @property
    def leaders(self) -> range:
        """t + 1 parties: enough to hold a secret, and at least one of them does not collude."""
        return range(self.threshold + 1)

    @property
    def quorum(self) -> range:
        """2t + 1 parties: enough to hold a product of two secrets."""
        return range(2 * self.threshold + 1)

    @property
    def bits(self) -> gf2k.BitField:
        return gf2k.for_parties(len(self.points))

    @property
    def bit_points(self) -> tuple[int, ...]:
        return tuple(party + 1 for party in self.everyone)

    def require_declared(self, name: str) -> None:
        if name not in self.declared:
            raise UndeclaredOpeningError(f"this run has not declared that it opens {name!r}")

    def over(self, ring: Field) -> "Session":
        """The same run, with `ring` in place of the prime field."""
        return replace(self, ring=ring)

    def in_few_rounds(self) -> "Session":
        """The same run, in which three parties truncate in one round, for 2/7 more bytes."""
        return replace(self, opens_directly=len(self.points) == 3)

    def field(self, *, binary: bool) -> tuple[Field, tuple[int, ...]]:
        """Return the field or ring to compute in, and the parties' evaluation points in it."""
        if binary:
            return self.bits, self.bit_points
        if self.ring:
            return self.ring, self.bit_points
        return field, self.points

    def weights(self, group: range, *, binary: bool = False) -> tuple[int, ...]:
        """Return the Lagrange weights at zero of `group`, which is `leaders` or `quorum`."""
        domain, points = self.field(binary=binary)
        return domain.lagrange(points[: len(group)])
