"""A service's life: listen over mutual TLS, serve, and drain on SIGTERM."""

import asyncio
import resource
import secrets
import signal
import sqlite3
import sys
import time
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager, nullcontext, suppress
from typing import Any

import grpc
import uvloop
from google.protobuf.descriptor import ServiceDescriptor
from grpc_health.v1 import health_pb2
from grpc_reflection.v1alpha import reflection, reflection_pb2

from fedspn.base.errors import FedSpnError, NotFoundError
from fedspn.base.trust.credential import key_pem
from fedspn.base.trust.expiry import DAY_SECONDS
from fedspn.base.trust.identity import ServiceRole
from fedspn.base.wire.links import KEEPALIVE, KEEPALIVE_MS
from services.common import collector, gossip, metrics
from services.common.allocator import reuse_large_blocks
from services.common.config import ServiceConfig
from services.common.interceptors import Call, Gate
from services.common.logs import log, start_logging
from services.common.monitoring import monitoring
from services.common.runtime import Runtime, running
from services.common.state_lock import owning
from services.common.storage_errors import problem_of, problem_text
from services.common.trust import Trust

_MOST_CALLS = 4096
_STALLED_SECONDS = 30
_CERTIFICATE_SECONDS = 5
_GATEWAY_CONNECTION_MS = 120_000
"""After this a client connects anew, so that new replicas get their part of the load."""

Servicers = dict[ServiceDescriptor, object]
Builder = Callable[[Any, Runtime], AbstractAsyncContextManager[Servicers]]
Service = AbstractAsyncContextManager[Runtime]


class _Standard:
    """gRPC health checking and reflection, behind the same gate as everything else."""

    def __init__(self, names: Sequence[str], stopping: asyncio.Event) -> None:
        self._names, self._stopping = names, stopping
        self._reflection = reflection.aio.ReflectionServicer(names)

    def _status(self, service: str) -> health_pb2.HealthCheckResponse:
        status = health_pb2.HealthCheckResponse
        if service not in ("", *self._names):
            return status(status=status.SERVICE_UNKNOWN)
        return status(status=status.NOT_SERVING if self._stopping.is_set() else status.SERVING)

    async def check(self, request: health_pb2.HealthCheckRequest, call: Call) -> Any:
        if request.service not in ("", *self._names):
            raise NotFoundError("there is no such service")
        return self._status(request.service)

    async def list(self, request: Any, call: Call) -> Any:
        statuses = {name: self._status(name) for name in self._names}
        return health_pb2.HealthListResponse(statuses=statuses)  # type: ignore[attr-defined]

    async def watch(self, request: health_pb2.HealthCheckRequest, call: Call) -> AsyncIterator[Any]:
        yield self._status(request.service)
        await self._stopping.wait()
        yield self._status(request.service)

    def server_reflection_info(self, requests: AsyncIterator[Any], call: Call) -> Any:
        return self._reflection.ServerReflectionInfo(requests, call.context)


def _server_credentials(trust: Trust) -> grpc.ServerCredentials:
    served, roster = trust.credential.current(), trust.roster

    def configuration() -> grpc.ServerCertificateConfiguration:
        # A data-only site is never called by another, and need not list hundreds of roots.
        callers = (
            m
            for m in roster.members
            if not (trust.data_only and m.data_only and len(m.services) == 1)
        )
        roots = "".join(member.roots for member in callers).encode()
        return grpc.ssl_server_certificate_configuration([(key_pem(served.key), served.pem)], roots)

    def renewed() -> Any:
        nonlocal served, roster
        if served is trust.credential.current() and roster is trust.roster:
            return None
        served, roster = trust.credential.current(), trust.roster
        return configuration()

    return grpc.dynamic_ssl_server_credentials(
        configuration(), renewed, require_client_authentication=True
    )


def _bind(server: grpc.aio.Server, address: str, trust: Trust) -> int:
    try:
        return server.add_secure_port(address, _server_credentials(trust))
    except RuntimeError:
        raise FedSpnError(f"cannot listen on {address}; is the port in use?") from None


def _listen(server: grpc.aio.Server, config: ServiceConfig, runtime: Runtime) -> str | None:
    """Bind the server. A party gets a local socket for calls from relays, which is returned."""
    trust = runtime.trust
    if not runtime.remotes.dialler.outbound_only:
        _bind(server, config.listen, trust)
    if trust.me.role != "party":
        return None
    if sys.platform != "linux":
        return f"127.0.0.1:{_bind(server, '127.0.0.1:0', trust)}"
    _bind(server, address := f"unix-abstract:fedspn-{secrets.token_hex(12)}", trust)
    return address


async def _listen_at_relays(runtime: Runtime, address: str) -> None:
    """A direct party does so too once any party is relayed, or a relay's restart would cut them."""
    while not any(member.relayed for member in runtime.trust.roster.members):
        await asyncio.sleep(1)
    runtime.remotes.dialler.tunnel.listen(address)


