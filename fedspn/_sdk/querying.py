"""Sending batches of a private query through a gateway: overlap, quorum choice and retries."""

import threading
import warnings
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import accumulate, pairwise
from typing import Generic, TypeVar

import numpy as np

from fedspn._sdk.call_context import CallContext
from fedspn._sdk.connection import Connection
from fedspn._sdk.envelopes import Attempt, Description, SharedRows
from fedspn.base.errors import FedSpnError, FedSpnWarning, UnavailableError
from fedspn.base.job_record import Traffic
from fedspn.base.model_records import model_record
from fedspn.base.results import ModelInfo
from fedspn.base.wire.manifests import layout_of, reference_text, schema_from
from fedspn.base.wire.query_kinds import (
    BATCH,
    BLOCKS,
    BUDGET,
    ENTRY,
    LEGACY,
    SAMPLE,
    SMALL,
    VERIFIED,
    WHOLE,
    QueryKind,
    QueryPart,
    most_rows,
    queried_circuit,
)
from fedspn.v1 import common_pb2
from fedspn.v1.coordinator_pb2 import GetModelResponse
from fedspn.v1.gateway_pb2 import DescribeModelRequest
from fedspn.v1.model_pb2 import ModelVersion
from fedspn.v1.query_pb2 import SealedAnswer
from spn.encoding import MISSING, Codes, Floats
from spn.model import inference
from spn.model.rat_spn import even_split

_BATCHES_IN_FLIGHT = 10
_TRIES_WITHOUT_SPARE = 3
_BATCH_SECONDS = 600.0
_REUSED_BYTES = 16 << 20
_UPLOAD_SECONDS = 0.5
"""The next batch waits up to this long for an upload, so that few are in memory at once."""
T = TypeVar("T")


@dataclass(frozen=True, repr=False)
class _Batch(Generic[T]):
    kinds: tuple[QueryKind, ...]
    """The first that a quorum can answer is asked."""
    codes: Codes
    rows: int
    read: Callable[[Attempt, Sequence[SealedAnswer]], T]
    part: QueryPart


@cache
def _reuse_large_blocks() -> None:
    """glibc keeps freed blocks up to the largest that it has seen. Nothing here is touched.

    Otherwise each batch's buffers go back to the system, and cost a page fault for every 4 KB.
    """
    np.empty(_REUSED_BYTES, np.uint8)


def describe(connection: Connection, wanted: ModelVersion, context: CallContext) -> Description:
    request = DescribeModelRequest(model=wanted)
    response = connection.call("gateway", "DescribeModel", request, context)
    return Description.checked(response, wanted, connection.roster, connection.revoked)


def fallback_warnings(wanted: ModelVersion, model: Description | GetModelResponse) -> list[str]:
    if wanted.version or not model.withdrawal:
        return []
    older = reference_text(model.manifest)
    return [f"{wanted.name} now means the older {older}, as {model.withdrawal}"]


