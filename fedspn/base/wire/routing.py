"""The settings that say how a service or a client gets out of its own network."""

import ipaddress
import os
from contextlib import suppress
from pathlib import Path
from typing import Self
from urllib.parse import quote, urlsplit
from urllib.request import getproxies, proxy_bypass

from pydantic import Field, field_validator, model_validator

from fedspn.base.errors import InputError
from fedspn.base.files import RelativePath, Settings, read_bytes
from fedspn.base.trust.roster import check_address, host_and_port

_GRPC_VARIABLES = ("grpc_proxy", "https_proxy", "http_proxy")


def proxy_name(url: str) -> str:
    """Return a proxy's address for messages, without its scheme, user name or password."""
    return url.rpartition("@")[2].rpartition("://")[2].strip("/")


def _is_local(address: str) -> bool:
    return address.startswith(("127.", "localhost:", "[::1]:"))


def _is_exempt(address: str) -> bool:
    """Whether the environment exempts a direct link, as gRPC reads it: by suffix or by subnet."""
    host = host_and_port(address)[0].lower()
    listed = os.environ.get("no_grpc_proxy", os.environ.get("no_proxy", ""))  # noqa: SIM112
    for entry in filter(None, map(str.strip, listed.lower().split(","))):
        with suppress(ValueError):
            if host.endswith(entry) or ipaddress.ip_address(host) in ipaddress.ip_network(
                entry, strict=False
            ):
                return True
    return False


class Routing(Settings):
    proxy: str | None = Field(default=None, repr=False)
    """http://USER:PASSWORD@HOST:PORT. By default, the environment's."""
    proxy_password_file: RelativePath | None = None
    """Holds the password, for a proxy of http://USER@HOST:PORT. It is read for each login."""
    proxy_ca: RelativePath | None = None
    """The CA of a proxy that inspects TLS on the way to a relay or a webhook, or is https://."""
    routes: dict[str, str] = Field(default_factory=dict)
    """Where to connect in place of an address on the roster. No proxy is used for these."""

    @field_validator("proxy")
    @classmethod
    def _is_url(cls, url: str | None) -> str | None:
        try:
            parts = urlsplit(url or "http://unset:1")
            valid = parts.scheme in ("http", "https") and parts.hostname and parts.port
        except ValueError:
            valid = None
        if not valid:
            raise ValueError("give http://HOST:PORT, or http://USER:PASSWORD@HOST:PORT")
        return url

    @field_validator("routes")
    @classmethod
    def _are_addresses(cls, routes: dict[str, str]) -> dict[str, str]:
        return {check_address(old): check_address(new) for old, new in routes.items()}

    @model_validator(mode="after")
    def _one_password(self) -> Self:
        parts = urlsplit(self.proxy or "")
        if self.proxy_password_file and (not parts.username or parts.password is not None):
            raise ValueError("with proxy_password_file, give proxy as http://USER@HOST:PORT")
        return self

    @property
    def certificate_files(self) -> dict[str, Path | None]:
        """By setting: the certificates that are needed beside the identity's."""
        return {"proxy_ca": self.proxy_ca}

    def configured_proxy(self) -> str | None:
        """`proxy`, with its password in it. Raises InputError if that cannot be read."""
        if not (self.proxy and self.proxy_password_file):
            return self.proxy
        if not (password := read_bytes(self.proxy_password_file).strip(b"\r\n")):
            raise InputError(f"proxy_password_file: {self.proxy_password_file} is empty")
        user, _, place = self.proxy.rpartition("@")
        return f"{user}:{quote(password, safe='')}@{place}"

    def _proxy(self, address: str, inherited: str | None) -> str | None:
        if address in self.routes:
            return None
        if self.proxy or not inherited or _is_local(address) or proxy_bypass(address):
            return self.proxy
        return inherited if "://" in inherited else f"http://{inherited}"

    def web_proxy(self, address: str, scheme: str = "https") -> str | None:
        """Return the proxy for a relay or a webhook at `address`, or None."""
        return self._proxy(address, getproxies().get(scheme))

    def direct_proxy(self, address: str) -> str | None:
        """Return the proxy for a direct gRPC link to `address`, or None.

        The environment is read as gRPC reads it: lower-case variables, and http:// proxies only.
        """
        inherited = next(filter(None, map(os.environ.get, _GRPC_VARIABLES)), "")
        usable = "://" not in inherited or inherited.startswith("http://")
        return self._proxy(address, inherited if usable and not _is_exempt(address) else None)

    def with_password(self, proxy: str) -> str:
        """Complete what `web_proxy` or `direct_proxy` returned, for a login."""
        return self.configured_proxy() or proxy
