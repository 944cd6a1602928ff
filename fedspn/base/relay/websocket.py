"""A WebSocket as `send` and `recv`, over picows, which copies the bytes least often."""

import asyncio
import logging
import ssl
from collections import deque
from contextlib import suppress
from typing import Any, Self

from picows import WSCloseCode, WSFrame, WSListener, WSMsgType, WSTransport

MESSAGE_BYTES = 1 << 18
OPENING_SECONDS = 8
_CLOSING_SECONDS, _MOST_WAITING = 1, 8
SOCKET_OPTIONS: dict[str, Any] = {
    "websocket_handshake_timeout": OPENING_SECONDS,
    "enable_auto_ping": True,
    "auto_ping_idle_timeout": 10,
    "auto_ping_reply_timeout": 10,
    "max_frame_size": MESSAGE_BYTES,
    "logger_name": logging.Logger("picows", logging.CRITICAL + 1),
}


class ClosedError(ConnectionError):
    """The WebSocket was closed, by either end or by a proxy between them."""


class WebSocket(WSListener):
    """One WebSocket, with flow control: in each direction the sender waits for a slow reader."""

    def __init__(self) -> None:
        self._waiting, self._fragments = deque[bytes | str](), bytearray()
        self._arrived, self._room, self._gone = asyncio.Event(), asyncio.Event(), asyncio.Event()
        self._paused = self._closing = self._is_text = False

    def on_ws_connected(self, transport: WSTransport) -> None:
        self._transport = transport
        transport.underlying_transport.set_write_buffer_limits(2 * MESSAGE_BYTES)
        self._room.set()

    def on_ws_frame(self, transport: WSTransport, frame: WSFrame) -> None:
        if (kind := frame.msg_type) == WSMsgType.CLOSE:
            self._closing = True
            transport.send_close(WSCloseCode.OK)
            transport.disconnect()
            asyncio.get_running_loop().call_later(_CLOSING_SECONDS, self.abort)
        elif kind != WSMsgType.PONG and not self._closing and not transport.is_close_frame_sent:
            if kind != WSMsgType.CONTINUATION:
                self._is_text = kind == WSMsgType.TEXT
            self._take(frame.get_payload_as_bytes(), whole=frame.fin)

    def _take(self, data: bytes, *, whole: bool) -> None:
        if self._fragments or not whole:  # a proxy may split a message
            self._fragments += data
            if len(self._fragments) > MESSAGE_BYTES:
                self.abort()
            if self._closing or not whole:
                return
            data, self._fragments = bytes(self._fragments), bytearray()
        self._waiting.append(data.decode(errors="replace") if self._is_text else data)
        self._arrived.set()
        self._pause(wanted=len(self._waiting) >= _MOST_WAITING)

    def _pause(self, *, wanted: bool) -> None:
        if (
            wanted != self._paused
            and not (below := self._transport.underlying_transport).is_closing()
        ):
            self._paused = wanted
            (below.pause_reading if wanted else below.resume_reading)()

    def on_ws_disconnected(self, transport: WSTransport) -> None:
        self._closing = True
        for event in (self._arrived, self._room, self._gone):
            event.set()

    def pause_writing(self) -> None:
        self._room.clear()

    def resume_writing(self) -> None:
        self._room.set()

    async def recv(self) -> bytes | str:
        """Return the next message.

        Raises ClosedError once it has closed and none is left to read.
        """
        while not self._waiting:
            if self._gone.is_set():
                raise ClosedError
            self._arrived.clear()
            self._pause(wanted=False)
            await self._arrived.wait()
        return self._waiting.popleft()

    async def recv_bytes(self) -> bytes:
        message = await self.recv()
        return message.encode() if isinstance(message, str) else message

    async def send(self, message: bytes | str) -> None:
        if self._closing:
            raise ClosedError
        self._transport.send(
            WSMsgType.TEXT if isinstance(message, str) else WSMsgType.BINARY, message
        )
        await self._room.wait()

    def shown_expiry(self) -> float | None:
        """When the certificate of the outer TLS expires, in Unix seconds."""
        shown = self._transport.underlying_transport.get_extra_info("peercert")
        return ssl.cert_time_to_seconds(shown["notAfter"]) if shown else None

    def abort(self) -> None:
        self._closing = True
        self._transport.disconnect(graceful=False)

    async def close(self) -> None:
        """Close it, after a short wait for the other end to read the last message."""
        self._closing = True
        try:
            self._pause(wanted=False)
            self._transport.send_close(WSCloseCode.OK)
            with suppress(TimeoutError):
                async with asyncio.timeout(_CLOSING_SECONDS):
                    await self._gone.wait()
        finally:
            self.abort()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()
