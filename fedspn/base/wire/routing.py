"""The settings that say how a service or a client gets out of its own network."""

import os
from urllib.parse import urlsplit
from urllib.request import getproxies, proxy_bypass

from pydantic import Field, field_validator

from fedspn.base.files import RelativePath, Settings
from fedspn.base.trust.roster import check_address

_GRPC_VARIABLES = ("grpc_proxy", "https_proxy", "http_proxy")


def proxy_name(url: str) -> str:
    """Return a proxy's address for messages, without its scheme, user name or password."""
    return url.rpartition("@")[2].rpartition("://")[2].strip("/")


def _is_local(address: str) -> bool:
    return address.startswith(("127.", "localhost:", "[::1]:"))


class Routing(Settings):
    proxy: str | None = Field(default=None, repr=False)
    """http://USER:PASSWORD@HOST:PORT. By default, the environment's."""
    proxy_ca: RelativePath | None = None
    """The CA of a proxy that inspects TLS on the way to a relay."""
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

    def _proxy(self, address: str, inherited: str | None) -> str | None:
        if address in self.routes:
            return None
        if self.proxy or not inherited or _is_local(address) or proxy_bypass(address):
            return self.proxy
        return inherited if "://" in inherited else f"http://{inherited}"

    def relay_proxy(self, address: str) -> str | None:
        return self._proxy(address, getproxies().get("https"))

    def direct_proxy(self, address: str) -> str | None:
        """Return the proxy for a direct gRPC link to `address`, or None.

        Of the environment's proxy variables, gRPC reads the lower-case ones only.
        """
        inherited = next(filter(None, map(os.environ.get, _GRPC_VARIABLES)), None)
        return self._proxy(address, inherited)
