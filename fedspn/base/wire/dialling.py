"""The way to each service: straight, through a proxy, or through a relay."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import grpc

from fedspn.base.errors import FedSpnError, UnavailableError
from fedspn.base.trust.credential import RenewingCredential
from fedspn.base.trust.roster import RELAYED, Roster
from fedspn.base.wire.links import ChannelOptions, Link
from fedspn.base.wire.routing import Routing, proxy_name
from fedspn.base.wire.status import from_rpc_error

if TYPE_CHECKING:
    from fedspn.base.relay.tunnel import Tunnel


class Dialler:
    """With `outbound_only`, every link takes the relay, as nothing else can be reached."""

    def __init__(
        self,
        roster: Callable[[], Roster],
        credential: RenewingCredential,
        routing: Routing,
        *,
        outbound_only: bool = False,
    ) -> None:
        self.roster, self.credential, self._routing = roster, credential, routing
        me = credential.current().identity
        is_party = me.role == "party" and me.member in roster().parties
        self.outbound_only = outbound_only or (is_party and roster().member(me.member).relayed)

    @cached_property
    def tunnel(self) -> "Tunnel":
        from fedspn.base.relay.tunnel import Tunnel

        return Tunnel(self.roster, self.credential, self._routing)

    def close(self) -> None:
        if "tunnel" in vars(self):
            self.tunnel.close()

    def relays(self, link: Link) -> bool:
        routed = link.address in self._routing.routes
        return link.address == RELAYED or (self.outbound_only and not routed)

    def route(self, link: Link) -> tuple[str, ChannelOptions]:
        """gRPC's target, and its options."""
        options = dict(link.options)
        if self.relays(link):
            target, proxy = self.tunnel.target(link), None
            # The tunnel has pings of its own, and may take a while to mend a link.
            options |= {"grpc.keepalive_timeout_ms": 45_000, "grpc.http2.ping_timeout_ms": 45_000}
        else:
            address = self._routing.routes.get(link.address, link.address)
            target = replace(link, address=address).target
            proxy = self._routing.direct_proxy(link.address)
        options["grpc.enable_http_proxy"] = int(bool(proxy))
        if proxy and self._routing.proxy:
            options["grpc.http_proxy"] = proxy
        return target, list(options.items())

    def failure(self, link: Link, error: grpc.RpcError) -> FedSpnError:
        party = link.member if link.role == "party" else None
        if not self.relays(link):
            proxy = self._routing.direct_proxy(link.address)
            return from_rpc_error(error, str(link), party, proxy and proxy_name(proxy))
        failure, cause = from_rpc_error(error, str(link), party), self.tunnel.trouble.get(link)
        if cause is None or not isinstance(failure, UnavailableError):
            return failure
        kind = UnavailableError if isinstance(cause, UnavailableError) else type(cause)
        return kind(f"{link} is unreachable: {cause}", party=party)
