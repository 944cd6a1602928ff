"""A client's channels to the coordinator and the gateways.

They are blocking channels. `grpc.aio` allows one event loop in a process, and an SDK cannot
know which loops its caller runs.
"""

import math
import threading
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import grpc

from fedspn._sdk.call_context import CallContext
from fedspn.base.errors import FedSpnError, FedSpnWarning, InputError, UnavailableError
from fedspn.base.profile import Profile, Target, links_of
from fedspn.base.trust import expiry
from fedspn.base.trust.credential import Credential, RenewingCredential
from fedspn.base.trust.identity import Identity
from fedspn.base.trust.revocation import Revoked
from fedspn.base.trust.roster import Roster
from fedspn.base.trust.roster_watcher import RosterWatcher
from fedspn.base.wire.dialling import Dialler
from fedspn.base.wire.links import Link
from fedspn.v1.coordinator_pb2_grpc import CoordinatorServiceStub
from fedspn.v1.gateway_pb2 import QueryResponse
from fedspn.v1.gateway_pb2_grpc import GatewayServiceStub
from fedspn.v1.notice_pb2_grpc import NoticeServiceStub


def _gateway_stub(channel: grpc.Channel) -> Any:
    """Its `Query` takes requests that are serialized already."""
    stub = GatewayServiceStub(channel)  # type: ignore[no-untyped-call]
    path = "/fedspn.v1.GatewayService/Query"
    stub.Query = channel.stream_unary(path, response_deserializer=QueryResponse.FromString)
    return stub


_STUBS: dict[Target, Callable[[grpc.Channel], Any]] = {
    "coordinator": CoordinatorServiceStub,
    "gateway": _gateway_stub,
}
CALL_SECONDS = 60.0


class Connection:
    def __init__(self, profile: Profile) -> None:
        self._followed = RosterWatcher(profile.roster)
        roster = self.roster
        if profile.relay and not roster.relays:
            raise InputError("the profile says to use a relay, and the roster has none")
        self.credential, self.revoked = RenewingCredential(profile.identity), Revoked()
        self._dialler = Dialler(
            self._followed.current, self.credential, profile, outbound_only=profile.relay
        )
        self._profile, self._linked, self._links = profile, roster, links_of(profile, roster)
        self._warned_on: float | None = None
        self._channels: dict[tuple[Link, Credential], grpc.Channel] = {}
        self._calls = Counter[grpc.Channel]()
        self._lock = threading.Lock()
        self._closed = False

    @property
    def roster(self) -> Roster:
        return self._followed.current()

    def close(self) -> None:
        with self._lock:
            self._closed = True
            for channel in {*self._channels.values(), *self._calls}:
                channel.close()
            self._dialler.close()

    def _warn_daily(self, me: Identity, end: float) -> None:
        if (today := time.time() // expiry.DAY_SECONDS) != self._warned_on:
            self._warned_on = today
            fix = f"ask {me.member} to renew it"
            for warning in (
                *expiry.expiring(f"the certificate of {me}", end, fix),
                *expiry.file_warnings(str(me), self._profile.certificate_files),
            ):
                warnings.warn(warning, FedSpnWarning, stacklevel=2)

    @contextmanager
    def _stub(self, target: Target, method: str, context: CallContext) -> Iterator[Any]:
        credential = self.credential.current()
        roster = self.roster
        me, certificate = roster.verify(credential.der)  # TLS would only say that it was cut off
        self._warn_daily(me, certificate.not_valid_after_utc.timestamp())
        with self._lock:
            if self._closed:
                raise FedSpnError("the client is closed")
            if roster is not self._linked:  # a service's address or its root may have changed
                self._links, self._linked = links_of(self._profile, roster), roster
            link = self._links[target][0]
            if (channel := self._channels.get((link, credential))) is None:
                address, options = self._dialler.route(link)
                channel = grpc.secure_channel(address, link.credentials(credential), options)
                self._channels[link, credential] = channel
            self._calls[channel] += 1
        try:
            yield (NoticeServiceStub if method == "ExchangeNotices" else _STUBS[target])(channel)
        except grpc.FutureCancelledError:
            raise FedSpnError("the call was cancelled") from None
        except grpc.RpcError as rpc_error:
            context.remaining()
            error = self._dialler.examined_failure(link, rpc_error)
            if isinstance(error, UnavailableError) and error.party is None:
                with self._lock:  # the next attempt goes to another gateway, or another replica
                    self._links[target].sort(key=lambda other: other == link)
                    if self._channels.get((link, credential)) is channel:
                        del self._channels[link, credential]
            raise error from None
        finally:
            with self._lock:
                self._calls -= Counter([channel])
                if channel not in self._calls and channel not in self._channels.values():
                    channel.close()

    def call(
        self,
        target: Target,
        method: str,
        request: Any,
        context: CallContext,
        most: float = CALL_SECONDS,
    ) -> Any:
        """One attempt at a call that has one response."""
        with self._stub(target, method, context) as stub:
            future = getattr(stub, method).future(request, timeout=context.remaining(most))
            with context.watching(future):
                return future.result()

    def stream(
        self,
        target: Target,
        method: str,
        request: Any,
        context: CallContext,
        most: float = CALL_SECONDS,
    ) -> Iterator[Any]:
        with self._stub(target, method, context) as stub:
            seconds = context.remaining(most)
            call = getattr(stub, method)(request, timeout=None if seconds == math.inf else seconds)
            with context.watching(call):
                yield from call
