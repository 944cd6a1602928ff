"""Sending batches of a private query through a gateway: overlap, quorum choice and retries."""

import threading
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache, partial
from itertools import accumulate, pairwise
from typing import Generic, TypeVar

import numpy as np

from fedspn._sdk.connection import Connection
from fedspn._sdk.envelopes import Attempt, Description, SharedRows
from fedspn._sdk.scope import Scope
from fedspn.base.errors import FedSpnError, UnavailableError
from fedspn.base.records import ModelInfo, Traffic, model_record
from fedspn.base.wire.manifests import circuit_of, schema_from
from fedspn.base.wire.query_kinds import BATCH, BUDGET, PLAIN, SAMPLE, SMALL, Kind, most_rows
from fedspn.v1 import common_pb2
from fedspn.v1.gateway_pb2 import DescribeModelRequest
from fedspn.v1.model_pb2 import ModelVersion
from fedspn.v1.query_pb2 import SealedAnswer
from spn import questions
from spn.encoding import MISSING, Codes, Floats
from spn.forest import even_split

_BATCHES_IN_FLIGHT = 10
_BATCH_SECONDS = 600.0
_REUSED_BYTES = 16 << 20
_UPLOAD_SECONDS = 0.5
"""The next batch waits up to this long for an upload, so that few are in memory at once."""
T = TypeVar("T")


@dataclass(frozen=True, repr=False)
class _Batch(Generic[T]):
    kinds: tuple[Kind, ...]
    """The first that a quorum can answer is asked."""
    codes: Codes
    rows: int
    read: Callable[[Attempt, Sequence[SealedAnswer]], T]


@cache
def _reuse_large_blocks() -> None:
    """glibc keeps freed blocks up to the largest that it has seen. Nothing here is touched.

    Otherwise each batch's buffers go back to the system, and cost a page fault for every 4 KB.
    """
    np.empty(_REUSED_BYTES, np.uint8)


def describe(connection: Connection, wanted: ModelVersion, scope: Scope) -> Description:
    request = DescribeModelRequest(model=wanted)
    response = connection.call("gateway", "DescribeModel", request, scope)
    return Description.checked(response, wanted, connection.roster, connection.revoked)


