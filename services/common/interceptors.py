"""What surrounds every handler: the caller's certificate, the counters, and errors as statuses.

gRPC's interceptors do not see the peer's certificate, so handlers are wrapped instead. Every
method is registered as taking a stream, which is the same on the wire, so that no request is
read before its caller has been checked.
"""

import asyncio
import re
import sqlite3
import ssl
import time
from collections.abc import AsyncIterator, Callable
from contextlib import aclosing
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import grpc
from google.protobuf.descriptor import MethodDescriptor, ServiceDescriptor
from google.protobuf.message_factory import GetMessageClass

from fedspn.base.errors import FedSpnError, InputError, RefusedError, UnavailableError
from fedspn.base.trust.identity import SERVICE_ROLES, Identity
from fedspn.base.trust.signing import decode
from fedspn.base.wire.status import reason_of, to_status
from services.common import metrics
from services.common.access import ACCESS
from services.common.config import ServiceConfig
from services.common.logs import log
from services.common.storage_errors import problem_of, problem_text
from services.common.trust import Trust

Context = grpc.aio.ServicerContext[bytes, bytes]
_REFUSALS = ("BAD_INPUT", "BUDGET", "REFUSED", "OVERLOADED")
_to_der = lru_cache(maxsize=256)(ssl.PEM_cert_to_DER_cert)


@dataclass(frozen=True)
class Call:
    caller: Identity
    certificate: bytes
    context: Context


def expected(error: Exception, trust: Trust) -> FedSpnError:
    """Return an error that is safe to send to the caller.

    An unforeseen error's text might hold data, so it is logged and replaced by a general message.
    """
    if isinstance(error, FedSpnError):
        return error
    if problem := problem_of(error):
        return FedSpnError(problem_text(trust.label, problem))
    log.error("unexpected failure", exc_info=error)
    if isinstance(error, OSError | sqlite3.Error):
        return FedSpnError(f"{trust.label} cannot use its stored state; see its log")
    return FedSpnError(f"{trust.label} had an internal error; see its log")


class Gate:
    """A servicer has one method for each RPC, in snake case, that takes (request, Call)."""

    def __init__(self, trust: Trust, config: ServiceConfig) -> None:
        self._trust, self._config = trust, config
        self._working = 0
        self._idle = asyncio.Event()
        self.draining = False
        for reason in _REFUSALS:
            metrics.REFUSALS.labels(reason.lower())  # a rate needs the zero before the first one

    def handlers(self, service: ServiceDescriptor, servicer: object) -> grpc.GenericRpcHandler:
        methods = {}
        for method in service.methods:
            if method.full_name not in ACCESS:
                continue  # such as one that a newer gRPC has added to a standard service
            handler = getattr(servicer, re.sub(r"(?<!^)(?=[A-Z])", "_", method.name).lower())
            methods[method.name] = self._wrap(method, handler)
        return grpc.method_handlers_generic_handler(service.full_name, methods)

    async def drain(self) -> None:
        """Refuse new work, and let what has started finish."""
        self.draining = True
        if self._working:
            self._idle.clear()
            await asyncio.wait(
                [asyncio.create_task(self._idle.wait())], timeout=self._config.drain_seconds
            )

    def _admit(self, method: MethodDescriptor, context: Context) -> Call:
        (pem,) = context.auth_context()["x509_pem_cert"]
        der = _to_der(pem.decode())
        self._trust.require_current()
        caller, _ = self._trust.verify(der)
        if caller.role not in ACCESS[method.full_name]:
            allowed = " or ".join(ACCESS[method.full_name])
            raise RefusedError(
                f"{method.name} needs the role {allowed}; {caller} is a {caller.role}"
            )
        return Call(caller, der, context)

    def _count_from_zero(self, method: MethodDescriptor) -> None:
        """Create the method's counters at zero, as a rate misses a counter's first value."""
        trust, peers = self._trust, set[str]()
        for role in ACCESS[method.full_name]:
            others = set(trust.roster.holders) - {trust.me.member}
            peers |= others if role == "party" else {metrics.peer_label("", role)}
        if method.full_name.startswith("fedspn."):
            for peer in peers:
                metrics.meter(peer, method.name)
            for code in ("OK", "UNAVAILABLE", "INTERNAL"):
                metrics.RPCS.labels(method.name, code)

    def _wrap(self, method: MethodDescriptor, handler: Callable[..., Any]) -> Any:
        service = method.containing_service.name
        # Work that has started needs its peers' messages to finish, even during a drain.
        is_work = service not in ("PeerService", "Health") and not method.server_streaming
        seconds = metrics.RPC_SECONDS.labels(method.name)
        self._count_from_zero(method)

        async def serve(_: object, context: Context) -> bytes | None:
            started, code = time.monotonic(), grpc.StatusCode.CANCELLED
            self._working += is_work
            try:
                call = self._admit(method, context)
                if self.draining and is_work:
                    raise UnavailableError(f"{self._trust.label} is shutting down")
                response = await self._invoke(method, handler, call)
                code = grpc.StatusCode.OK
                return response
            except Exception as raised:
                if context.cancelled():
                    return None
                error = expected(raised, self._trust)
                code, message, trailer = to_status(error)
                if (reason := reason_of(error)) in _REFUSALS:
                    metrics.REFUSALS.labels(reason.lower()).inc()
                # A plaintext query's errors quote its cells.
                detail = reason if method.name == "QueryPlaintext" else message
                log.warning("%s failed: %s", method.name, detail)
                context.set_code(code)
                context.set_details(message)
                context.set_trailing_metadata([trailer])
                return None if method.server_streaming else b""
            finally:
                self._working -= is_work
                if not self._working:
                    self._idle.set()
                seconds.observe(time.monotonic() - started)
                metrics.RPCS.labels(method.name, code.name).inc()

        if method.server_streaming:
            return grpc.stream_stream_rpc_method_handler(serve)
        return grpc.stream_unary_rpc_method_handler(serve)

    async def _invoke(
        self, method: MethodDescriptor, handler: Callable[..., Any], call: Call
    ) -> bytes | None:
        caller, context = call.caller, call.context
        meter = metrics.meter(metrics.peer_label(caller.member, caller.role), method.name)
        parse = partial(decode, GetMessageClass(method.input_type))
        delay = self._config.simulated_latency_ms / 1000 if caller.role in SERVICE_ROLES else 0.0

        async def requests() -> AsyncIterator[Any]:
            while True:
                message = await context.read()
                if not isinstance(message, bytes):  # the end of the stream
                    return
                yield parse(meter.received(message))

        argument: Any
        if method.client_streaming:
            argument, delay = requests(), 0  # the peer transport delays each frame itself
        else:
            try:
                async with asyncio.timeout(self._config.peer_timeout_seconds):
                    message = await context.read()
            except TimeoutError:
                raise UnavailableError("the request did not arrive in time") from None
            if not isinstance(message, bytes):
                raise InputError("the call carried no request")
            argument = parse(meter.received(message))
            del message
        if delay:
            await asyncio.sleep(2 * delay if method.server_streaming else delay)
        if method.server_streaming:
            async with aclosing(handler(argument, call)) as responses:
                async for response in responses:
                    await context.write(meter.sent(response.SerializeToString()))
            return None
        response = await handler(argument, call)
        if delay:
            await asyncio.sleep(delay)
        return meter.sent(response.SerializeToString())
