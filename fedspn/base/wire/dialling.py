"""The way to each service: straight, through a proxy, or through a relay."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import grpc

from fedspn.base.errors import FedSpnError, RefusedError, UnavailableError
from fedspn.base.trust.credential import RenewingCredential
from fedspn.base.trust.identity import Identity
from fedspn.base.trust.roster import RELAYED, Roster
from fedspn.base.wire.causes import fault_of, is_about_certificate, shown_certificate
from fedspn.base.wire.links import ChannelOptions, Link
from fedspn.base.wire.routing import Routing, proxy_name
from fedspn.base.wire.status import from_rpc_error

if TYPE_CHECKING:
    from fedspn.base.relay.tunnel import Tunnel

_SHOWN_SECONDS = 5
"""How long one look at a certificate serves, as callers try again quickly."""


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
        routing.configured_proxy()  # so that an unreadable password file shows at the start
        self._shown: dict[Link, tuple[float, str | None]] = {}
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
            target = self.tunnel.target(link)
            # The tunnel has pings of its own, and may take a while to mend a link.
            options |= {"grpc.keepalive_timeout_ms": 45_000, "grpc.http2.ping_timeout_ms": 45_000}
        elif proxy := self._routing.direct_proxy(link.address):
            target = self.tunnel.target(link, proxy)
        else:
            address = self._routing.routes.get(link.address, link.address)
            target = replace(link, address=address).target
        return target, list(options.items())

    def failure(self, link: Link, error: grpc.RpcError) -> FedSpnError:
        party = link.member if link.role == "party" else None
        proxy = None if self.relays(link) else self._routing.direct_proxy(link.address)
        failure = from_rpc_error(error, str(link), party, proxy and proxy_name(proxy))
        if type(failure) is UnavailableError:
            try:
                self.roster().verify((own := self.credential.current()).der)
            except RefusedError as refusal:  # the other end only closes the connection
                blamed = own.identity.member if own.identity.role == "party" else None
                return UnavailableError(f"{link} cannot be called: {refusal}", party=blamed)
        cause = self.tunnel.trouble.get(link) if proxy or self.relays(link) else None
        if cause is None or not isinstance(failure, UnavailableError):
            return failure
        kind = UnavailableError if isinstance(cause, UnavailableError) else type(cause)
        return kind(f"{link} is unreachable: {cause}", party=party)

    def examined_failure(self, link: Link, error: grpc.RpcError) -> FedSpnError:
        """As `failure`, but if TLS refused a certificate, it connects to see why. That blocks."""
        failure = self.failure(link, error)
        if not is_about_certificate(error):
            return failure
        if link not in self._shown or time.monotonic() - self._shown[link][0] > _SHOWN_SECONDS:
            cause = None
            if shown := shown_certificate(self.route(link)[0], link.server_name):
                owner = self.roster().by_subject.get(shown.issuer)
                known = owner is not None and owner.name == link.member
                cause = fault_of(shown, Identity(link.member, link.role), known)
            self._shown[link] = time.monotonic(), cause
        if cause := self._shown[link][1]:
            return UnavailableError(f"{link} is unreachable: {cause}", party=failure.party)
        return failure
