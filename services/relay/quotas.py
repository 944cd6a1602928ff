"""Each member's share of the relay: its connections, and the bytes that it sends."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

from aiolimiter import AsyncLimiter

from fedspn.base.errors import OverloadedError
from fedspn.base.relay.websocket import WebSocket
from fedspn.base.trust.identity import SERVICE_ROLES, Identity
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


def _account(caller: Identity) -> tuple[str, bool]:
    return caller.member, caller.role in SERVICE_ROLES


class MemberQuotas:
    """A member's services have one quota, and its clients and operators another."""

    def __init__(self, config: RelayConfig) -> None:
        self._most, self._open = config.member_connections, Counter[tuple[str, bool]]()
        rate = config.member_megabytes_per_second * 1e6
        self._limiters = defaultdict[tuple[str, bool], AsyncLimiter](lambda: AsyncLimiter(rate, 1))

    def metered(self, socket: WebSocket, caller: Identity) -> Metered:
        return Metered(socket, caller.member, self._limiters[_account(caller)])

    @contextmanager
    def connection(self, caller: Identity) -> Iterator[None]:
        """Count one connection against `caller`, or raise OverloadedError if it has too many.

        A call counts against the caller alone, or one member could use up another's quota.
        """
        account = _account(caller)
        if self._open[account] >= self._most:
            raise OverloadedError(f"allows {caller.member} no more than {self._most} connections")
        self._open[account] += 1
        try:
            with metrics.RELAY_CONNECTIONS.labels(caller.member).track_inprogress():
                yield
        finally:
            self._open[account] -= 1