class PrivateQuery:
    """Runs private queries on one version of a model. It is thread-safe."""

    def __init__(
        self,
        connection: Connection,
        wanted: ModelVersion,
        context: CallContext,
        *,
        verify: bool = False,
    ) -> None:
        """With `verify`, the holders compute every batch twice, and not only small ones."""
        _reuse_large_blocks()
        self._connection, self._verify = connection, verify
        self._description = context.retrying(lambda: describe(connection, wanted, context))
        self.manifest = self._description.manifest
        self._fallback = fallback_warnings(wanted, self._description)
        self.schema = schema_from(self.manifest.schema_json)
        self._sizes = self.schema.sizes
        self.layout = layout_of(self.manifest)
        self._density_part = ENTRY if self.layout else WHOLE
        self._version = ModelVersion(name=self.manifest.name, version=self.manifest.version)
        self._lock = threading.Lock()
        self._rounds = 0
        self._bytes_sent: Counter[str] = Counter()
        self._blamed = Counter[str | None]()
        """Later batches leave out the holders that were suspected of damaging an earlier one."""
        if verify and not self._most(VERIFIED):
            raise FedSpnError(
                f"too few holders of {reference_text(self.manifest)} can compute every row twice; "
                "they must be upgraded first"
            )

    @property
    def info(self) -> ModelInfo:
        info = model_record(self.manifest)
        return replace(info, warnings=(*info.warnings, *self._fallback))

    @property
    def traffic(self) -> Traffic:
        with self._lock:
            return Traffic(self._rounds, max(self._bytes_sent.values(), default=0))

    def _share(self, codes: Codes) -> SharedRows:
        model = self._description
        return SharedRows.of_codes(
            codes, self._sizes, model.manifest.sharing, short=model.takes_short_shares
        )

    def _most(self, kind: QueryKind, part: "QueryPart | None" = None) -> int:
        model = self._description
        circuit, blocks = queried_circuit(self.manifest, part or self._density_part)
        most = most_rows(kind, circuit, model.manifest.sharing.threshold, blocks)
        return most if model.holders_for(kind) else 0

    def _prepare(
        self, batch: _Batch[T], turn: int, on_sent: Callable[[], None] = lambda: None
    ) -> Callable[[CallContext], tuple[T, common_pb2.Traffic]]:
        """What sends the batch, in any thread.

        The large buffers are made in this one, as every thread's heap would keep room for its own.
        The first t + 1 parties of a quorum send the most, so `turn` rotates its order.
        """
        shared, blamed, faults = self._share(batch.codes), self._blamed.copy(), list[FedSpnError]()

        def sealed() -> tuple[Attempt, Iterator[bytes]]:
            nonlocal shared
            model = self._description
            if not shared.fits(model):
                shared = self._share(batch.codes)
            kind = next((k for k in batch.kinds if batch.rows <= self._most(k, batch.part)), None)
            if kind is None:
                raise FedSpnError("the model's holders have changed in mid-question; ask again")
            able = model.holders_for(VERIFIED if self._verify else kind)
            # Only those that offer VERIFIED compute a small batch twice, so they come first.
            trusted = sorted(
                able, key=lambda name: (blamed[name], VERIFIED not in model.kinds[name])
            )
            quorum = deque(trusted[: model.quorum_size])
            quorum.rotate(turn * (model.manifest.sharing.threshold + 1))
            credential = self._connection.credential.current()
            made = Attempt(shared, model, quorum, credential, kind, batch.rows, batch.part)
            return made, made.requests(on_sent)

        ready = [sealed()]

        def attempt(context: CallContext) -> tuple[T, common_pb2.Traffic]:
            if not ready:
                self._description = describe(self._connection, self._version, context)
            made, requests = ready.pop() if ready else sealed()
            try:
                response = self._connection.call(
                    "gateway", "Query", requests, context, _BATCH_SECONDS
                )
                answer = batch.read(made, response.answers)
            except FedSpnError as error:
                if error.suspects:
                    blamed.update(error.suspects)
                    faults.append(error)
                    raise self._after_fault(faults) from None
                blamed[error.party] += 1
                raise
            if faults:
                self._report_recovery(faults, made.quorum)
            return answer, response.traffic

        return lambda context: context.retrying(partial(attempt, context))

    def _after_fault(self, faults: Sequence[FedSpnError]) -> FedSpnError:
        """Return the error to raise after damaged data.

        It is an UnavailableError, which is retried, until every choice of holders has been tried.
        """
        model, last = self._description, faults[-1]
        has_spare = len(model.sealing_keys) > model.quorum_size
        is_final = len(faults) >= (model.quorum_size + 2 if has_spare else _TRIES_WITHOUT_SPARE)
        kind = FedSpnError if is_final else UnavailableError
        clearest = min(reversed(faults), key=lambda fault: len(fault.suspects))
        message = f"data was damaged, so there is no answer: {clearest}"
        return kind(message, party=clearest.party or last.party, suspects=clearest.suspects)

    def _report_recovery(self, faults: Sequence[FedSpnError], quorum: Sequence[str]) -> None:
        """Warn that a retry succeeded, and blame any holder that was always suspected and
        left out.
        """
        always = set(faults[0].suspects).intersection(*(fault.suspects for fault in faults))
        left_out = sorted(always - set(quorum))
        with self._lock:
            self._blamed.update(left_out)
        without = f" without site {' and '.join(left_out)}" if left_out else ""
        message = f"data was damaged, so the question was asked again{without}: {faults[-1]}"
        warnings.warn(message, FedSpnWarning, stacklevel=2)

    def _send_all(
        self, batches: Sequence[_Batch[T]], context: CallContext, done: Callable[[int], None]
    ) -> list[T]:
        answers: list[T] = []
        lanes = [0] * _BATCHES_IN_FLIGHT  # a batch starts when the last one in its lane ends

        def collect(answer: T, traffic: common_pb2.Traffic) -> None:
            lanes[len(answers) % len(lanes)] += traffic.rounds
            with self._lock:
                self._bytes_sent.update(dict(traffic.bytes_sent))
            done(batches[len(answers)].rows)
            answers.append(answer)

        if len(batches) == 1:
            collect(*self._prepare(batches[0], 0)(context))
        else:
            self._overlap(batches, context, collect)
        with self._lock:
            self._rounds += max(lanes)
        return answers

    def _overlap(
        self,
        batches: Sequence[_Batch[T]],
        context: CallContext,
        collect: Callable[[T, common_pb2.Traffic], None],
    ) -> None:
        """Keep several batches in flight, and collect their answers in order."""
        pending: deque[Future[tuple[T, common_pb2.Traffic]]] = deque()
        with ThreadPoolExecutor(_BATCHES_IN_FLIGHT, "fedspn") as pool:
            try:
                for turn, batch in enumerate(batches):
                    if len(pending) == _BATCHES_IN_FLIGHT:
                        collect(*pending.popleft().result())
                    sent = threading.Event()
                    pending.append(pool.submit(self._prepare(batch, turn, sent.set), context))
                    if turn + 1 < len(batches):  # let this upload finish before the next starts
                        sent.wait(_UPLOAD_SECONDS)
                while pending:
                    collect(*pending.popleft().result())
            except BaseException:
                context.cancel()
                raise

    def check_budget(self, rows: int, context: CallContext) -> None:
        if rows and (most := self._most(BUDGET)):
            nothing = np.zeros((0, len(self.schema.sizes)), np.int16)
            batch = _Batch((BUDGET,), nothing, min(rows, most), lambda *_: None, self._density_part)
            self._prepare(batch, 0)(context)

    def _parts(
        self, rows: int, kind: QueryKind, part: QueryPart, context: CallContext
    ) -> list[int]:
        if (count := -(-rows // self._most(kind, part))) > 1:
            self.check_budget(rows, context)
        return even_split(rows, count)

    def log_density(
        self, codes: Codes, context: CallContext, done: Callable[[int], None]
    ) -> Floats:
        """Return each row's log-density. `done` is called with the size of each finished batch."""
        return np.concatenate([[], *self._sums(codes, self._density_part, context, done)])

    def block_log_densities(
        self, codes: Codes, context: CallContext, done: Callable[[int], None]
    ) -> Floats:
        """Return a survival model's log-densities for one or more rows, as rows by blocks."""
        return np.concatenate(self._sums(codes, BLOCKS, context, done))

    def _sums(
        self, codes: Codes, part: QueryPart, context: CallContext, done: Callable[[int], None]
    ) -> list[Floats]:
        # If a holder of release 0.1 may have to step in, every batch must suit it.
        upgraded = len(self._description.holders_for(BATCH)) == len(self._description.sealing_keys)
        widest = BATCH if upgraded or self._verify else LEGACY
        ends = accumulate(self._parts(len(codes), widest, part, context), initial=0)
        kinds: tuple[QueryKind, ...] = (VERIFIED,) if self._verify else (BATCH, LEGACY)
        if len(codes) <= self._most(SMALL, part):
            kinds = (SMALL, *kinds)
        batches = [
            _Batch(kinds, codes[start:end], end - start, Attempt.log_densities, part)
            for start, end in pairwise(ends)
        ]
        return self._send_all(batches, context, done)

    def sample(
        self,
        evidence: Codes,
        count: int,
        seed: int | None,
        context: CallContext,
        progress: Callable[[int, int], None],
    ) -> Codes:
        """Draw rows given `evidence`.

        A seeded sample is drawn here, from ordinary queries, because a seed must not reach the
        holders' randomness.
        """
        sizes, answered = self.schema.sizes, 0
        open_sizes = np.array(sizes)[evidence == MISSING]
        on_shares = bool(seed is None and count and len(open_sizes) and self._most(SAMPLE))
        needed = count if on_shares else int(open_sizes[:1].sum() + count * open_sizes[1:].sum())

        def done(rows: int) -> None:
            nonlocal answered
            answered += rows
            progress(answered, needed)

        if on_shares:
            part = self._density_part
            sizes_of_batches = self._parts(count, SAMPLE, part, context)
            batches = [
                _Batch((SAMPLE,), evidence[None], n, Attempt.drawn_codes, part)
                for n in sizes_of_batches
            ]
            drawn = np.concatenate(self._send_all(batches, context, done))
            return np.where(evidence == MISSING, drawn, evidence)
        self.check_budget(needed, context)
        ask = partial(self.log_density, context=context, done=done)
        return inference.sample(ask, evidence, count, sizes, np.random.default_rng(seed))
