"""Each member's share of the relay: its connections, and the bytes that it sends."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

from aiolimiter import AsyncLimiter

from fedspn.base.errors import OverloadedError
from fedspn.base.relay.websocket import WebSocket
from services.common import metrics
from services.relay.config import RelayConfig

_MESSAGE_COST = 2000
"""In bytes. A tiny message takes work too."""


class Metered:
    """A member's WebSocket, which is read no faster than that member may send."""

    def __init__(self, socket: WebSocket, member: str, limiter: AsyncLimiter) -> None:
        self._socket, self._limiter = socket, limiter
        self._counter = metrics.RELAYED_BYTES.labels(member)

    async def send(self, message: bytes | str) -> None:
        await self._socket.send(message)

    async def recv(self) -> bytes | str:
        message = await self._socket.recv()
        self._counter.inc(len(message))
        await self._limiter.acquire(max(len(message), _MESSAGE_COST))
        return message


class MemberQuotas:
    def __init__(self, config: RelayConfig) -> None:
        self._most, self._open = config.member_connections, Counter[str]()
        rate = config.member_megabytes_per_second * 1e6
        self._limiters = defaultdict[str, AsyncLimiter](lambda: AsyncLimiter(rate, 1))

    def metered(self, socket: WebSocket, member: str) -> Metered:
        return Metered(socket, member, self._limiters[member])

    @contextmanager
    def connection(self, member: str) -> Iterator[None]:
        """Count one connection against `member`, or raise OverloadedError if it has too many.

        A call counts against the caller alone, or one member could use up another's quota.
        """
        if self._open[member] >= self._most:
            raise OverloadedError(f"allows {member} no more than {self._most} connections")
        self._open[member] += 1
        try:
            with metrics.RELAY_CONNECTIONS.labels(member).track_inprogress():
                yield
        finally:
            self._open[member] -= 1
