"""The plain HTTP port. Kubernetes probes cannot do mutual TLS, so health is served here too."""

import socket
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any
from wsgiref.simple_server import WSGIRequestHandler

from prometheus_client import make_wsgi_app
from prometheus_client.exposition import ThreadingWSGIServer

from fedspn.base.errors import FedSpnError


class _Quiet(WSGIRequestHandler):
    timeout = 10

    def log_message(self, format: str, *args: Any) -> None:
        """Probes would drown the log."""


def listening_socket(address: str) -> socket.socket:
    """An address that means "all" takes IPv4 and IPv6, as far as the host has them."""
    host, _, port = address.rpartition(":")
    if host in ("0.0.0.0", "[::]"):
        if socket.has_dualstack_ipv6():
            return socket.create_server(
                ("", int(port)), family=socket.AF_INET6, dualstack_ipv6=True
            )
        host = "0.0.0.0"
    family = socket.AF_INET6 if host.startswith("[") else socket.AF_INET
    return socket.create_server((host.strip("[]"), int(port)), family=family)


@contextmanager
def monitoring(address: str, checks: dict[str, Callable[[], bool]]) -> Iterator[None]:
    """Serves /metrics, and each path of `checks` as 200 or 503."""
    metrics = make_wsgi_app()

    def app(environ: dict[str, Any], respond: Callable[..., Any]) -> Iterable[bytes]:
        path = environ["PATH_INFO"]
        if path == "/metrics":
            body: Iterable[bytes] = metrics(environ, respond)
            return body
        status = "404 Not Found"
        if path in checks:
            status = "200 OK" if checks[path]() else "503 Service Unavailable"
        respond(status, [("Content-Type", "text/plain")])
        return [status.encode() + b"\n"]

    class Server(ThreadingWSGIServer):
        def server_bind(self) -> None:
            self.socket.close()
            self.socket = listening_socket(address)
            self.server_name, self.server_port = "fedspn", self.socket.getsockname()[1]
            self.setup_environ()

    try:
        server = Server(("", 0), _Quiet)
        server.set_app(app)
    except OSError as error:
        raise FedSpnError(f"cannot listen on {address} for metrics: {error.strerror}") from None
    threading.Thread(target=server.serve_forever, args=(0.1,), daemon=True).start()
    try:
        yield
    finally:
        server.shutdown()
        server.server_close()
