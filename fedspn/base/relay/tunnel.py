"""Local sockets that lead to services through a relay or a proxy, and a party's wait at relays.

gRPC connects to these sockets as it would to the services, so its mutual TLS runs end to end.
"""

import asyncio
import random
import secrets
import socket
import sys
import threading
import time
from collections.abc import Callable, Coroutine
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, TypeVar

from fedspn.base.errors import FedSpnError, RefusedError, UnavailableError
from fedspn.base.relay.handshake import AbsentError, open_socket
from fedspn.base.relay.local_sockets import BUFFER_BYTES, is_ours, local_socket, splice, tunnel_loop
from fedspn.base.relay.pipe import GRACE_SECONDS, Answering, Pipe
from fedspn.base.relay.proxy import Proxy
from fedspn.base.relay.websocket import ClosedError, WebSocket
from fedspn.base.trust.credential import RenewingCredential
from fedspn.base.trust.roster import Roster
from fedspn.base.trust.signing import decode
from fedspn.base.wire.links import Link
from fedspn.base.wire.routing import Routing
from fedspn.v1 import relay_pb2 as pb

T = TypeVar("T")
_ABSENT_SECONDS = 4
"""A party that is alive is back at a restarted relay within this time."""
_NEXT_RELAY_SECONDS = 1.0


