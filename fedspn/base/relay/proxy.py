"""Going through an HTTP proxy: links to relays, direct links and webhooks all do it here.

The clients in gRPC, picows and urllib each log in as often as they reconnect, and hide which kind
of login the proxy asks for. gRPC's also goes round a proxy that it cannot use.
"""

import asyncio
import base64
import io
import re
import socket
import ssl
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from http import HTTPStatus
from http.client import HTTPException, parse_headers
from pathlib import Path
from urllib.parse import unquote_to_bytes, urlsplit

from fedspn.base.errors import UnavailableError
from fedspn.base.relay.local_sockets import BUFFER_BYTES, splice
from fedspn.base.wire.logins import LOGINS
from fedspn.base.wire.outer_tls import client_context, distrust
from fedspn.base.wire.routing import proxy_name

ASK = "ask the network team"
_SECONDS = 8
_MOST_HEAD_BYTES = 1 << 16
_KNOWN_GOOD_SECONDS, _FIRST_LOGIN_SECONDS = 5, 4
_OTHER_LOGINS = {"ntlm": "NTLM", "negotiate": "Kerberos", "digest": "Digest"}
_accepted_at: dict[str, float] = {}
_first_logins: dict[str, asyncio.Future[None]] = {}
_bridges: set[asyncio.Task[None]] = set()


async def dial(host: str, port: int) -> socket.socket:
    """A non-blocking socket that is connected to the first of the host's addresses that accepts."""
    loop, failure = asyncio.get_running_loop(), OSError()
    for family, kind, _, _, address in await loop.getaddrinfo(host, port, type=socket.SOCK_STREAM):
        opened = None
        try:
            opened = socket.socket(family, kind)
            opened.setblocking(False)
            opened.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            await loop.sock_connect(opened, address)
            return opened
        except BaseException as error:
            if opened:
                opened.close()
            if not isinstance(error, OSError):
                raise
            failure = error
    raise failure


