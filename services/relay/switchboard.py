"""Who may connect, and to whom. Errors here are read after the words "the relay"."""

import asyncio
import secrets
import time
from contextlib import suppress
from dataclasses import dataclass, field
from typing import cast

from fedspn.base.errors import FedSpnError, OverloadedError, RefusedError
from fedspn.base.relay.handshake import AbsentError
from fedspn.base.relay.pipe import Answering, Carrier, Pipe, first_of
from fedspn.base.relay.websocket import OPENING_SECONDS, ClosedError, WebSocket
from fedspn.base.trust.identity import ROLES, SERVICE_ROLES, Identity, ServiceRole
from fedspn.base.trust.roster import RELAYED, host_and_port
from fedspn.base.trust.signing import decode, verify_request
from fedspn.base.wire.links import Link
from fedspn.v1 import relay_pb2 as pb
from fedspn.v1.common_pb2 import Signed
from services.common import metrics
from services.common.logs import log
from services.common.trust import Trust
from services.relay.config import RelayConfig
from services.relay.quotas import MemberQuotas

_AGREED = pb.RelayAnswer().SerializeToString()
_MOST_STRANGERS = 2048
_RETURN_SECONDS = 2
_RECHECK_SECONDS = 2


@dataclass(frozen=True)
class _Call:
    callee: str
    accepted: asyncio.Future[Carrier] = field(default_factory=asyncio.Future)
    over: asyncio.Event = field(default_factory=asyncio.Event)


async def _pump(source: Carrier, sink: Carrier) -> None:
    while True:
        await sink.send(await source.recv())


