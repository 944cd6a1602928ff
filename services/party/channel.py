"""The engine's channel over gRPC, for one run. Bytes and rounds are counted here."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from typing import Any

import grpc
from google.protobuf.message import Message

from fedspn.base.errors import FedSpnError, RefusedError, UnavailableError
from fedspn.base.trust.signing import verify
from fedspn.base.wire.manifests import digest
from fedspn.v1 import peer_pb2 as pb
from services.common import metrics
from services.common.config import ServiceConfig
from services.common.rpc_client import method_of
from services.common.runtime import Runtime
from smpc.channel import MessageKind
from smpc.redundancy import CHECKSUM_BYTES, checksum

FRAME_BYTES = 1 << 20
_REQUESTS: dict[MessageKind | None, Any] = {
    None: pb.ExchangeRequest,
    MessageKind.SHARE: pb.DistributeSharesRequest,
    MessageKind.REDUCE: pb.ReduceDegreeRequest,
    MessageKind.OPEN: pb.OpenValuesRequest,
}
_METHODS = {kind: method_of(request) for kind, request in _REQUESTS.items()}
_Arrival = tuple[float, pb.Frame] | None
"""When a frame counts as delivered, and the frame. None means that no more will come."""


class GrpcChannel:
    """Each run has its own streams, so a run that ends or breaks leaves nothing behind."""

    def __init__(
        self,
        runtime: Runtime,
        config: ServiceConfig,
        greeting: pb.JoinRequest,
        parties: Sequence[str],
        give_way: Callable[[], Awaitable[None]] | None = None,
        *,
        one_stream: bool = False,
        greets_on_stream: bool = False,
        least_revision: int = 0,
    ) -> None:
        self._greets_on_stream = greets_on_stream
        self._one_stream, self._least_revision = one_stream, least_revision
        self._only_gives = greeting.wants_proof
        """Such a site waits while the holders compute. The coordinator stops it if they fail."""
        self.revisions: dict[str, int] = {}
        """Of the peers that have greeted this party."""
        self._runtime, self._config, self._give_way = runtime, config, give_way
        self.greeting, self.parties = greeting, parties
        self.rounds = 0
        self.bytes_sent = 0
        self._inboxes: defaultdict[tuple[str, MessageKind], asyncio.Queue[_Arrival]]
        self._inboxes = defaultdict(asyncio.Queue)
        self._outboxes: dict[tuple[str, MessageKind | None], asyncio.Queue[bytes | None]] = {}
        self._senders: list[asyncio.Task[None]] = []
        self._failure: FedSpnError | None = None

    def send(self, peer: int, kind: MessageKind, payload: bytes) -> None:
        """`payload` ends in its checksum, which travels in a field that older releases ignore."""
        name, size = self.parties[peer], len(payload) - CHECKSUM_BYTES
        if kind is MessageKind.JOIN:
            request = pb.JoinRequest(keys=payload[:size], checksum=payload[size:])
            request.MergeFrom(self.greeting)
            if self._greets_on_stream:
                self._post(name, None, pb.ExchangeRequest(greeting=request))
            else:
                self.bytes_sent += request.ByteSize() + metrics.GRPC_FRAME_BYTES
                self._senders.append(self._runtime.background.start(self._join(name, request)))
            return
        lane, tag = (None, {"kind": kind.value}) if self._one_stream else (kind, {})
        for start in range(0, size or 1, FRAME_BYTES):
            message = _REQUESTS[lane](**tag)
            frame = message.frame
            frame.run_id, frame.round = self.greeting.run_id, self.rounds + 1
            frame.data = payload[start : min(start + FRAME_BYTES, size)]
            frame.more = start + FRAME_BYTES < size
            if not frame.more:
                frame.checksum = payload[size:]
            self._post(name, lane, message)

    def _post(self, name: str, lane: MessageKind | None, message: Message) -> None:
        if (outbox := self._outboxes.get((name, lane))) is None:
            outbox = self._outboxes[name, lane] = asyncio.Queue()
            self._senders.append(self._runtime.background.start(self._stream(name, lane, outbox)))
        outbox.put_nowait(data := message.SerializeToString())
        self.bytes_sent += len(data) + metrics.GRPC_FRAME_BYTES

    async def receive(self, peer: int, kind: MessageKind) -> bytes:
        name, parts, started = self.parties[peer], [], time.monotonic()
        while True:
            due, frame = await self._next(name, kind)
            if (early := due - time.monotonic()) > 0:
                await asyncio.sleep(early)
            parts.append(frame.data)
            if not frame.more:
                self.rounds = max(self.rounds, frame.round)
                metrics.peer_wait(name).inc(time.monotonic() - started)
                if self._give_way:
                    await self._give_way()
                return b"".join([*parts, frame.checksum or checksum(b"".join(parts))])

    async def _next(self, name: str, kind: MessageKind) -> tuple[float, pb.Frame]:
        inbox, me = self._inboxes[name, kind], self._runtime.trust.label
        seconds = self._config.peer_timeout_seconds
        if self._failure and inbox.empty():
            raise self._failure
        try:
            if inbox.empty():
                async with asyncio.timeout(None if self._only_gives else seconds):
                    arrival = await inbox.get()
            else:
                arrival = inbox.get_nowait()
        except TimeoutError:
            message = f"site {name} sent nothing to {me} for {seconds:g} s"
            raise UnavailableError(message, party=name) from None
        if arrival is None:
            raise self._failure or UnavailableError(f"site {name} broke off from {me}", party=name)
        return arrival

    def deliver(
        self, name: str, kind: MessageKind, frame: pb.Frame | None, *, has_had_delay: bool = False
    ) -> None:
        """A greeting that is a call of its own has had its simulated delay already."""
        delay = 0 if has_had_delay else self._config.simulated_latency_ms / 1000
        self._inboxes[name, kind].put_nowait(
            None if frame is None else (time.monotonic() + delay, frame)
        )

    def require_revision(self, name: str, revision: int) -> None:
        if revision < self._least_revision:
            raise RefusedError(f"site {name} must be upgraded before this job", party=name)

    def fail(self, error: FedSpnError) -> None:
        """End the run at its next wait."""
        self._failure = self._failure or error
        for inbox in self._inboxes.values():
            inbox.put_nowait(None)

    async def _join(self, name: str, request: pb.JoinRequest) -> None:
        trust, seconds = self._runtime.trust, self._config.peer_timeout_seconds
        try:
            answer = await self._runtime.remotes.party(name).call(request, pb.JoinResponse, seconds)
            self.require_revision(name, answer.revision)
            if request.wants_proof:
                author, proof = verify(trust.verify, answer.proof, pb.JoinProof, ["party"])
                if (author.member, proof.greeting_digest) != (name, digest(request)):
                    raise RefusedError(f"site {name} did not prove who it is")
        except FedSpnError as error:
            self.fail(error)

    async def _stream(
        self, name: str, kind: MessageKind | None, outbox: asyncio.Queue[bytes | None]
    ) -> None:
        remote = self._runtime.remotes.party(name)
        meter, call = remote.meter(_METHODS[kind]), remote.stream(_METHODS[kind])
        call.add_done_callback(lambda _: outbox.put_nowait(None))
        try:
            with suppress(asyncio.InvalidStateError):  # the call has ended; its status says why
                while (data := await outbox.get()) is not None:
                    await call.write(meter.sent(data))
                await call.done_writing()
            meter.received(await call)
        except grpc.RpcError as error:
            self.fail(await remote.failure(error))
        finally:
            call.cancel()

    async def delivered(self) -> None:
        """Wait until the peers have accepted all that was sent."""
        while self._outboxes:
            self._outboxes.popitem()[1].put_nowait(None)
        await asyncio.gather(*self._senders)
        if self._failure:
            raise self._failure

    async def flush(self) -> None:
        """Let the peers have what was sent last, then free the streams."""
        for outbox in self._outboxes.values():
            outbox.put_nowait(None)
        try:
            if self._senders:
                await asyncio.wait(self._senders, timeout=self._config.peer_timeout_seconds)
        finally:
            self.abort()

    def abort(self) -> None:
        for sender in self._senders:
            sender.cancel()
        self._inboxes.clear()
        self._failure = None  # its traceback refers to the run's arrays
