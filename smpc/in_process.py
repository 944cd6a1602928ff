"""All parties in one process, for unit tests and quality sweeps. It gives no privacy."""

import asyncio
from collections import defaultdict
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field, replace
from typing import TypeVar

from smpc.channel import MessageKind
from smpc.session import Session

T = TypeVar("T")
_Queues = defaultdict[tuple[int, int, MessageKind], asyncio.Queue[tuple[int, bytes]]]


class _AnyResult:
    def __contains__(self, name: object) -> bool:
        return True


ANY_RESULT = _AnyResult()
"""As a session's `declared`, it lets a test open whatever it likes."""


@dataclass
class MemoryChannel:
    me: int
    queues: _Queues = field(repr=False)
    rounds: int = 0
    bytes_sent: int = 0

    def send(self, peer: int, kind: MessageKind, payload: bytes) -> None:
        self.bytes_sent += len(payload)
        self.queues[self.me, peer, kind].put_nowait((self.rounds + 1, payload))

    async def receive(self, peer: int, kind: MessageKind) -> bytes:
        depth, payload = await self.queues[peer, self.me, kind].get()
        self.rounds = max(self.rounds, depth)
        return payload


def run_parties(
    parties: int, threshold: int, program: Callable[[Session], Awaitable[T]]
) -> list[T]:
    """Run `program` once for each party, at points 1 to N, and return what each returned."""
    queues: _Queues = defaultdict(asyncio.Queue)
    points = tuple(range(1, parties + 1))

    async def party(me: int) -> T:
        session = await Session.start(MemoryChannel(me, queues), me, points, threshold)
        return await program(replace(session, declared=ANY_RESULT))

    async def everyone() -> list[T]:
        return await asyncio.gather(*map(party, range(parties)))

    return asyncio.run(everyone())
