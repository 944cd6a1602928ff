"""A client's channels to the coordinator and the gateways.

They are blocking channels. `grpc.aio` allows one event loop in a process, and an SDK cannot
know which loops its caller runs.
"""

import math
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import grpc

from fedspn._sdk.scope import Scope
from fedspn.base.errors import FedSpnError, UnavailableError
from fedspn.base.files import load
from fedspn.base.profile import Profile, Target, links_of
from fedspn.base.trust.credential import Credential, RenewingCredential
from fedspn.base.trust.roster import Roster
from fedspn.base.wire.links import Link
from fedspn.base.wire.status import from_rpc_error
from fedspn.v1.coordinator_pb2_grpc import CoordinatorServiceStub
from fedspn.v1.gateway_pb2_grpc import GatewayServiceStub

_STUBS: dict[Target, Callable[[grpc.Channel], Any]] = {
    "coordinator": CoordinatorServiceStub,
    "gateway": GatewayServiceStub,
}
CALL_SECONDS = 60.0


class Connection:
    def __init__(self, profile: Profile) -> None:
        self.roster = roster = load(Roster, profile.roster)
        self.credential = RenewingCredential(profile.identity)
        self._links = links_of(profile, roster)
        self._channels: dict[tuple[Link, Credential], grpc.Channel] = {}
        self._lock = threading.Lock()
        self._closed = False

    def close(self) -> None:
        with self._lock:
            self._closed = True
            for channel in self._channels.values():
                channel.close()

    @contextmanager
    def _stub(self, target: Target, scope: Scope) -> Iterator[Any]:
        credential = self.credential.current()
        self.roster.verify(credential.der)  # TLS would only say that the socket closed
        with self._lock:
            if self._closed:
                raise FedSpnError("the client is closed")
            link = self._links[target][0]
            if (channel := self._channels.get((link, credential))) is None:
                channel = grpc.secure_channel(
                    link.target, link.credentials(credential), link.options
                )
                self._channels[link, credential] = channel
        try:
            yield _STUBS[target](channel)
        except grpc.FutureCancelledError:
            raise FedSpnError("the call was cancelled") from None
        except grpc.RpcError as rpc_error:
            scope.remaining()
            error = from_rpc_error(rpc_error, str(link))
            if isinstance(error, UnavailableError) and error.party is None:
                with self._lock:  # the next attempt goes to another gateway, if there is one
                    self._links[target].sort(key=lambda other: other == link)
            raise error from None

    def call(
        self, target: Target, method: str, request: Any, scope: Scope, most: float = CALL_SECONDS
    ) -> Any:
        """One attempt at a call that has one response."""
        with self._stub(target, scope) as stub:
            future = getattr(stub, method).future(request, timeout=scope.remaining(most))
            with scope.watching(future):
                return future.result()

    def stream(
        self, target: Target, method: str, request: Any, scope: Scope, most: float = CALL_SECONDS
    ) -> Iterator[Any]:
        with self._stub(target, scope) as stub:
            seconds = scope.remaining(most)
            call = getattr(stub, method)(request, timeout=None if seconds == math.inf else seconds)
            with scope.watching(call):
                yield from call
