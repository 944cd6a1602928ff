"""One connection's bytes between two local sockets. It outlives the WebSockets that carry it.

Proxies cap how long a connection may live, and a long job must not start over each time. So both
ends keep what the other has not acknowledged, and go on from there on a new WebSocket, at any
relay. A binary message is data. A text message is how many of those have arrived, or `end`.
"""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Protocol, cast

from fedspn.base.relay.websocket import MESSAGE_BYTES, ClosedError
from fedspn.v1.relay_pb2 import RelayRing

GRACE_SECONDS = 25
"""How long a pipe waits for a new WebSocket."""
_WINDOW_BYTES = 8 << 20
_ACKNOWLEDGED_BYTES, _ACKNOWLEDGED_SECONDS = 1 << 20, 1
_END = "end"


class Carrier(Protocol):
    async def send(self, message: bytes | str, /) -> None: ...

    async def recv(self) -> bytes | str: ...


async def first_of(*work: Awaitable[object]) -> None:
    """Run `work` concurrently until one ends, cancel the rest, and raise whatever that one
    raised.
    """
    tasks = list(map(asyncio.ensure_future, work))
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
    min(done, key=tasks.index).result()


class Pipe(asyncio.Protocol):
    def __init__(self) -> None:
        self._unsent, self._unacknowledged = deque[bytes](), deque[bytes]()
        self._held_bytes = self._acknowledged = self._received = self._owed_bytes = 0
        self._reminder: asyncio.TimerHandle | None = None
        self._owes = self._paused = self.over = False
        self._work, self._room, self.closed = asyncio.Event(), asyncio.Event(), asyncio.Event()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._local = cast(asyncio.Transport, transport)
        self._local.set_write_buffer_limits(4 * MESSAGE_BYTES)
        self._room.set()

    def data_received(self, data: bytes) -> None:
        self._unsent += (data[i : i + MESSAGE_BYTES] for i in range(0, len(data), MESSAGE_BYTES))
        self._held_bytes += len(data)
        if self._held_bytes > _WINDOW_BYTES and not self._paused:
            self._paused = True
            self._local.pause_reading()
        self._work.set()

    def connection_lost(self, exc: Exception | None) -> None:
        for event in (self.closed, self._work, self._room):
            event.set()

    def pause_writing(self) -> None:
        self._room.clear()

    def resume_writing(self) -> None:
        self._room.set()

    def close(self) -> None:
        self.over = True
        self._local.close()

    async def carry(self, socket: Carrier) -> None:
        """Move the pipe's bytes over `socket`, until the pipe ends or the WebSocket breaks."""
        try:
            await socket.send(str(self._received))
            if (first := await socket.recv()) != _END:
                self._acknowledge(int(first))
                while self._unacknowledged:
                    self._unsent.appendleft(self._unacknowledged.pop())
                await first_of(self._receive(socket), self._send(socket))
        except ClosedError:
            if not self.closed.is_set():
                return
        except (ValueError, IndexError):
            pass  # the other end, or something on the way, does not keep to the protocol
        self.close()

    def _acknowledge(self, count: int) -> None:
        while self._acknowledged < count:
            self._held_bytes -= len(self._unacknowledged.popleft())
            self._acknowledged += 1
        if self._paused and self._held_bytes <= _WINDOW_BYTES and not self._local.is_closing():
            self._paused = False
            self._local.resume_reading()

    def _owe(self) -> None:
        if self._reminder:
            self._reminder.cancel()
        self._owes, self._owed_bytes, self._reminder = True, 0, None
        self._work.set()

    async def _send(self, socket: Carrier) -> None:
        while self._unsent or not self.closed.is_set():
            if self._owes:
                self._owes = False
                await socket.send(str(self._received))
            elif self._unsent:
                data = self._unsent.popleft()
                self._unacknowledged.append(data)
                await socket.send(data)
            else:
                self._work.clear()
                await self._work.wait()
        await socket.send(_END)

    async def _receive(self, socket: Carrier) -> None:
        """Handle incoming messages. It never sends, so that two full directions cannot deadlock."""
        while (message := await socket.recv()) != _END:
            if isinstance(message, str):
                self._acknowledge(int(message))
                continue
            if not self._local.is_closing():
                self._local.write(message)
            self._received += 1
            self._owed_bytes += len(message)
            if self._owed_bytes >= _ACKNOWLEDGED_BYTES:
                self._owe()
            elif self._reminder is None:
                loop = asyncio.get_running_loop()
                self._reminder = loop.call_later(_ACKNOWLEDGED_SECONDS, self._owe)
            await self._room.wait()


class Answering:
    """The ends of the pipes that others have opened."""

    def __init__(self) -> None:
        self._pipes: dict[bytes, tuple[Pipe, asyncio.Task[None]]] = {}

    def holds(self, ring: RelayRing) -> bool:
        return ring.pipe in self._pipes

    async def take(
        self, ring: RelayRing, socket: Carrier, dial: Callable[[], Awaitable[Pipe]]
    ) -> None:
        """Carry the pipe that `ring` names over `socket`, for as long as that WebSocket is of use.

        `dial` opens the local end of a new pipe. A resumed pipe that is unknown here is told to
        end.
        """
        if ring.pipe in self._pipes:
            pipe, earlier = self._pipes[ring.pipe]
            earlier.cancel()  # this end may not have noticed that the last WebSocket broke
        elif not ring.resumed:
            pipe, earlier = await dial(), None
        else:
            with suppress(ClosedError):
                await socket.send(_END)
            return

        async def carry() -> None:
            if earlier:
                await asyncio.wait([earlier])
            await pipe.carry(socket)

        def forget() -> None:
            if self._pipes.get(ring.pipe) == (pipe, task):
                del self._pipes[ring.pipe]
                pipe.close()

        self._pipes[ring.pipe] = pipe, (task := asyncio.create_task(carry()))
        try:
            await asyncio.wait([task])
        finally:
            task.cancel()
            asyncio.get_running_loop().call_later(0 if pipe.over else GRACE_SECONDS, forget)