class Tunnel:
    """A member's connections through the relays, or through its proxy. It is thread-safe."""

    def __init__(
        self, roster: Callable[[], Roster], credential: RenewingCredential, routing: Routing
    ) -> None:
        self._roster, self._credential, self._routing = roster, credential, routing
        self._targets: dict[Link, str] = {}
        self._tasks: set[asyncio.Task[Any]] = set()
        self._lock, self._answering, self._preferred = threading.Lock(), Answering(), ""
        self.trouble: dict[Link, FedSpnError] = {}
        """Why the last try at each link failed."""
        self.listening: dict[str, FedSpnError | None] = {}
        """By relay: None while this party can be called there."""

    def _start(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    def _submit(self, work: Coroutine[Any, Any, T]) -> Future[T]:
        async def tracked() -> T:
            return await self._start(work)

        return asyncio.run_coroutine_threadsafe(tracked(), tunnel_loop())

    def close(self) -> None:
        async def stop() -> None:
            for task in self._tasks:
                task.cancel()

        asyncio.run_coroutine_threadsafe(stop(), tunnel_loop())

    def target(self, link: Link, proxy: str | None = None) -> str:
        """gRPC's name for a socket that leads to `link`: through `proxy`, or else a relay."""
        with self._lock:
            if link not in self._targets:
                listener, self._targets[link] = local_socket()
                self._submit(
                    self._forward(listener, link, proxy) if proxy else self._serve(listener, link)
                )
            return self._targets[link]

    def check(self, relay: str) -> Future[tuple[pb.RelayAnswer, float | None]]:
        """Greet a relay, for its answer and for when the certificate shown for it expires."""

        async def greet() -> tuple[pb.RelayAnswer, float | None]:
            opened, answer = await self._greet(relay, pb.RelayHello())
            async with opened:
                return answer, opened.shown_expiry()

        return self._submit(greet())

    def listen(self, local: str) -> None:
        """Take calls at every relay, for the gRPC server on that abstract socket or local port."""
        self._submit(self._listen_everywhere(local))

    async def _open(self, relay: str, hello: pb.RelayHello) -> WebSocket:
        return (await self._greet(relay, hello))[0]

    async def _greet(self, relay: str, hello: pb.RelayHello) -> tuple[WebSocket, pb.RelayAnswer]:
        if (owner := self._roster().relays.get(relay)) is None:
            raise UnavailableError(f"the relay {relay} has left the roster")
        self._roster().verify(self._credential.current().der)  # or the relay logs every try
        return await open_socket(
            relay, owner.roots, self._routing, self._credential.current(), hello
        )

    async def _open_any(self, hello: pb.RelayHello, last: str) -> tuple[str, WebSocket]:
        """Return the first relay that answers, and its WebSocket.

        `last` is tried first. If a relay is silent for a moment, the next is tried alongside it.
        """
        relays = sorted(self._roster().relays, key=lambda r: (r != last, r != self._preferred))
        tries: dict[asyncio.Task[WebSocket], str] = {}
        errors: list[BaseException] = []
        if not relays:
            errors.append(UnavailableError("the roster has no relay"))
        try:
            while relays or tries:
                if relays:
                    relay = relays.pop(0)
                    tries[asyncio.create_task(self._open(relay, hello))] = relay
                done, _ = await asyncio.wait(
                    tries, timeout=_NEXT_RELAY_SECONDS, return_when=asyncio.FIRST_COMPLETED
                )
                for task in done:
                    relay = tries.pop(task)
                    if (error := task.exception()) is None:
                        self._preferred = relay
                        return relay, task.result()
                    errors.append(error)
        finally:
            for task in tries:
                if not task.cancel() and not task.exception():
                    task.result().abort()
        raise min(errors, key=lambda error: type(error) is UnavailableError)

    async def _serve(self, listener: socket.socket, link: Link) -> None:
        loop = asyncio.get_running_loop()

        def start(pipe: Pipe) -> None:
            self._start(self._call(pipe, link))

        class Calling(Pipe):
            def connection_made(self, transport: asyncio.BaseTransport) -> None:
                super().connection_made(transport)
                if is_ours(transport):
                    start(self)
                else:
                    self.close()

        create = loop.create_unix_server if sys.platform == "linux" else loop.create_server
        server = await create(Calling, sock=listener)
        try:
            await asyncio.Future()
        finally:
            server.close()

    async def _forward(self, listener: socket.socket, link: Link, url: str) -> None:
        async def carry(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
            try:
                if is_ours(writer.transport):
                    proxy = Proxy(self._routing.with_password(url), self._routing.proxy_ca)
                    opened = await proxy.connect(link.address)
                    self.trouble.pop(link, None)
                    far = await asyncio.open_connection(sock=opened, limit=BUFFER_BYTES)
                    await splice((reader, writer), far)
            except FedSpnError as error:
                self.trouble[link] = UnavailableError(str(error))
            finally:
                writer.close()

        def accept(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
            self._start(carry(reader, writer))

        start = asyncio.start_unix_server if sys.platform == "linux" else asyncio.start_server
        server = await start(accept, sock=listener, limit=BUFFER_BYTES)
        try:
            await asyncio.Future()
        finally:
            server.close()

    async def _call(self, pipe: Pipe, link: Link) -> None:
        hello = pb.RelayHello(intent=pb.RELAY_INTENT_CALL, member=link.member, role=link.role)
        hello.ring.pipe, relay = secrets.token_bytes(16), ""
        broke = absent = time.monotonic()
        try:
            while not pipe.over and not pipe.closed.is_set():
                try:
                    relay, opened = await self._open_any(hello, relay)
                except FedSpnError as error:
                    self.trouble[link], now = error, time.monotonic()
                    absent = absent if isinstance(error, AbsentError) else now
                    hopeless = now - broke > GRACE_SECONDS or now - absent > _ABSENT_SECONDS
                    if (
                        hopeless
                        or not hello.ring.resumed
                        or not isinstance(error, UnavailableError)
                    ):
                        return
                    await asyncio.sleep(random.uniform(0.1, 0.5))
                    continue
                self.trouble.pop(link, None)
                hello.ring.resumed = True
                async with opened:
                    await pipe.carry(opened)
                broke = absent = time.monotonic()
        finally:
            pipe.close()

    async def _listen_everywhere(self, local: str) -> None:
        running: dict[str, asyncio.Task[None]] = {}
        while True:
            relays = self._roster().relays
            for relay in running.keys() - relays.keys():
                running.pop(relay).cancel()
                self.listening.pop(relay, None)
            for relay in relays.keys() - running.keys():
                running[relay] = self._start(self._listen(relay, local))
            await asyncio.sleep(2)

    async def _listen(self, relay: str, local: str) -> None:
        failures = 0
        while True:
            try:
                hello = pb.RelayHello(intent=pb.RELAY_INTENT_LISTEN)
                async with await self._open(relay, hello) as opened:
                    self.listening[relay], failures = None, 0
                    while True:
                        ring = decode(pb.RelayRing, await opened.recv_bytes())
                        self._start(self._accept(relay, ring, local))
            except ClosedError:
                self.listening[relay] = UnavailableError(f"the link to the relay {relay} was cut")
            except FedSpnError as error:
                self.listening[relay], failures = error, failures + 1
            # A refusal seldom passes soon. A relay of release 0.2 refuses every direct party.
            refused = isinstance(self.listening[relay], RefusedError) and failures > 10
            if failures > 120 or refused:
                longest_pause = 10.0
            elif failures:
                longest_pause = 1.0
            else:
                longest_pause = 0.2
            await asyncio.sleep(random.uniform(0.05, longest_pause))

    async def _accept(self, relay: str, ring: pb.RelayRing, local: str) -> None:
        async def dial() -> Pipe:
            loop, (scheme, _, name) = asyncio.get_running_loop(), local.partition(":")
            if scheme == "unix-abstract":
                own = socket.socket(socket.AF_UNIX)
                own.connect(f"\0{name}")  # uvloop cannot dial an abstract name itself
                return (await loop.create_unix_connection(Pipe, sock=own))[1]
            return (await loop.create_connection(Pipe, scheme, int(name)))[1]

        hello = pb.RelayHello(intent=pb.RELAY_INTENT_ACCEPT, ring=ring)
        with suppress(FedSpnError, OSError):  # the caller learns of it, and tries again
            async with await self._open(relay, hello) as opened:
                await self._answering.take(ring, opened, dial)
