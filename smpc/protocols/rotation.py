"""The same run with the parties in other roles, so that they take turns to lead.

Leaders send the most. A share in the field keeps its point, and so outlives a change of roles.
Shared bits and shares in a ring do not. Rounds: none. Opens: nothing.
"""

from dataclasses import dataclass, replace

from smpc.channel import Channel, MessageKind
from smpc.session import Session


@dataclass(frozen=True, repr=False)
class _RotatedChannel:
    inner: Channel
    parties: tuple[int, ...]
    """For each role, the number of its party on the inner channel."""

    def send(self, peer: int, kind: MessageKind, payload: bytes) -> None:
        self.inner.send(self.parties[peer], kind, payload)

    async def receive(self, peer: int, kind: MessageKind) -> bytes:
        return await self.inner.receive(self.parties[peer], kind)


def rotated(session: Session, first: int) -> Session:
    """Return the run in which party `first`, counting round, has the number 0."""
    count = len(session.points)
    parties = tuple((first + role) % count for role in range(count))
    peers = {role: party for role, party in enumerate(parties) if party != session.me}
    return replace(
        session,
        channel=_RotatedChannel(session.channel, parties),
        me=parties.index(session.me),
        points=tuple(session.points[party] for party in parties),
        to_peer={role: session.to_peer[party] for role, party in peers.items()},
        from_peer={role: session.from_peer[party] for role, party in peers.items()},
    )
