"""Catching accidents: every message has a checksum, and a party can compute everything twice.

A party's part in a protocol follows from its keys and from the messages that it receives. So it can
run two copies of the protocol in lockstep, with the same keys, and send a message only once both
have made the same bytes. This is dual modular redundancy. It costs no round and no byte, needs no
help from the other parties, and opens nothing.

It is no defence against a party that cheats, nor against a fault that strikes both copies alike.
"""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import TypeVar

from xxhash import xxh3_64_digest

from smpc.channel import Channel, MessageKind
from smpc.errors import CorruptionError
from smpc.randomness import Stream, fresh_key

T = TypeVar("T")
CHECKSUM_BYTES = 8
COPIES_DIFFER = "{0} computed two different results from the same inputs"


def checksum(data: bytes | memoryview) -> bytes:
    """XXH3 with 64 bits. It shows accidental damage only."""
    return xxh3_64_digest(data)


class ChecksummedChannel:
    """Ends each message with its checksum, and checks and removes that of each one received."""

    def __init__(self, inner: Channel, me: int) -> None:
        self._inner, self._me = inner, me

    def send(self, peer: int, kind: MessageKind, payload: bytes) -> None:
        self._inner.send(peer, kind, payload + checksum(payload))

    async def receive(self, peer: int, kind: MessageKind) -> bytes:
        message = await self._inner.receive(peer, kind)
        payload = message[:-CHECKSUM_BYTES]
        if checksum(payload) != message[-CHECKSUM_BYTES:]:
            raise CorruptionError("a message from {0} to {1} was damaged", peer, self._me)
        return payload


@dataclass(frozen=True, repr=False)
class Copy:
    """What one copy of a party's computation starts from."""

    number: int
    channel: Channel
    keys: Stream
    """The source of all its keys. Both copies have the same one, which is new for each run."""


class _Lockstep:
    """Joins two copies to one channel. They wait for each other whenever they receive."""

    def __init__(self, channel: Channel, me: int) -> None:
        self._channel, self._me = channel, me
        self._unconfirmed: deque[tuple[int, int, MessageKind, bytes]] = deque()
        self._waiting: tuple[object, asyncio.Future[bytes]] | None = None
        self.broken = False
        """The run has failed for a reason that both copies share."""

    def _differ(self) -> CorruptionError:
        self.broken = True
        return CorruptionError(COPIES_DIFFER, self._me)

    def send(self, copy: int, peer: int, kind: MessageKind, payload: bytes) -> None:
        if not self._unconfirmed or self._unconfirmed[0][0] == copy:
            self._unconfirmed.append((copy, peer, kind, payload))
        elif self._unconfirmed.popleft()[1:] == (peer, kind, payload):
            self._channel.send(peer, kind, payload)
        else:
            raise self._differ()

    async def meet(self, step: object, receive: Callable[[], Awaitable[bytes]] | None) -> bytes:
        """Waits until the other copy has reached the same step, and then receives for both."""
        if self._waiting is None:
            self._waiting = step, asyncio.get_running_loop().create_future()
            return await self._waiting[1]
        (other_step, other), self._waiting = self._waiting, None
        if other_step != step or self._unconfirmed:
            raise self._differ()
        try:
            message = await receive() if receive else b""
        except Exception:
            self.broken = True
            raise
        if not other.cancelled():
            other.set_result(message)
        return message

    async def receive(self, peer: int, kind: MessageKind) -> bytes:
        return await self.meet((peer, kind), lambda: self._channel.receive(peer, kind))


@dataclass(frozen=True, repr=False)
class _LockstepChannel:
    lockstep: _Lockstep
    copy: int

    def send(self, peer: int, kind: MessageKind, payload: bytes) -> None:
        self.lockstep.send(self.copy, peer, kind, payload)

    async def receive(self, peer: int, kind: MessageKind) -> bytes:
        return await self.lockstep.receive(peer, kind)


async def run_once(channel: Channel, me: int, program: Callable[[Copy], Awaitable[T]]) -> list[T]:
    """With checksums alone. The list has the one result."""
    return [await program(Copy(0, ChecksummedChannel(channel, me), Stream(fresh_key())))]


async def run_twice(
    channel: Channel,
    me: int,
    program: Callable[[Copy], Awaitable[T]],
    link_errors: tuple[type[Exception], ...] = (),
) -> list[T]:
    """Both copies' results, which the caller must compare before it lets either leave.

    Each copy should have inputs of its own, as damage to an array that both read goes unnoticed.
    Raises CorruptionError as soon as the copies differ in what they send, await or raise.
    One copy alone may raise one of `link_errors`, as a link can fail at any moment.
    """
    lockstep, key = _Lockstep(channel, me), fresh_key()

    async def run(number: int) -> T:
        own = ChecksummedChannel(_LockstepChannel(lockstep, number), me)
        try:
            result = await program(Copy(number, own, Stream(key)))
        except Exception as error:
            if not lockstep.broken and not isinstance(error, link_errors):
                await lockstep.meet(type(error), None)
            raise
        await lockstep.meet("finished", None)
        return result

    tasks = [asyncio.create_task(run(number)) for number in range(2)]
    try:
        return await asyncio.gather(*tasks)
    finally:
        for task in tasks:
            task.cancel()