class Switchboard:
    def __init__(self, config: RelayConfig, trust: Trust) -> None:
        self._routes, self._trust, self._shares = config.routes, trust, MemberQuotas(config)
        self._strangers: dict[WebSocket, None] = {}
        self._certificates: dict[WebSocket, bytes] = {}
        self._listeners: dict[str, list[WebSocket]] = {}
        """By site, the oldest first. The newest is called, and the one before it once that goes."""
        self._arrived = asyncio.Condition()
        self._started, self._left = time.monotonic(), dict[str, float]()
        self._calls: dict[bytes, _Call] = {}
        self._answering = Answering()

    async def recheck(self) -> None:
        """Periodically cut connections whose certificate has expired, been revoked or left the
        roster.
        """
        while True:
            await asyncio.sleep(_RECHECK_SECONDS)
            refused = set()
            for certificate in set(self._certificates.values()):
                try:
                    self._trust.verify(certificate)
                except RefusedError:
                    refused.add(certificate)
            for socket, certificate in list(self._certificates.items()):
                if certificate in refused:
                    socket.abort()

    async def serve(self, socket: WebSocket) -> None:
        with suppress(ClosedError, TimeoutError):
            try:
                caller, hello = await self._greet(socket)
                if hello.intent == pb.RELAY_INTENT_ACCEPT:
                    await self._accept(socket, caller, hello.ring.ticket)
                    return
                with self._shares.connection(caller):
                    if hello.intent == pb.RELAY_INTENT_LISTEN:
                        await self._listen(socket, caller)
                    elif hello.intent == pb.RELAY_INTENT_CALL:
                        await self._call(socket, caller, hello)
                    else:
                        answer = pb.RelayAnswer(
                            certificate_expiry=int(self._trust.expiry()),
                            warnings=self._trust.local_warnings(),
                        )
                        await socket.send(answer.SerializeToString())
            except FedSpnError as error:
                absent, busy = isinstance(error, AbsentError), isinstance(error, OverloadedError)
                if not absent:
                    metrics.REFUSALS.labels("overloaded" if busy else "refused").inc()
                    log.warning("the relay %s", error)
                answer = pb.RelayAnswer(
                    error=str(error), absent=absent, refused=not (absent or busy)
                )
                await socket.send(answer.SerializeToString())
            finally:
                self._certificates.pop(socket, None)
                await socket.close()

    async def _greet(self, socket: WebSocket) -> tuple[Identity, pb.RelayHello]:
        if len(self._strangers) >= _MOST_STRANGERS:  # the oldest, so that idlers keep nobody out
            oldest = next(iter(self._strangers))
            del self._strangers[oldest]
            oldest.abort()
        self._strangers[socket] = None
        try:
            async with asyncio.timeout(OPENING_SECONDS):
                challenge = secrets.token_bytes(32)
                await socket.send(challenge)
                signed = decode(Signed, await socket.recv_bytes())
            caller, hello = verify_request(self._trust.verify, signed, pb.RelayHello, ROLES)
        except FedSpnError as error:
            raise RefusedError(f"does not accept the caller: {error}") from None
        finally:
            self._strangers.pop(socket, None)
        owner = self._trust.roster.relays.get(hello.relay)
        if hello.challenge != challenge or not owner or owner.name != self._trust.me.member:
            raise RefusedError("was shown a proof that was made for another connection")
        self._certificates[socket] = signed.certificate
        return caller, hello

    async def _listen(self, socket: WebSocket, caller: Identity) -> None:
        name = caller.member
        if caller.role != "party":
            raise RefusedError(f"takes no calls for {caller}; compare roster fingerprints")
        await socket.send(_AGREED)
        self._listeners.setdefault(name, []).append(socket)
        try:
            async with self._arrived:
                self._arrived.notify_all()
            await socket.recv()  # a listener says nothing more
        finally:
            self._listeners[name].remove(socket)
            if not self._listeners[name]:
                del self._listeners[name]
                self._left[name] = time.monotonic()

    async def _call(self, socket: WebSocket, caller: Identity, hello: pb.RelayHello) -> None:
        """Connect a caller to the service that it names. Only the roster says where that is."""
        reachable_roles = ["coordinator", "gateway"]
        if caller.role in SERVICE_ROLES:
            reachable_roles.append("party")
        role, roster = cast(ServiceRole, hello.role), self._trust.roster
        if role not in reachable_roles:
            raise RefusedError(f"does not connect {caller} to that role")
        if hello.member not in roster.running(role):
            raise AbsentError("does not have that service on its roster; compare fingerprints")
        link, near = (
            Link.to(roster, hello.member, role),
            self._shares.metered(socket, caller),
        )
        ring = pb.RelayRing(pipe=caller.uri.encode() + hello.ring.pipe, resumed=hello.ring.resumed)
        if await self._ends_at_party(link, ring):
            await self._splice(near, link.member, hello.ring)
            return
        dialled = None if ring.resumed else await self._dial(link)

        async def dial() -> Pipe:
            nonlocal dialled
            assert dialled
            pipe, dialled = dialled, None
            return pipe

        try:
            await near.send(_AGREED)
            await self._answering.take(ring, near, dial)
        finally:
            if dialled:
                dialled.close()

    async def _ends_at_party(self, link: Link, ring: pb.RelayRing) -> bool:
        """Whether the callee holds the pipe's far end, so that the pipe outlives this relay.

        A party with an address of its own listens here too, if it can. If not, it is dialled.
        """
        if link.address == RELAYED:
            return True
        if link.role != "party" or self._answering.holds(ring):
            return False
        if ring.resumed or link.member in self._listeners:
            return True
        (await self._dial(link)).close()  # one that is down is reported without a wait
        with suppress(TimeoutError):  # either of us may have only just started
            async with asyncio.timeout(_RETURN_SECONDS), self._arrived:
                await self._arrived.wait_for(lambda: link.member in self._listeners)
        return link.member in self._listeners

    async def _dial(self, link: Link) -> Pipe:
        host, port = host_and_port(self._routes.get(link.address, link.address))
        try:
            async with asyncio.timeout(OPENING_SECONDS):
                loop = asyncio.get_running_loop()
                return (await loop.create_connection(Pipe, host, port))[1]
        except OSError:
            raise AbsentError(f"works, but cannot reach {link}; tell the hub") from None

    async def _splice(self, near: Carrier, callee: str, ring: pb.RelayRing) -> None:
        ring.ticket, call = secrets.token_bytes(16), _Call(callee)
        self._calls[ring.ticket] = call
        try:
            try:
                away = time.monotonic() - self._left.get(callee, self._started)
                async with asyncio.timeout(max(0, _RETURN_SECONDS - away)), self._arrived:
                    await self._arrived.wait_for(lambda: callee in self._listeners)
                async with asyncio.timeout(OPENING_SECONDS):
                    await self._listeners[callee][-1].send(ring.SerializeToString())
                    far = await call.accepted
            except (TimeoutError, ClosedError, KeyError):
                raise AbsentError(
                    f"works, but site {callee} is not connected to it; that site can run "
                    "`fedspn doctor --config FILE`"
                ) from None
            await near.send(_AGREED)
            await first_of(_pump(near, far), _pump(far, near))
        finally:
            del self._calls[ring.ticket]
            call.over.set()

    async def _accept(self, socket: WebSocket, caller: Identity, ticket: bytes) -> None:
        call = self._calls.get(ticket)
        if call is None or caller != Identity(call.callee, "party"):
            raise AbsentError("has no such call waiting")
        await socket.send(_AGREED)
        if not call.accepted.done():
            call.accepted.set_result(self._shares.metered(socket, caller))
            await call.over.wait()