class PrivateQuery:
    """Bound to one version of a model. Threads may share it."""

    def __init__(self, connection: Connection, wanted: ModelVersion, scope: Scope) -> None:
        _reuse_large_blocks()
        self._connection = connection
        self._description = scope.retrying(lambda: describe(connection, wanted, scope))
        self.manifest = self._description.manifest
        self.schema = schema_from(self.manifest.schema_json)
        self._circuit = circuit_of(self.manifest)
        self._version = ModelVersion(name=self.manifest.name, version=self.manifest.version)
        self._lock = threading.Lock()
        self._rounds = 0
        self._bytes_sent: Counter[str] = Counter()

    @property
    def info(self) -> ModelInfo:
        return model_record(self.manifest)

    @property
    def traffic(self) -> Traffic:
        with self._lock:
            return Traffic(self._rounds, max(self._bytes_sent.values(), default=0))

    def _share(self, codes: Codes) -> SharedRows:
        return SharedRows.of_codes(codes, self._circuit.sizes, self._description.manifest.sharing)

    def _most(self, kind: Kind) -> int:
        model = self._description
        most = most_rows(kind, self._circuit, model.manifest.sharing.threshold)
        return most if model.holders_for(kind) else 0

    def _prepare(
        self, batch: _Batch[T], turn: int, on_sent: Callable[[], None] = lambda: None
    ) -> Callable[[Scope], tuple[T, common_pb2.Traffic]]:
        """What sends the batch, in any thread.

        The large buffers are made in this one, as every thread's heap would keep room for its own.
        The first t + 1 parties of a quorum send the most, so `turn` rotates its order.
        """
        shared, blamed = self._share(batch.codes), Counter[str | None]()

        def sealed() -> tuple[Attempt, Iterator[bytes]]:
            nonlocal shared
            model = self._description
            if not shared.fits(model.manifest.sharing):
                shared = self._share(batch.codes)
            kind = next((kind for kind in batch.kinds if batch.rows <= self._most(kind)), None)
            if kind is None:
                raise FedSpnError("the model's holders have changed in mid-question; ask again")
            trusted = sorted(model.holders_for(kind), key=lambda name: blamed[name])
            quorum = deque(trusted[: model.quorum_size])
            quorum.rotate(turn * (model.manifest.sharing.threshold + 1))
            credential = self._connection.credential.current()
            made = Attempt(shared, model, quorum, credential, kind, batch.rows)
            return made, made.requests(on_sent)

        ready = [sealed()]

        def attempt(scope: Scope) -> tuple[T, common_pb2.Traffic]:
            if blamed:
                self._description = describe(self._connection, self._version, scope)
            made, requests = ready.pop() if ready else sealed()
            try:
                response = self._connection.call(
                    "gateway", "Query", requests, scope, _BATCH_SECONDS
                )
            except UnavailableError as error:
                blamed[error.party] += 1
                raise
            return batch.read(made, response.answers), response.traffic

        return lambda scope: scope.retrying(partial(attempt, scope))

    def _send_all(
        self, batches: Sequence[_Batch[T]], scope: Scope, done: Callable[[int], None]
    ) -> list[T]:
        answers: list[T] = []
        lanes = [0] * _BATCHES_IN_FLIGHT  # a batch starts when the last one in its lane ends
        pending: deque[Future[tuple[T, common_pb2.Traffic]]] = deque()

        def collect() -> None:
            answer, traffic = pending.popleft().result()
            lanes[len(answers) % len(lanes)] += traffic.rounds
            with self._lock:
                self._bytes_sent.update(dict(traffic.bytes_sent))
            done(batches[len(answers)].rows)
            answers.append(answer)

        with ThreadPoolExecutor(len(lanes), "fedspn") as pool:
            try:
                for turn, batch in enumerate(batches):
                    if len(pending) == len(lanes):
                        collect()
                    sent = threading.Event()
                    pending.append(pool.submit(self._prepare(batch, turn, sent.set), scope))
                    sent.wait(_UPLOAD_SECONDS * (turn + 1 < len(batches)))
                while pending:
                    collect()
            except BaseException:
                scope.cancel()
                raise
        with self._lock:
            self._rounds += max(lanes)
        return answers

    def check_budget(self, rows: int, scope: Scope) -> None:
        if rows and (most := self._most(BUDGET)):
            nothing = np.zeros((0, len(self._circuit.sizes)), np.int16)
            batch = _Batch((BUDGET,), nothing, min(rows, most), lambda *_: None)
            self._prepare(batch, 0)(scope)

    def _parts(self, rows: int, kind: Kind, scope: Scope) -> list[int]:
        if (count := -(-rows // self._most(kind))) > 1:
            self.check_budget(rows, scope)
        return even_split(rows, count)

    def log_density(self, codes: Codes, scope: Scope, done: Callable[[int], None]) -> Floats:
        """`done` is told the rows of each finished batch."""
        # If a holder of release 0.1 may have to step in, every batch must suit it.
        upgraded = len(self._description.holders_for(BATCH)) == len(self._description.sealing_keys)
        ends = accumulate(self._parts(len(codes), BATCH if upgraded else PLAIN, scope), initial=0)
        kinds = (SMALL,) * (len(codes) <= self._most(SMALL)) + (BATCH, PLAIN)
        batches = [
            _Batch(kinds, codes[start:end], end - start, Attempt.log_densities)
            for start, end in pairwise(ends)
        ]
        return np.concatenate([[], *self._send_all(batches, scope, done)])

    def sample(
        self,
        evidence: Codes,
        count: int,
        seed: int | None,
        scope: Scope,
        progress: Callable[[int, int], None],
    ) -> Codes:
        """A seed must not reach the holders' randomness, so a seeded sample is drawn here."""
        sizes, answered = self.schema.sizes, 0
        open_sizes = np.array(sizes)[evidence == MISSING]
        on_shares = bool(seed is None and count and len(open_sizes) and self._most(SAMPLE))
        needed = count if on_shares else int(open_sizes[:1].sum() + count * open_sizes[1:].sum())

        def done(rows: int) -> None:
            nonlocal answered
            progress(answered := answered + rows, needed)

        if on_shares:
            parts = self._parts(count, SAMPLE, scope)
            batches = [_Batch((SAMPLE,), evidence[None], n, Attempt.drawn_codes) for n in parts]
            drawn = np.concatenate(self._send_all(batches, scope, done))
            return np.where(evidence == MISSING, drawn, evidence)
        self.check_budget(needed, scope)
        ask = partial(self.log_density, scope=scope, done=done)
        return questions.sample(ask, evidence, count, sizes, np.random.default_rng(seed))
