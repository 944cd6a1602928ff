"""Plain words for a failed connection to a webhook or a mail server."""

import socket
import ssl

from fedspn.base.errors import FedSpnError
from fedspn.base.wire.outer_tls import client_context, distrust
from services.party.config import PartyConfig

SECONDS = 20


class PartlySentError(FedSpnError):
    """Some recipients were refused. Another try would write to the others again."""


def tls_context(config: PartyConfig) -> ssl.SSLContext:
    return client_context({"proxy_ca": config.proxy_ca, "notify.ca": config.notify.ca})


def network_failure(error: BaseException, server: str) -> str:
    """It never quotes the error, whose text may hold a URL's secret."""
    if isinstance(error, socket.gaierror):
        return f"DNS does not know {server}; check its spelling, and whether it needs a proxy"
    if isinstance(error, ssl.SSLCertVerificationError):
        return distrust(error, server, "put its CA in notify.ca, or a proxy's in proxy_ca")
    if isinstance(error, ssl.SSLError) and error.reason == "WRONG_VERSION_NUMBER":
        return f"{server} does not speak TLS on that port"
    if isinstance(error, ssl.SSLError):
        return f"TLS with {server} failed ({error.reason or 'it was cut'})"
    if isinstance(error, ConnectionRefusedError):
        return f"{server} refuses connections; check its address and its port"
    if isinstance(error, TimeoutError):
        return f"{server} does not answer; check firewalls, and whether it needs a proxy"
    if isinstance(error, OSError) and error.errno and not isinstance(error, ConnectionError):
        return f"{server} cannot be reached ({error.strerror})"
    return f"{server} cut the connection, or speaks another protocol"
