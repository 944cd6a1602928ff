"""The relay's ports."""

import asyncio
import socket
import ssl
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from http import HTTPStatus
from pathlib import Path
from typing import Any

from picows import (
    WSTransport,
    WSUpgradeRequest,
    WSUpgradeResponse,
    WSUpgradeResponseWithListener,
    ws_create_server,
)

from fedspn.base.errors import FedSpnError
from fedspn.base.relay.handshake import PATH
from fedspn.base.relay.websocket import OPENING_SECONDS, SOCKET_OPTIONS, WebSocket
from fedspn.base.trust.credential import CERTIFICATE_FILE, KEY_FILE, RenewingCredential
from services.common.monitoring import listening_socket
from services.common.runtime import Runtime, running
from services.relay.config import RelayConfig
from services.relay.switchboard import Switchboard

_RENEWAL_SECONDS = 2


def _load(context: ssl.SSLContext, folder: Path) -> None:
    for each in (ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), context):  # a bad pair spoils a context
        each.load_cert_chain(folder / CERTIFICATE_FILE, folder / KEY_FILE)


async def _renew(context: ssl.SSLContext, folder: Path, credential: RenewingCredential) -> None:
    """Load each renewed certificate into `context`, as picows cannot choose one per connection."""
    served = credential.current()
    while True:
        await asyncio.sleep(_RENEWAL_SECONDS)
        if (latest := credential.current()) is not served:
            with suppress(OSError):
                _load(context, folder)
                served = latest


def _port(address: str) -> socket.socket:
    try:
        return listening_socket(address)
    except OSError as error:
        raise FedSpnError(f"cannot listen on {address}: {error.strerror}") from None


@asynccontextmanager
async def serving(config: RelayConfig) -> AsyncIterator[Runtime]:
    async with running("relay", config) as runtime, AsyncExitStack() as stack:
        switchboard = Switchboard(config, runtime.trust)
        runtime.background.keep("recheck-certificates", switchboard.recheck)
        folder, context = (
            config.web_certificate or config.identity,
            ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER),
        )
        credential = (
            RenewingCredential(folder) if config.web_certificate else runtime.trust.credential
        )
        _load(context, folder)
        runtime.background.keep("renew-certificate", lambda: _renew(context, folder, credential))

        class Served(WebSocket):
            def on_ws_connected(self, transport: WSTransport) -> None:
                super().on_ws_connected(transport)
                runtime.background.start(switchboard.serve(self))

        def answer(request: WSUpgradeRequest) -> WebSocket | WSUpgradeResponseWithListener:
            if request.path == PATH.encode():
                return Served()
            page = WSUpgradeResponse.create_ok_response(b"This is a fedspn relay.\n")
            page.status = HTTPStatus.OK if request.path == b"/" else HTTPStatus.NOT_FOUND
            return WSUpgradeResponseWithListener(page, None)

        ports: dict[str, dict[str, Any]] = {
            config.listen: {"ssl": context, "ssl_handshake_timeout": OPENING_SECONDS}
        }
        ports |= {config.plain_listen: {}} if config.plain_listen else {}
        for address, tls in ports.items():
            server = await ws_create_server(
                answer, sock=_port(address), backlog=1024, **SOCKET_OPTIONS | tls
            )
            stack.callback(server.close)
        yield runtime
