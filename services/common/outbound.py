"""Calls from one service to another."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable
from typing import Any, TypeVar

import grpc
from google.protobuf.descriptor import MethodDescriptor
from google.protobuf.message import Message

from fedspn.base.errors import FedSpnError, UnavailableError
from fedspn.base.trust.credential import Credential, RenewingCredential
from fedspn.base.trust.identity import ServiceRole
from fedspn.base.trust.signing import decode
from fedspn.base.wire.links import Link
from fedspn.base.wire.status import from_rpc_error
from services.common import metrics
from services.common.tasks import Background
from services.common.trust import Trust

M = TypeVar("M", bound=Message)
T = TypeVar("T")
_RETIREMENT_SECONDS = 3600


def method_of(request: type[Message]) -> MethodDescriptor:
    """Every RPC has a request type of its own."""
    services: Any = request.DESCRIPTOR.file.services_by_name.values()
    methods: list[MethodDescriptor] = [m for service in services for m in service.methods]
    return next(m for m in methods if m.input_type.full_name == request.DESCRIPTOR.full_name)


def _path(method: MethodDescriptor) -> str:
    return f"/{method.containing_service.full_name}/{method.name}"


class Remote:
    def __init__(self, identity: RenewingCredential, link: Link, background: Background) -> None:
        self._identity, self.link, self._background = identity, link, background
        self._credential: Credential | None = None
        self._open: grpc.aio.Channel | None = None

    def _channel(self) -> grpc.aio.Channel:
        """A new one after a renewal, or in place of waiting out gRPC's reconnection backoff."""
        credential = self._identity.current()
        if self._open is not None:
            failed = self._open.get_state() == grpc.ChannelConnectivity.TRANSIENT_FAILURE
            if not failed and credential is self._credential:
                return self._open
            self._background.start(self._retire(self._open, 1 if failed else _RETIREMENT_SECONDS))
        link, self._credential = self.link, credential
        self._open = grpc.aio.secure_channel(
            link.target, link.credentials(credential), link.options
        )
        return self._open

    @staticmethod
    async def _retire(channel: grpc.aio.Channel, after_seconds: float) -> None:
        try:
            await asyncio.sleep(after_seconds)
        finally:
            await channel.close()

    async def close(self) -> None:
        if self._open is not None:
            await self._open.close()

    def meter(self, method: MethodDescriptor) -> metrics.Meter:
        return metrics.meter(metrics.peer_label(self.link.member, self.link.role), method.name)

    def failure(self, error: grpc.RpcError) -> FedSpnError:
        party = self.link.member if self.link.role == "party" else None
        return from_rpc_error(error, str(self.link), party)

    async def call(self, request: Message, response: type[M], timeout: float) -> M:
        """If the method streams its response, the parts are merged."""
        method = method_of(type(request))
        meter = self.meter(method)
        channel: Any = self._channel()
        payload = meter.sent(request.SerializeToString())
        del request  # a relayed query is large, and its answer is long in coming
        try:
            if method.server_streaming:
                call = channel.unary_stream(_path(method))(payload, timeout=timeout)
                try:
                    data = b"".join([meter.received(part) async for part in call])
                finally:
                    call.cancel()
            else:
                call = channel.unary_unary(_path(method))(payload, timeout=timeout)
                data = meter.received(await call)
        except grpc.RpcError as error:
            raise self.failure(error) from None
        return decode(response, data)

    def stream(self, method: MethodDescriptor) -> grpc.aio.StreamUnaryCall[bytes, bytes]:
        return self._channel().stream_unary(_path(method))()


class Remotes:
    """Every service on the roster. Channels open on first use."""

    def __init__(self, trust: Trust, background: Background) -> None:
        self.all: dict[tuple[str, ServiceRole], Remote] = {
            (member.name, role): Remote(
                trust.credential, Link.to(trust.roster, member.name, role), background
            )
            for member in trust.roster.members
            for role in member.services
        }

    def party(self, name: str) -> Remote:
        return self.all[name, "party"]

    async def close(self) -> None:
        await asyncio.gather(*(remote.close() for remote in self.all.values()))


async def outcome(work: Awaitable[T]) -> T | FedSpnError:
    try:
        return await work
    except FedSpnError as error:
        return error


async def ask_each(
    names: Iterable[str], ask: Callable[[str], Awaitable[T]]
) -> tuple[dict[str, T], dict[str, FedSpnError]]:
    """Everyone's answer or failure."""
    names = list(names)
    outcomes = dict(
        zip(names, await asyncio.gather(*(outcome(ask(n)) for n in names)), strict=True)
    )
    failures = {name: o for name, o in outcomes.items() if isinstance(o, FedSpnError)}
    return {name: o for name, o in outcomes.items() if not isinstance(o, FedSpnError)}, failures


async def ask_all(names: Iterable[str], ask: Callable[[str], Awaitable[T]]) -> dict[str, T]:
    """Everyone's answer. The first failure cancels the rest, which would wait for it in vain."""
    tasks = {name: asyncio.ensure_future(ask(name)) for name in names}
    try:
        done, pending = await asyncio.wait(tasks.values(), return_when=asyncio.FIRST_EXCEPTION)
        if pending and all(isinstance(t.exception(), UnavailableError | None) for t in done):
            # A broken link may be the echo of a refusal that is still on its way.
            await asyncio.wait(pending, timeout=0.05)
        errors = [e for task in tasks.values() if task.done() and (e := task.exception())]
        if errors:
            raise min(errors, key=lambda error: type(error) is UnavailableError)
        return {name: task.result() for name, task in tasks.items()}
    finally:
        for task in tasks.values():
            task.cancel()
            task.add_done_callback(lambda t: t.cancelled() or t.exception())
