"""Serving a console on loopback, and opening it."""

import atexit
import html
import logging
import os
import socket
import sys
import tempfile
import threading
import time
import webbrowser
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from flask import Flask
from waitress.server import BaseWSGIServer, create_server
from waitress.wasyncore import close_all

from fedspn.base.errors import FedSpnError

_STOP_SECONDS = 5


@contextmanager
def serving(app: Flask, port: int) -> Iterator[str]:
    """Its address. There is no access log."""
    logging.getLogger("waitress").setLevel(logging.CRITICAL)
    try:
        listener = socket.create_server(("127.0.0.1", port))
    except OSError as error:
        raise FedSpnError(f"cannot listen on port {port}: {error.strerror}") from None
    with listener:
        channels: dict[int, Any] = {}
        server = create_server(app, channels, sockets=[listener], threads=8, ident="fedspn")
        assert isinstance(server, BaseWSGIServer)
        (loop := threading.Thread(target=server.run, daemon=True)).start()
        try:
            yield f"http://127.0.0.1:{listener.getsockname()[1]}/"
        finally:
            # The loop closes its own sockets, and ends when it has none.
            server.trigger.pull_trigger(lambda: close_all(channels))  # type: ignore[attr-defined]
            loop.join(_STOP_SECONDS)


def show(url: str) -> None:
    """By way of a private file, as other users can read a browser's command line."""
    if (
        sys.platform == "linux"
        and not {"DISPLAY", "WAYLAND_DISPLAY", "BROWSER"} & os.environ.keys()
    ):
        return
    handle, name = tempfile.mkstemp(".html", "fedspn-")
    atexit.register(Path(name).unlink, missing_ok=True)
    with os.fdopen(handle, "w") as file:
        file.write(f'<meta http-equiv="refresh" content="0;url={html.escape(url)}">')
    threading.Thread(target=webbrowser.open, args=(Path(name).as_uri(),), daemon=True).start()


def wait() -> None:
    while True:
        time.sleep(3600)
