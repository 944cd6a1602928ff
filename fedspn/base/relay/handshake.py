"""Opening one WebSocket to a relay, and saying which hop failed if that cannot be done."""

import asyncio
import re
import socket
import ssl
from functools import lru_cache
from pathlib import Path
from typing import Any, cast

from picows import WSHandshakeError, ws_connect
from python_socks import ProxyError

from fedspn.base.errors import FedSpnError, InputError, RefusedError, UnavailableError
from fedspn.base.relay.websocket import OPENING_SECONDS, SOCKET_OPTIONS, ClosedError, WebSocket
from fedspn.base.trust.credential import Credential
from fedspn.base.trust.roster import host_and_port
from fedspn.base.trust.signing import decode, sign
from fedspn.base.wire.routing import Routing, proxy_name
from fedspn.v1.relay_pb2 import RelayAnswer, RelayHello

PATH = "/fedspn/relay/v1"
_ASK = "ask the network team"


class AbsentError(UnavailableError):
    """The relay was reached, and the service behind it was not."""


@lru_cache(maxsize=8)
def _tls(root: str, proxy_ca: Path | None) -> ssl.SSLContext:
    """The outer TLS only has to satisfy proxies. The mutual TLS inside it does the protecting."""
    context = ssl.create_default_context()
    context.load_verify_locations(cadata=root)
    if proxy_ca:
        try:
            context.load_verify_locations(proxy_ca)
        except OSError:
            raise InputError(f"proxy_ca: {proxy_ca} is not a file of PEM certificates") from None
    return context


def _hop(error: Exception, relay: str, proxy: str | None) -> str:
    via = f"the proxy {proxy_name(proxy)}" if proxy else ""
    if isinstance(error, socket.gaierror):
        name = via or f"the relay {relay}"
        return f"DNS does not know {name}; check its spelling, or {_ASK} which proxy to use"
    if isinstance(error, ProxyError) and (answered := re.search(r"status (\d+)", str(error))):
        status = int(answered[1])
        if status in (401, 407):
            return (
                f"{via} wants a user name and password, or does not accept these; {_ASK} for an "
                "account, and set the proxy as http://USER:PASSWORD@HOST:PORT"
            )
        if status < 500:
            return f"{via} forbids the connection (HTTP {status}); {_ASK} to allow {relay}"
        return (
            f"{via} cannot reach the relay {relay} (HTTP {status}); ask the hub if it is up, "
            f"and {_ASK} if the proxy can resolve it"
        )
    if isinstance(error, ssl.SSLCertVerificationError):
        return (
            f"the certificate shown for the relay {relay} is not trusted ({error.verify_message}); "
            f"if a proxy inspects TLS, {_ASK} for its CA certificate, and set proxy_ca"
        )
    reply = error.raw_header if isinstance(error, WSHandshakeError) else None
    if line := re.match(rb"HTTP/1\.[01] ([2-9]\d\d)", reply or b""):
        if (status := int(line[1])) >= 500:
            return f"the relay {relay} is down behind its web server (HTTP {status}); tell the hub"
        return f"a proxy answers HTTP {status} for the relay {relay}; {_ASK} to allow WebSocket"
    if isinstance(error, ProxyError) or (via and type(error) is ConnectionRefusedError):
        return f"{via} does not accept connections; check its address, or {_ASK}"
    if isinstance(error, ConnectionRefusedError):
        return f"the relay {relay} refuses connections; ask the hub if it is up"
    if isinstance(error, WSHandshakeError | ssl.SSLError | ConnectionError):
        return f"the connection to the relay {relay} was cut; {_ASK} to allow WebSocket"
    if via:
        return f"{via} does not answer for the relay {relay}; check its address, or {_ASK}"
    return f"the relay {relay} does not answer; {_ASK} to allow HTTPS to it, or for a proxy"


async def _connected(address: str) -> socket.socket:
    return await asyncio.to_thread(
        socket.create_connection, host_and_port(address), OPENING_SECONDS
    )


async def _upgraded(
    relay: str, tls: ssl.SSLContext, route: str | None, proxy: str | None
) -> WebSocket:
    """Connect, and upgrade to a WebSocket.

    It follows no redirect, as only the roster may say where a relay is.
    """
    options: dict[str, Any] = SOCKET_OPTIONS | {"ssl_context": tls, "proxy": proxy}
    if route:
        options["socket_factory"] = lambda _: _connected(route)
    if proxy and proxy.startswith("https:"):
        options["proxy_ssl_context"] = tls
    async with asyncio.timeout(OPENING_SECONDS):
        _, opened = await ws_connect(
            lambda *_: WebSocket(), f"wss://{relay}{PATH}", max_redirects=0, **options
        )
    if opened is None:
        raise ClosedError
    return cast(WebSocket, opened)


async def open_socket(
    relay: str, root: str, routing: Routing, credential: Credential, hello: RelayHello
) -> WebSocket:
    """`relay` is its address on the roster, and `root` that of its member."""
    tls, proxy, opened = _tls(root, routing.proxy_ca), routing.relay_proxy(relay), None
    try:
        opened = await _upgraded(relay, tls, routing.routes.get(relay), proxy)
        async with asyncio.timeout(2 * OPENING_SECONDS):
            proof = RelayHello(challenge=await opened.recv_bytes(), relay=relay)
            proof.MergeFrom(hello)
            await opened.send(sign(credential, proof).SerializeToString())
            answer = decode(RelayAnswer, await opened.recv_bytes())
        if answer.error:
            kind = RefusedError if answer.refused else UnavailableError
            raise (AbsentError if answer.absent else kind)(
                f"the relay {relay} {answer.error[:300]}"
            )
    except BaseException as error:
        if opened:
            opened.abort()
        if isinstance(error, FedSpnError) or not isinstance(error, Exception):
            raise
        raise UnavailableError(_hop(error, relay, proxy)) from None
    return opened
