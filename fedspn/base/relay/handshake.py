"""Opening one WebSocket to a relay, and saying which hop failed if that cannot be done."""

import asyncio
import logging
import socket
import ssl
from functools import lru_cache
from pathlib import Path
from typing import Any

from websockets import exceptions
from websockets.asyncio.client import ClientConnection, connect

from fedspn.base.errors import FedSpnError, InputError, RefusedError, UnavailableError
from fedspn.base.relay.pipe import MESSAGE_BYTES
from fedspn.base.trust.credential import Credential
from fedspn.base.trust.signing import decode, sign
from fedspn.base.wire.routing import Routing, proxy_name
from fedspn.v1.relay_pb2 import RelayAnswer, RelayHello

PATH = "/fedspn/relay/v1"
OPENING_SECONDS = 8
_QUIET = logging.Logger("websockets", logging.CRITICAL + 1)
SOCKET_OPTIONS: dict[str, Any] = {
    "compression": None,
    "open_timeout": OPENING_SECONDS,
    "ping_interval": 8,
    "ping_timeout": 12,
    "close_timeout": 1,
    "max_size": MESSAGE_BYTES,
    "max_queue": 8,
    "write_limit": 2 * MESSAGE_BYTES,
    "logger": _QUIET,
}
_ASK = "ask the network team"


class AbsentError(UnavailableError):
    """The relay was reached, and the service behind it was not."""


class _Connect(connect):
    def process_redirect(self, exc: Exception) -> Exception:
        """Only the roster says where a relay is."""
        return exc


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
    if isinstance(error, exceptions.InvalidProxyStatus):
        status = error.response.status_code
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
    if isinstance(error, exceptions.InvalidStatus):
        if (status := error.response.status_code) >= 500:
            return f"the relay {relay} is down behind its web server (HTTP {status}); tell the hub"
        return f"a proxy answers HTTP {status} for the relay {relay}; {_ASK} to allow WebSocket"
    if isinstance(error, exceptions.ProxyError) or (via and type(error) is ConnectionRefusedError):
        return f"{via} does not accept connections; check its address, or {_ASK}"
    if isinstance(error, ConnectionRefusedError):
        return f"the relay {relay} refuses connections; ask the hub if it is up"
    if isinstance(error, exceptions.WebSocketException | ssl.SSLError | ConnectionError):
        return f"the connection to the relay {relay} was cut; {_ASK} to allow WebSocket"
    if via:
        return f"{via} does not answer for the relay {relay}; check its address, or {_ASK}"
    return f"the relay {relay} does not answer; {_ASK} to allow HTTPS to it, or for a proxy"


async def open_socket(
    relay: str, root: str, routing: Routing, credential: Credential, hello: RelayHello
) -> ClientConnection:
    """`relay` is its address on the roster, and `root` that of its member."""
    options: dict[str, Any] = SOCKET_OPTIONS | {"ssl": _tls(root, routing.proxy_ca)}
    if relay in routing.routes:
        host, _, port = routing.routes[relay].rpartition(":")
        options |= {"host": host.strip("[]"), "port": int(port)}
    if (proxy := routing.relay_proxy(relay)) and proxy.startswith("https:"):
        options["proxy_ssl"] = options["ssl"]
    opened = None
    try:
        opened = await _Connect(f"wss://{relay}{PATH}", proxy=proxy, **options)
        async with asyncio.timeout(2 * OPENING_SECONDS):
            proof = RelayHello(challenge=await opened.recv(decode=False), relay=relay)
            proof.MergeFrom(hello)
            await opened.send(sign(credential, proof).SerializeToString())
            answer = decode(RelayAnswer, await opened.recv(decode=False))
        if answer.error:
            kind = RefusedError if answer.refused else UnavailableError
            raise (AbsentError if answer.absent else kind)(
                f"the relay {relay} {answer.error[:300]}"
            )
    except BaseException as error:
        if opened:
            opened.transport.abort()
        if isinstance(error, FedSpnError) or not isinstance(error, Exception):
            raise
        raise UnavailableError(_hop(error, relay, proxy)) from None
    return opened
