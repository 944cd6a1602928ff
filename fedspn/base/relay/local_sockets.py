"""The event loop that carries tunnelled bytes, and the local sockets by which gRPC reaches it."""

import asyncio
import logging
import os
import secrets
import socket
import struct
import sys
import threading
from contextlib import suppress
from functools import cache
from typing import Any

from fedspn.base.relay.pipe import first_of

Streams = tuple[asyncio.StreamReader, asyncio.StreamWriter]
BUFFER_BYTES = 1 << 20


def _report(loop: object, context: dict[str, Any]) -> None:
    """Log the event loop's errors, except cut connections, which are normal here."""
    error = context.get("exception")
    kind = error if isinstance(error, type) else type(error)  # aiofastnet may give only the class
    if error is not None and not issubclass(kind, OSError):
        logging.getLogger("fedspn").error("the tunnel failed", exc_info=error)


@cache
def tunnel_loop() -> asyncio.AbstractEventLoop:
    """Return the tunnel's event loop.

    It has its own thread, so bytes move while a party computes.
    """
    try:
        from uvloop import new_event_loop
    except ImportError:
        loop = asyncio.new_event_loop()
    else:
        loop = new_event_loop()
    loop.set_exception_handler(_report)
    threading.Thread(target=loop.run_forever, name="fedspn-tunnel", daemon=True).start()
    return loop


def local_socket() -> tuple[socket.socket, str]:
    """A listening socket, and gRPC's name for it."""
    if sys.platform != "linux":
        listener = socket.create_server(("127.0.0.1", 0))
        return listener, f"ipv4:127.0.0.1:{listener.getsockname()[1]}"
    listener, name = socket.socket(socket.AF_UNIX), f"fedspn-{secrets.token_hex(12)}"
    listener.bind(f"\0{name}")
    listener.listen()
    return listener, f"unix-abstract:{name}"


def is_ours(transport: asyncio.BaseTransport) -> bool:
    """Whether the local peer runs as the same user.

    Only Linux can tell, so elsewhere it is True.

    Another user of this machine must not spend the member's quota at the relay.
    """
    if sys.platform != "linux":
        return True
    peer = transport.get_extra_info("socket").getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
    return bool(struct.unpack("iII", peer)[1] == os.geteuid())


async def _copy(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    while (data := await reader.read(BUFFER_BYTES)) and not writer.is_closing():
        writer.write(data)
        await writer.drain()


async def splice(near: Streams, far: Streams) -> None:
    """Copy bytes both ways until either end closes, and then close both."""
    try:
        with suppress(OSError):
            await first_of(_copy(near[0], far[1]), _copy(far[0], near[1]))
    finally:
        near[1].close()
        far[1].close()
