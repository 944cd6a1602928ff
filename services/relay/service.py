"""The relay's ports."""

import socket
import ssl
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from http import HTTPStatus
from pathlib import Path

from websockets.asyncio.server import ServerConnection, serve
from websockets.http11 import Request, Response

from fedspn.base.errors import FedSpnError
from fedspn.base.relay.handshake import PATH, SOCKET_OPTIONS
from fedspn.base.trust.credential import CERTIFICATE_FILE, KEY_FILE, RenewingCredential
from services.common.monitoring import listening_socket
from services.common.runtime import Runtime, running
from services.relay.config import RelayConfig
from services.relay.switchboard import Switchboard


def _tls(folder: Path) -> ssl.SSLContext:
    """It follows the folder, as certificates are renewed in place."""
    credential = RenewingCredential(folder)

    def context() -> ssl.SSLContext:
        made = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        made.load_cert_chain(folder / CERTIFICATE_FILE, folder / KEY_FILE)
        return made

    served, first = credential.current(), context()
    latest = first

    def choose(connection: ssl.SSLObject | ssl.SSLSocket, *_: object) -> None:
        nonlocal served, latest
        if credential.current() is not served:
            served, latest = credential.current(), context()
        connection.context = latest

    first.sni_callback = choose
    return first


def _only_our_path(connection: ServerConnection, request: Request) -> Response | None:
    if request.path == PATH:
        return None
    status = HTTPStatus.OK if request.path == "/" else HTTPStatus.NOT_FOUND
    return connection.respond(status, "This is a fedspn relay.\n")


def _port(address: str) -> socket.socket:
    try:
        return listening_socket(address)
    except OSError as error:
        raise FedSpnError(f"cannot listen on {address}: {error.strerror}") from None


@asynccontextmanager
async def serving(config: RelayConfig) -> AsyncIterator[Runtime]:
    async with running("relay", config) as runtime, AsyncExitStack() as stack:
        switchboard = Switchboard(config, runtime.trust)
        runtime.background.start(switchboard.recheck())
        ports: dict[str, ssl.SSLContext | None] = {
            config.listen: _tls(config.web_certificate or config.identity)
        }
        ports |= {config.plain_listen: None} if config.plain_listen else {}
        for address, tls in ports.items():
            server = serve(
                switchboard.serve,
                sock=_port(address),
                ssl=tls,
                backlog=1024,
                process_request=_only_our_path,
                server_header=None,
                **SOCKET_OPTIONS,
            )
            await stack.enter_async_context(server)
        yield runtime
