"""Opening one WebSocket to a relay, and saying which hop failed if that cannot be done."""

import asyncio
import re
import socket
import ssl
from pathlib import Path
from typing import Any, cast

from picows import WSHandshakeError, ws_connect
from python_socks import ProxyError

from fedspn.base.errors import FedSpnError, InputError, RefusedError, UnavailableError
from fedspn.base.relay.proxy import ASK, Proxy, dial
from fedspn.base.relay.websocket import OPENING_SECONDS, SOCKET_OPTIONS, ClosedError, WebSocket
from fedspn.base.trust.credential import Credential
from fedspn.base.trust.roster import host_and_port
from fedspn.base.trust.signing import decode, sign
from fedspn.base.wire.outer_tls import client_context, distrust
from fedspn.base.wire.routing import Routing, proxy_name
from fedspn.v1.relay_pb2 import RelayAnswer, RelayHello

PATH = "/fedspn/relay/v1"


class AbsentError(UnavailableError):
    """The relay was reached, and the service behind it was not."""


def _tls(roots: str, proxy_ca: Path | None) -> ssl.SSLContext:
    """The outer TLS only has to satisfy proxies. The mutual TLS inside it does the protecting."""
    return client_context({"proxy_ca": proxy_ca}, roots)


def _hop(error: Exception, relay: str, proxy: str | None) -> str:
    """An HTTP proxy's own failures are worded by `Proxy`."""
    via = f"the proxy {proxy_name(proxy)}" if proxy else ""
    if isinstance(error, socket.gaierror):
        name = via or f"the relay {relay}"
        return f"DNS does not know {name}; check its spelling, or {ASK} which proxy to use"
    if isinstance(error, ssl.SSLCertVerificationError):
        fix = f"if a proxy inspects TLS, {ASK} for its CA certificate, and set proxy_ca"
        return distrust(error, f"the relay {relay}", fix)
    reply = error.raw_header if isinstance(error, WSHandshakeError) else None
    if line := re.match(rb"HTTP/1\.[01] ([2-9]\d\d)", reply or b""):
        if (status := int(line[1])) >= 500:
            return f"the relay {relay} is down behind its web server (HTTP {status}); tell the hub"
        return f"a proxy answers HTTP {status} for the relay {relay}; {ASK} to allow WebSocket"
    if isinstance(error, ProxyError) or (via and type(error) is ConnectionRefusedError):
        return f"{via} does not accept connections; check its address, or {ASK}"
    if isinstance(error, ConnectionRefusedError):
        return f"the relay {relay} refuses connections; ask the hub if it is up"
    if isinstance(error, WSHandshakeError | ssl.SSLError | ConnectionError):
        return f"the connection to the relay {relay} was cut; {ASK} to allow WebSocket"
    if via:
        return f"{via} does not answer for the relay {relay}; check its address, or {ASK}"
    return (
        f"the relay {relay} does not answer, as if a firewall drops the packets; {ASK} to allow "
        "HTTPS to it, or for a proxy"
    )


async def _upgraded(
    relay: str,
    tls: ssl.SSLContext,
    route: str | None,
    proxy: str | None,
    proxy_ca: Path | None = None,
) -> WebSocket:
    """Connect, and upgrade to a WebSocket.

    It follows no redirect, as only the roster may say where a relay is.
    """
    options: dict[str, Any] = SOCKET_OPTIONS | {"ssl_context": tls}
    if route:
        options["socket_factory"] = lambda _: dial(*host_and_port(route))
    elif proxy and proxy.startswith(("http:", "https:")):
        through = await Proxy(proxy, proxy_ca).connect(relay, f"the relay {relay}")
        options["socket_factory"] = lambda _: through
    else:
        options["proxy"] = proxy  # the environment may name a SOCKS proxy
    async with asyncio.timeout(OPENING_SECONDS):
        _, opened = await ws_connect(
            lambda *_: WebSocket(), f"wss://{relay}{PATH}", max_redirects=0, **options
        )
    if opened is None:
        raise ClosedError
    return cast(WebSocket, opened)


async def open_socket(
    relay: str, roots: str, routing: Routing, credential: Credential, hello: RelayHello
) -> tuple[WebSocket, RelayAnswer]:
    """`relay` is its address on the roster, and `roots` those of its member."""
    tls, proxy, opened = _tls(roots, routing.proxy_ca), routing.web_proxy(relay), None
    try:
        login = proxy and routing.with_password(proxy)
        opened = await _upgraded(relay, tls, routing.routes.get(relay), login, routing.proxy_ca)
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
        if isinstance(error, InputError):  # a password file, which may soon be back
            raise UnavailableError(str(error)) from None
        if isinstance(error, FedSpnError) or not isinstance(error, Exception):
            raise
        raise UnavailableError(_hop(error, relay, proxy)) from None
    return opened, answer
