"""Calls from one service to another."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from typing import Any, TypeVar

import grpc
from google.protobuf.descriptor import MethodDescriptor
from google.protobuf.message import Message

from fedspn.base.errors import FedSpnError, InputError, UnavailableError
from fedspn.base.trust.credential import Credential
from fedspn.base.trust.identity import ServiceRole
from fedspn.base.trust.signing import decode
from fedspn.base.wire.causes import is_about_certificate
from fedspn.base.wire.dialling import Dialler
from fedspn.base.wire.links import Link
from services.common import metrics
from services.common.tasks import Background

M = TypeVar("M", bound=Message)
T = TypeVar("T")
_RETIREMENT_SECONDS, _STATE_CHANGE_SECONDS = 3600, 0.5
_LOOK_UPS = ("Echo", "GetDatasets", "GetInventory", "GetOffers", "GetSchema")
"""Methods that change nothing, and whose failure is reported as a party that is unreachable."""


def method_of(request: type[Message]) -> MethodDescriptor:
    """Return the RPC that takes this type of request. No two RPCs share a request type."""
    services: Any = request.DESCRIPTOR.file.services_by_name.values()
    methods: list[MethodDescriptor] = [m for service in services for m in service.methods]
    return next(m for m in methods if m.input_type.full_name == request.DESCRIPTOR.full_name)


def _path(method: MethodDescriptor) -> str:
    return f"/{method.containing_service.full_name}/{method.name}"


class Remote:
    def __init__(self, dialler: Dialler, link: Link, background: Background) -> None:
        self._dialler, self.link, self._background = dialler, link, background
        self._credential: Credential | None = None
        self._open: grpc.aio.Channel | None = None

    def _channel(self) -> grpc.aio.Channel:
        """Return the channel.

        It is replaced after a certificate's renewal, and after a failure, so as not to wait for
        gRPC's reconnection backoff.
        """
        credential = self._dialler.credential.current()
        if self._open is not None:
            failed = self._open.get_state() == grpc.ChannelConnectivity.TRANSIENT_FAILURE
            if not failed and credential is self._credential:
                return self._open
            self._background.start(self._retire(self._open, 1 if failed else _RETIREMENT_SECONDS))
        (target, options), self._credential = self._dialler.route(self.link), credential
        self._open = grpc.aio.secure_channel(target, self.link.credentials(credential), options)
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

    async def failure(self, error: grpc.RpcError) -> FedSpnError:
        if is_about_certificate(error):
            return await asyncio.to_thread(self._dialler.examined_failure, self.link, error)
        return self._dialler.failure(self.link, error)

    async def call(self, request: Message, response: type[M], timeout: float) -> M:
        """If the method streams its response, the parts are merged."""
        return decode(response, b"".join(await self.parts(request, timeout)))

    async def parts(self, request: Message, timeout: float) -> list[bytes]:
        """A look-up is sent again if its connection turns out to be dead.

        A connection can outlive the service at its far end, as one through a relay does.
        """
        method, payload = method_of(type(request)), request.SerializeToString()
        del request  # a relayed query is large, and its answer is long in coming
        channel = self._channel()
        may_be_dead = channel.get_state() == grpc.ChannelConnectivity.READY
        try:
            try:
                return await self._send(channel, method, payload, timeout)
            except grpc.RpcError as error:
                is_broken = error.code() == grpc.StatusCode.UNAVAILABLE
                if not (may_be_dead and is_broken and method.name in _LOOK_UPS):
                    raise
            with suppress(TimeoutError):  # the call may learn of it before the channel does
                async with asyncio.timeout(_STATE_CHANGE_SECONDS):
                    await channel.wait_for_state_change(grpc.ChannelConnectivity.READY)
            return await self._send(self._channel(), method, payload, timeout)
        except grpc.RpcError as error:
            raise await self.failure(error) from None

    async def _send(
        self, channel: Any, method: MethodDescriptor, payload: bytes, timeout: float
    ) -> list[bytes]:
        meter = self.meter(method)
        meter.sent(payload)
        if method.server_streaming:
            call = channel.unary_stream(_path(method))(payload, timeout=timeout)
            try:
                return [meter.received(part) async for part in call]
            finally:
                call.cancel()
        call = channel.unary_unary(_path(method))(payload, timeout=timeout)
        return [meter.received(await call)]

    def stream(self, method: MethodDescriptor) -> grpc.aio.StreamUnaryCall[bytes, bytes]:
        return self._channel().stream_unary(_path(method))()


class Remotes:
    """Every service on the roster. Channels open on first use."""

    def __init__(self, dialler: Dialler, background: Background) -> None:
        self.dialler, self._background = dialler, background
        self._known: dict[Link, Remote] = {}

    def to(self, member: str, role: ServiceRole) -> Remote:
        try:
            link = Link.to(self.dialler.roster(), member, role)
        except InputError:
            raise UnavailableError(f"{member[:63]} has left the roster", party=member) from None
        if link not in self._known:
            self._known[link] = Remote(self.dialler, link, self._background)
        return self._known[link]

    def party(self, name: str) -> Remote:
        return self.to(name, "party")

    async def close(self) -> None:
        await asyncio.gather(*(remote.close() for remote in self._known.values()))
        self.dialler.close()


async def outcome(work: Awaitable[T]) -> T | FedSpnError:
    try:
        return await work
    except FedSpnError as error:
        return error


async def _asking(ask: Callable[[str], Awaitable[T]], name: str) -> T:
    return await ask(name)


async def ask_each(
    names: Iterable[str], ask: Callable[[str], Awaitable[T]]
) -> tuple[dict[str, T], dict[str, FedSpnError]]:
    """Call `ask` for every name at once. Returns the answers and the failures, each by name."""
    names = list(names)
    answers = await asyncio.gather(*(outcome(_asking(ask, name)) for name in names))
    outcomes = dict(zip(names, answers, strict=True))
    failures = {name: o for name, o in outcomes.items() if isinstance(o, FedSpnError)}
    return {name: o for name, o in outcomes.items() if not isinstance(o, FedSpnError)}, failures


def _vagueness(error: BaseException) -> tuple[bool, int]:
    """A sort key that puts the most informative error first.

    A broken link comes last, as it may only be a result of another party's failure.
    """
    suspects = error.suspects if isinstance(error, FedSpnError) else ()
    return type(error) is UnavailableError and not suspects, len(suspects)


async def ask_all(names: Iterable[str], ask: Callable[[str], Awaitable[T]]) -> dict[str, T]:
    """Call `ask` for every name at once, and return all the answers.

    The first failure cancels the other calls, which would wait for that party in vain.
    """
    tasks = {name: asyncio.ensure_future(_asking(ask, name)) for name in names}
    try:
        done, pending = await asyncio.wait(tasks.values(), return_when=asyncio.FIRST_EXCEPTION)
        if pending and all(isinstance(t.exception(), UnavailableError | None) for t in done):
            # A broken link may be the echo of a refusal that is still on its way.
            await asyncio.wait(pending, timeout=0.05)
        errors = [e for task in tasks.values() if task.done() and (e := task.exception())]
        if errors:
            raise min(errors, key=_vagueness)
        return {name: task.result() for name, task in tasks.items()}
    finally:
        for task in tasks.values():
            task.cancel()
            task.add_done_callback(lambda t: t.cancelled() or t.exception())
