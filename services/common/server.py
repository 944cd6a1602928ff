"""A service's life: listen over mutual TLS, serve, and drain on SIGTERM."""

import asyncio
import gc
import signal
import sys
import time
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from dataclasses import dataclass
from typing import Any

import grpc
import uvloop
from google.protobuf.descriptor import ServiceDescriptor
from grpc_health.v1 import health_pb2
from grpc_reflection.v1alpha import reflection, reflection_pb2

from fedspn.base.errors import FedSpnError, NotFoundError
from fedspn.base.trust.credential import key_pem
from fedspn.base.trust.identity import ServiceRole
from fedspn.base.wire.links import KEEPALIVE, KEEPALIVE_MS
from services.common import metrics
from services.common.allocator import reuse_large_blocks
from services.common.config import ServiceConfig
from services.common.inbound import Call, Gate
from services.common.logs import log, start_logging
from services.common.monitoring import monitoring
from services.common.outbound import Remotes
from services.common.tasks import Background
from services.common.trust import Trust

_MOST_CALLS = 4096
_STALLED_SECONDS = 30


@dataclass(frozen=True)
class Runtime:
    """What a service is built on."""

    trust: Trust
    remotes: Remotes
    background: Background


Servicers = dict[ServiceDescriptor, object]
Builder = Callable[[Any, Runtime], AbstractAsyncContextManager[Servicers]]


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
    roots = "".join(member.root for member in trust.roster.members).encode()
    served = trust.credential.current()

    def configuration() -> grpc.ServerCertificateConfiguration:
        return grpc.ssl_server_certificate_configuration([(key_pem(served.key), served.pem)], roots)

    def renewed() -> Any:
        nonlocal served
        before, served = served, trust.credential.current()
        return None if served is before else configuration()

    return grpc.dynamic_ssl_server_credentials(
        configuration(), renewed, require_client_authentication=True
    )


@asynccontextmanager
async def serving(
    role: ServiceRole, config: ServiceConfig, build: Builder
) -> AsyncIterator[tuple[Runtime, Servicers]]:
    trust, background, stopping = Trust(config, role), Background(), asyncio.Event()
    runtime, gate = Runtime(trust, Remotes(trust, background), background), Gate(trust, config)
    options = [
        *KEEPALIVE,
        ("grpc.http2.min_ping_interval_without_data_ms", KEEPALIVE_MS // 4),
        ("grpc.so_reuseport", 0),
    ]
    server = grpc.aio.server(options=options, maximum_concurrent_rpcs=_MOST_CALLS)
    try:
        server.add_secure_port(config.listen, _server_credentials(trust))
    except RuntimeError:
        raise FedSpnError(f"cannot listen on {config.listen}; is the port in use?") from None
    async with build(config, runtime) as servicers:
        standard: list[Any] = [*health_pb2.DESCRIPTOR.services_by_name.values()]
        standard += reflection_pb2.DESCRIPTOR.services_by_name.values()
        names = [service.full_name for service in (*servicers, *standard)]
        everything = servicers | dict.fromkeys(standard, _Standard(names, stopping))
        server.add_generic_rpc_handlers([gate.handlers(*entry) for entry in everything.items()])
        await server.start()
        try:
            yield runtime, servicers
        finally:
            stopping.set()
            await gate.drain()
            await server.stop(0.1)
            await background.stop()
            await runtime.remotes.close()


async def _serve(role: ServiceRole, config: ServiceConfig, build: Builder, tied: bool) -> None:
    loop, stop, heartbeat = asyncio.get_running_loop(), asyncio.Event(), time.monotonic()
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, stop.set)

    def orphaned() -> None:
        loop.remove_reader(sys.stdin)
        stop.set()

    if tied:
        loop.add_reader(sys.stdin, orphaned)
    ready = False
    checks = {
        "/healthz": lambda: time.monotonic() - heartbeat < _STALLED_SECONDS + config.drain_seconds,
        "/readyz": lambda: ready and not stop.is_set(),
    }
    with monitoring(config.metrics_listen, checks):
        async with serving(role, config, build) as (runtime, _):
            trust, ready = runtime.trust, True
            gc.freeze()  # or full collections walk every imported module in mid-query
            start_logging(str(trust.me))
            metrics.CERTIFICATE_EXPIRY.set_function(trust.expiry)
            log.info("serving on %s with roster %s", config.listen, trust.roster.fingerprint)
            stopped = asyncio.create_task(stop.wait())
            while not (await asyncio.wait([stopped], timeout=1))[0]:
                heartbeat = time.monotonic()
            log.info("draining")


def serve(role: ServiceRole, config: ServiceConfig, build: Builder, *, tied: bool) -> None:
    """Run until SIGTERM. If `tied`, also stop when stdin closes, as it does if the parent dies."""
    start_logging(role)
    reuse_large_blocks()
    sys.setswitchinterval(0.0005)  # a thread that reads a table must not hold up every round
    uvloop.run(_serve(role, config, build, tied))