class Proxy:
    """One proxy and its login. Its coroutines run on the tunnel's loop.

    They raise UnavailableError, with the cause and the fix, and never with the password.
    """

    def __init__(self, url: str, ca: Path | None) -> None:
        self._url, self._parts, self._ca = url, urlsplit(url), ca

    def __str__(self) -> str:
        return f"the proxy {proxy_name(self._url)}"

    @property
    def headers(self) -> dict[str, str]:
        """The login, if there is one. Raises while a refused one must not be tried."""
        if not self._parts.username:
            return {}
        LOGINS.check(self._url)
        pair = unquote_to_bytes(f"{self._parts.username}:{self._parts.password or ''}")
        return {"Proxy-Authorization": f"Basic {base64.b64encode(pair).decode()}"}

    def refusal(self, challenges: Sequence[str]) -> UnavailableError:
        """The error for a request that lacked a good login. `challenges` say what would do."""
        unquoted = re.sub(r'"[^"]*"', "", ",".join(challenges)).lower()
        offered = {word for part in unquoted.split(",") for word in part.split()[:1]}
        others = [name for scheme, name in _OTHER_LOGINS.items() if scheme in offered]
        if others and "basic" not in offered:
            reason = (
                f"{self} takes only {' or '.join(others)} logins, and fedspn speaks Basic; {ASK} "
                "to allow Basic, or run a local adapter such as Px"
            )
        elif self._parts.username:
            reason = (
                f"{self} wants a user name and password, and does not accept these; correct them, "
                f"or {ASK} about the account"
            )
        else:
            reason = (
                f"{self} wants a user name and password; {ASK} for an account, and set proxy to "
                "http://USER@HOST:PORT, with a proxy_password_file"
            )
        if not self._parts.username:
            return UnavailableError(reason)
        _accepted_at.pop(self._url, None)
        return LOGINS.refused(self._url, reason)

    async def reach(self) -> socket.socket:
        """A socket on which to speak plain HTTP to the proxy."""
        host, secure = self._parts.hostname or "", self._parts.scheme == "https"
        try:
            async with asyncio.timeout(_SECONDS):
                opened = await dial(host, self._parts.port or (443 if secure else 80))
                return await self._encrypted(opened, host) if secure else opened
        except socket.gaierror:
            cause = f"DNS does not know {self}; check its spelling, or {ASK} which proxy to use"
        except ssl.SSLCertVerificationError as error:
            cause = distrust(error, str(self), f"{ASK} for its CA certificate, and set proxy_ca")
        except (ssl.SSLError, ConnectionResetError):
            cause = f"{self} does not speak TLS; most proxies are set as http://, not https://"
        except TimeoutError:
            cause = f"{self} does not answer; check its address and its scheme, or {ASK}"
        except (OSError, ValueError):
            cause = (
                f"{self} cannot be reached, as it does not accept connections; check its address"
            )
        raise UnavailableError(cause)

    async def _encrypted(self, opened: socket.socket, host: str) -> socket.socket:
        """One end of a local pair, as TLS inside TLS needs a plain socket to stand on."""
        tls = client_context({"proxy_ca": self._ca})
        far = await asyncio.open_connection(
            sock=opened, ssl=tls, server_hostname=host, limit=BUFFER_BYTES
        )
        ours, theirs = socket.socketpair()
        near = await asyncio.open_connection(sock=ours, limit=BUFFER_BYTES)
        _bridges.add(bridge := asyncio.create_task(splice(near, far)))
        bridge.add_done_callback(_bridges.discard)
        theirs.setblocking(False)
        return theirs

    @asynccontextmanager
    async def _in_turn(self) -> AsyncIterator[None]:
        """Let one connection try the password first, so that ten links are not ten refusals."""
        accepted = _accepted_at.get(self._url)
        if not self._parts.username or (
            accepted and time.monotonic() - accepted < _KNOWN_GOOD_SECONDS
        ):
            yield
        elif first := _first_logins.get(self._url):
            # Not for long: the proxy answers only once it has reached that connection's far end.
            await asyncio.wait([first], timeout=_FIRST_LOGIN_SECONDS)
            yield
        else:
            _first_logins[self._url] = asyncio.get_running_loop().create_future()
            try:
                yield
            finally:
                _first_logins.pop(self._url).set_result(None)

    async def connect(self, address: str, what: str = "it") -> socket.socket:
        """A socket that leads to `address` through the proxy. `what` names that in errors."""
        LOGINS.check(self._url)
        opened = await self.reach()
        try:
            async with self._in_turn():
                self._require_open(await self._ask(opened, address, what), address, what)
        except BaseException:
            opened.close()
            raise
        return opened

    async def _ask(self, opened: socket.socket, address: str, what: str) -> bytes:
        """Send CONNECT, and return the answer. The far end says nothing until it is spoken to."""
        loop, head = asyncio.get_running_loop(), b""
        lines = [f"CONNECT {address} HTTP/1.1", f"Host: {address}", "User-Agent: fedspn"]
        lines += (f"{name}: {value}" for name, value in self.headers.items())
        try:
            async with asyncio.timeout(_SECONDS):
                await loop.sock_sendall(opened, "\r\n".join([*lines, "", ""]).encode())
                while not re.search(rb"\n\r?\n", head) and len(head) < _MOST_HEAD_BYTES:
                    head += (more := await loop.sock_recv(opened, 4096))
                    if not more or not b"HTTP/".startswith(head[:5]):
                        break
        except TimeoutError:
            raise UnavailableError(
                f"{self} does not answer for {what}; {ASK} if a firewall behind the proxy drops "
                f"packets to {address}"
            ) from None
        except OSError:
            pass  # cut off, which reads as an answer that is not HTTP
        return head

    def _require_open(self, head: bytes, address: str, what: str) -> None:
        if not (line := re.match(rb"HTTP/1\.[01] +(\d{3})", head)):
            raise UnavailableError(
                f"{self} does not answer as an HTTP proxy; {ASK} if it wants https://, or is a "
                "SOCKS proxy"
            )
        status = int(line[1])
        if status in (HTTPStatus.UNAUTHORIZED, HTTPStatus.PROXY_AUTHENTICATION_REQUIRED):
            try:  # tinyproxy answers 401 to a wrong password
                headers = parse_headers(io.BytesIO(head.partition(b"\n")[2]))
            except HTTPException:
                raise self.refusal([]) from None
            raise self.refusal(headers.get_all("Proxy-Authenticate", []))
        _accepted_at[self._url] = time.monotonic()
        if status >= HTTPStatus.INTERNAL_SERVER_ERROR:
            raise UnavailableError(
                f"{self} cannot reach {what} (HTTP {status}); check that it is up, and {ASK} if "
                f"the proxy can resolve {address}"
            )
        if status >= HTTPStatus.MULTIPLE_CHOICES:
            forbidden = what if what == "it" else f"the connection to {what}"
            raise UnavailableError(
                f"{self} forbids {forbidden} (HTTP {status}); {ASK} to allow {address}"
            )
        LOGINS.accepted(self._url)
