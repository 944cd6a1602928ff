"""A notification as a JSON POST. Errors name the URL's host only, as the rest is often a secret."""

import asyncio
import json
import socket
from contextlib import closing
from http import HTTPStatus
from http.client import HTTPConnection, HTTPException
from typing import Any
from urllib.parse import SplitResult, urlsplit

from fedspn.base.errors import InputError, UnavailableError
from fedspn.base.files import read_bytes
from fedspn.base.relay.local_sockets import tunnel_loop
from fedspn.base.relay.proxy import Proxy
from fedspn.base.trust.roster import host_and_port
from services.party.config import Notify, PartyConfig, WebhookFormat
from services.party.notify.failures import SECONDS, network_failure, tls_context
from services.party.notify.message import Message

_FORMATS: dict[str, WebhookFormat] = {
    ".logic.azure.com": "teams",
    ".api.powerplatform.com": "teams",
    ".chat.googleapis.com": "text",
}
_FIXES = {
    3: "give the URL that it redirects to, as no redirect is followed",
    4: "check the URL and its secret, and webhook_format",
    5: "it, or a proxy before it, is out of order",
}


def body(message: Message, host: str, chosen: WebhookFormat | None) -> dict[str, Any]:
    """Google Chat refuses keys that it does not know. Teams' Workflows posts only attachments."""
    known = (name for suffix, name in _FORMATS.items() if f".{host}".endswith(suffix))
    chosen = chosen or next(known, "json")
    if chosen == "text":
        return {"text": message.text}
    plain = {"text": message.text, **message.facts}
    if chosen == "json":
        return plain
    block = {"type": "TextBlock", "text": message.text, "wrap": True}
    card = {"type": "AdaptiveCard", "version": "1.2", "body": [block]}
    attachment = {"contentType": "application/vnd.microsoft.card.adaptive", "content": card}
    return plain | {"type": "message", "attachments": [attachment]}  # a flow may read the facts


def _url(settings: Notify) -> tuple[SplitResult, str]:
    """The URL, and its HOST:PORT."""
    file = settings.webhook_file
    text = read_bytes(file).decode(errors="replace").strip() if file else str(settings.webhook)
    try:
        url = urlsplit(text)
        port = url.port or {"http": 80, "https": 443}[url.scheme]
        if url.scheme not in ("http", "https") or not url.hostname or url.username:
            raise ValueError
        if not text.isascii() or len(text.split()) > 1:
            raise ValueError
    except (ValueError, KeyError):
        raise InputError(f"{file or 'webhook'} must hold one http:// or https:// URL") from None
    return url, f"[{url.hostname}]:{port}" if ":" in url.hostname else f"{url.hostname}:{port}"


def _proxy(config: PartyConfig, address: str, scheme: str) -> Proxy | None:
    url = None if config.notify.webhook_direct else config.web_proxy(address, scheme)
    if not url or not url.startswith(("http:", "https:")):
        return None
    return Proxy(config.with_password(url), config.proxy_ca)


def _socket(config: PartyConfig, address: str, proxy: Proxy | None, secure: bool) -> socket.socket:
    if not proxy:
        return socket.create_connection(host_and_port(config.routes.get(address, address)), SECONDS)
    # Proxies allow CONNECT to port 443 only, and pass plain HTTP on themselves.
    opening = proxy.connect(address, f"the webhook at {address}") if secure else proxy.reach()
    opened = asyncio.run_coroutine_threadsafe(opening, tunnel_loop()).result()
    opened.settimeout(SECONDS)
    return opened


def post(config: PartyConfig, message: Message) -> str:
    """Send it, and return where to. It blocks, and raises FedSpnError with the cause."""
    url, address = _url(config.notify)
    host, secure, server = url.hostname or "", url.scheme == "https", f"the webhook at {address}"
    data = json.dumps(body(message, host, config.notify.webhook_format)).encode()
    target = f"{url.path or '/'}?{url.query}" if url.query else url.path or "/"
    headers = {"Host": url.netloc, "Content-Type": "application/json", "User-Agent": "fedspn"}
    proxy, tls = _proxy(config, address, url.scheme), tls_context(config) if secure else None
    if forwarder := None if secure else proxy:
        target, headers = f"http://{url.netloc}{target}", headers | forwarder.headers
    try:
        with closing(HTTPConnection(host)) as connection:
            connection.sock = _socket(config, address, proxy, secure)
            if tls:
                connection.sock = tls.wrap_socket(connection.sock, server_hostname=host)
            connection.request("POST", target, data, headers)
            with connection.getresponse() as response:
                status, replied = response.status, response.headers
    except (OSError, HTTPException, UnicodeError) as error:
        raise UnavailableError(network_failure(error, server)) from None
    by_tinyproxy = status == HTTPStatus.UNAUTHORIZED and "tinyproxy" in replied.get("Server", "")
    if forwarder and (status == HTTPStatus.PROXY_AUTHENTICATION_REQUIRED or by_tinyproxy):
        raise forwarder.refusal(replied.get_all("Proxy-Authenticate", []))
    if status >= HTTPStatus.MULTIPLE_CHOICES:
        who = f"{server}, or {forwarder}," if forwarder else server
        raise UnavailableError(f"{who} answers HTTP {status}; {_FIXES[min(status // 100, 5)]}")
    return address
