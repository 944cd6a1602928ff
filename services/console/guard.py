"""What makes a page on loopback safe: a token, checks of Host and Origin, and a strict policy."""

import hmac
import secrets
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

from flask import Flask, abort, g, redirect, request
from werkzeug import Response

from fedspn.base.errors import InputError
from fedspn.base.files import read_bytes

_LOOPBACK = ("127.0.0.1", "localhost", "[::1]")
_SHORTEST_TOKEN = 16
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self'; "
        "connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
    ),
    "Cache-Control": "no-store",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


def _same(given: str | None, expected: str) -> bool:
    return hmac.compare_digest((given or "").encode(errors="replace"), expected.encode())


@dataclass(frozen=True, repr=False)
class Guard:
    token: str
    public_origin: str | None = None
    user_header: str | None = None
    """With it, only the proxy that has the token gets in, and it must say who the person is."""

    @classmethod
    def of(
        cls, token_file: Path | None, public_url: str | None = None, user_header: str | None = None
    ) -> "Guard":
        token = (
            read_bytes(token_file).decode(errors="replace").strip()
            if token_file
            else secrets.token_urlsafe(32)
        )
        if len(token) < _SHORTEST_TOKEN or not token.isascii():
            raise InputError(
                f"{token_file} must hold {_SHORTEST_TOKEN} or more random ASCII characters"
            )
        parts = urlsplit(public_url or "")
        if public_url and (
            parts.scheme not in ("http", "https") or not parts.netloc or parts.path.strip("/")
        ):
            raise InputError(
                "the public URL must be https://HOST or https://HOST:PORT, with no path"
            )
        # A browser leaves the scheme's own port out of Host and Origin.
        host = parts.netloc.lower().removesuffix(":443" if parts.scheme == "https" else ":80")
        return cls(token, public_url and f"{parts.scheme}://{host}", user_header)

    def _derived(self, use: str) -> str:
        """Other ports of this host are sent the cookie too, so it must not be the token."""
        return hmac.new(self.token.encode(), use.encode(), "sha256").hexdigest()

    @property
    def _cookie(self) -> str:
        return f"fedspn-{self._derived('name')[:8]}"

    def protect(self, app: Flask) -> None:
        app.before_request(self._admit)
        app.after_request(self._harden)

    @staticmethod
    def _harden(response: Response) -> Response:
        response.headers.update(_HEADERS)
        return response

    def _check_addresses(self) -> None:
        host = request.headers.get("Host", "").lower()
        name, _, port = host.rpartition(":")
        local = host in _LOOPBACK or (name in _LOOPBACK and port.isdecimal())
        if not local and host != urlsplit(self.public_origin or "//unset.invalid:0").netloc:
            abort(403, "This console does not answer under that host name.")
        origins = [None, self.public_origin]
        if local:
            origins.append(f"http://{host}")
        if request.headers.get("Origin") not in origins:
            abort(403, "This request came from another site's page.")

    def _admit(self) -> Response | None:
        self._check_addresses()
        if request.endpoint == "static":
            return None
        bearer = _same(request.headers.get("Authorization"), f"Bearer {self.token}")
        g.user = None
        if self.user_header:
            name = request.headers.get(self.user_header, "").encode("latin-1", "replace")
            g.user = name.decode(errors="replace").strip()[:200]
            if not bearer or not g.user:
                abort(401, "Come in through your organisation's sign-on page.")
        elif request.method == "GET" and _same(request.args.get("token"), self.token):
            response = redirect("/" + request.path.lstrip("/\\"))
            secure = request.host == urlsplit(self.public_origin or "").netloc
            secure &= str(self.public_origin).startswith("https:")
            response.set_cookie(
                self._cookie, self._derived("cookie"), httponly=True, samesite="Lax", secure=secure
            )
            return response
        elif not bearer and not _same(request.cookies.get(self._cookie), self._derived("cookie")):
            abort(
                401, "Open the address that the console printed when it started. It has the token."
            )
        g.form_token = self._derived(f"form {g.user}")
        if request.method == "POST" and not _same(request.form.get("form_token"), g.form_token):
            abort(403, "This form is out of date. Go back, reload the page, and try again.")
        return None