@asynccontextmanager
async def serving(
    role: ServiceRole, config: ServiceConfig, build: Builder
) -> AsyncIterator[Runtime]:
    options = [
        *KEEPALIVE,
        ("grpc.http2.min_ping_interval_without_data_ms", KEEPALIVE_MS // 4),
        ("grpc.so_reuseport", 0),
    ]
    if role == "gateway":
        options.append(("grpc.max_connection_age_ms", _GATEWAY_CONNECTION_MS))
    async with running(role, config) as runtime:
        gate, stopping = Gate(runtime.trust, config), asyncio.Event()
        server = grpc.aio.server(options=options, maximum_concurrent_rpcs=_MOST_CALLS)
        address = _listen(server, config, runtime)
        async with build(config, runtime) as built:
            servicers = built | {gossip.SERVICE: runtime.gossip}
            standard: list[Any] = [*health_pb2.DESCRIPTOR.services_by_name.values()]
            standard += reflection_pb2.DESCRIPTOR.services_by_name.values()
            names = [service.full_name for service in (*servicers, *standard)]
            everything = servicers | dict.fromkeys(standard, _Standard(names, stopping))
            server.add_generic_rpc_handlers([gate.handlers(*each) for each in everything.items()])
            await server.start()
            if address:
                runtime.background.start(_listen_at_relays(runtime, address))
            try:
                for work in runtime.before_ready:
                    await work()
                yield runtime
            finally:
                stopping.set()
                # A gateway sends its clients to another replica at once. A party cannot, as the
                # work that it has started needs new calls from its peers.
                if role == "gateway":
                    await server.stop(config.drain_seconds)
                else:
                    await gate.drain()
                    await server.stop(0.1)
                await runtime.background.stop()


def _relay_trouble(runtime: Runtime) -> dict[str, str | None]:
    """Return, for each relay, why this party cannot be called there, or None if it can."""
    dialler = runtime.remotes.dialler
    states = dialler.tunnel.listening.copy() if dialler.outbound_only else {"": None}
    return {relay: str(error) if error else None for relay, error in states.items()}


def _can_answer(runtime: Runtime) -> bool:
    return not runtime.storage.problem() and runtime.trust.is_accepted()


async def _warn_of_certificates(trust: Trust) -> None:
    """Log each warning when it first applies, and again every day."""
    said: set[tuple[float, str]] = set()
    while True:
        due = {(time.time() // DAY_SECONDS, warning) for warning in trust.warnings()}
        for _, warning in sorted(due - said):
            log.warning("%s", warning)
        said = due
        await asyncio.sleep(_CERTIFICATE_SECONDS)


async def _serve(config: ServiceConfig, service: Service, tied: bool) -> None:
    loop, stop, heartbeat = asyncio.get_running_loop(), asyncio.Event(), time.monotonic()
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, stop.set)

    def orphaned() -> None:
        loop.remove_reader(sys.stdin)
        stop.set()

    if tied:
        loop.add_reader(sys.stdin, orphaned)
    ready: Runtime | None = None
    checks = {
        "/healthz": lambda: time.monotonic() - heartbeat < _STALLED_SECONDS + config.drain_seconds,
        "/readyz": lambda: ready is not None and not stop.is_set() and _can_answer(ready),
        "/linkz": lambda: ready is not None and None in _relay_trouble(ready).values(),
    }
    with monitoring(config.metrics_listen, checks):
        async with service as ready:
            trust, relayed = ready.trust, ready.remotes.dialler.outbound_only
            collector.finish_loading()  # or full collections walk every module in mid-query
            start_logging(str(trust.me))
            metrics.CERTIFICATE_EXPIRY.set_function(trust.first_expiry)
            ready.background.keep("warn-of-certificates", lambda: _warn_of_certificates(trust))
            place = "the relay" if relayed else config.listen
            log.info("serving on %s with roster %s", place, trust.roster.fingerprint)
            stopped, said = asyncio.create_task(stop.wait()), set[str]()
            while not (await asyncio.wait([stopped], timeout=1))[0]:
                heartbeat, trouble = (
                    time.monotonic(),
                    set(filter(None, _relay_trouble(ready).values())),
                )
                for problem in trouble - said:
                    log.warning("%s", problem)
                said = trouble
            log.info("draining")


def allow_many_sockets() -> None:
    with suppress(ValueError, OSError):
        _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (min(most, 65_536), most))


def serve(role: ServiceRole, config: ServiceConfig, service: Service, *, tied: bool) -> None:
    """Run until SIGTERM. If `tied`, also stop when stdin closes, as it does if the parent dies."""
    start_logging(role)
    reuse_large_blocks()
    allow_many_sockets()
    sys.setswitchinterval(0.0005)  # a thread that reads a table must not hold up every round
    state = getattr(config, "state", None)
    with owning(state) if state else nullcontext():
        try:
            uvloop.run(_serve(config, service, tied))
        except sqlite3.Error as error:
            if problem := problem_of(error):
                raise FedSpnError(f"{problem_text(f'the {role}', problem)} ({state})") from None
            raise
