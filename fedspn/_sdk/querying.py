"""Sending batches of a private query through a gateway: overlap, quorum choice and retries."""

import threading
from collections import Counter, deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np

from fedspn._sdk.connection import Connection
from fedspn._sdk.envelopes import Attempt, Description, SharedRows
from fedspn._sdk.scope import Scope
from fedspn.base.errors import UnavailableError
from fedspn.base.records import ModelInfo, Traffic, model_record
from fedspn.base.wire.manifests import circuit_of, schema_from
from fedspn.v1 import common_pb2
from fedspn.v1.gateway_pb2 import DescribeModelRequest, QueryRequest
from fedspn.v1.model_pb2 import ModelVersion
from spn import questions
from spn.batching import batch_rows
from spn.encoding import MISSING, Codes, Floats

_BATCHES_IN_FLIGHT = 10
_BATCH_SECONDS = 600.0


def describe(connection: Connection, wanted: ModelVersion, scope: Scope) -> Description:
    request = DescribeModelRequest(model=wanted)
    response = connection.call("gateway", "DescribeModel", request, scope)
    return Description.checked(response, wanted, connection.roster, connection.revoked)


class PrivateQuery:
    """Bound to one version of a model. Threads may share it."""

    def __init__(self, connection: Connection, wanted: ModelVersion, scope: Scope) -> None:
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

    def _share(self, codes: Codes, model: Description) -> SharedRows:
        return SharedRows.of_codes(codes, self._circuit.sizes, model.manifest.sharing)

    def _batch(
        self, codes: Codes, shared: SharedRows, turn: int, scope: Scope
    ) -> tuple[Floats, common_pb2.Traffic]:
        """The first t + 1 parties of a quorum send the most, so `turn` rotates its order."""
        blamed: Counter[str | None] = Counter()

        def attempt() -> tuple[Floats, common_pb2.Traffic]:
            nonlocal shared
            if blamed:
                self._description = describe(self._connection, self._version, scope)
            model = self._description
            if not shared.fits(model.manifest.sharing):
                shared = self._share(codes, model)
            trusted = sorted(model.sealing_keys, key=lambda name: blamed[name])
            quorum = deque(trusted[: model.quorum_size])
            quorum.rotate(turn * (model.manifest.sharing.threshold + 1))
            sealed = Attempt(shared, model, quorum, self._connection.credential.current())
            requests = (QueryRequest(query=sealed.query(party)) for party in quorum)
            try:
                response = self._connection.call(
                    "gateway", "Query", requests, scope, _BATCH_SECONDS
                )
            except UnavailableError as error:
                blamed[error.party] += 1
                raise
            return sealed.log_densities(response.answers), response.traffic

        return scope.retrying(attempt)

    def log_density(self, codes: Codes, scope: Scope, done: Callable[[int], None]) -> Floats:
        """`done` is told the rows of each finished batch."""
        most = batch_rows(self._circuit, self.manifest.sharing.threshold)
        batches = np.array_split(codes, -(-len(codes) // most)) if len(codes) else []
        answers: list[Floats] = []
        lanes = [0] * _BATCHES_IN_FLIGHT  # a batch starts when the last one in its lane ends
        pending: deque[Future[tuple[Floats, common_pb2.Traffic]]] = deque()

        def collect() -> None:
            answer, traffic = pending.popleft().result()
            lanes[len(answers) % len(lanes)] += traffic.rounds
            answers.append(answer)
            with self._lock:
                self._bytes_sent.update(dict(traffic.bytes_sent))
            done(len(answer))

        with ThreadPoolExecutor(len(lanes), "fedspn") as pool:
            try:
                for turn, batch in enumerate(batches):
                    if len(pending) == len(lanes):
                        collect()
                    shared = self._share(batch, self._description)  # one at a time, for memory
                    pending.append(pool.submit(self._batch, batch, shared, turn, scope))
                while pending:
                    collect()
            except BaseException:
                scope.cancel()
                raise
        with self._lock:
            self._rounds += max(lanes)
        return np.concatenate([[], *answers])

    def sample(
        self,
        evidence: Codes,
        count: int,
        seed: int | None,
        scope: Scope,
        progress: Callable[[int, int], None],
    ) -> Codes:
        sizes, answered = self.schema.sizes, 0
        open_sizes = np.array(sizes)[evidence == MISSING]
        needed = int(open_sizes[:1].sum() + count * open_sizes[1:].sum())

        def done(rows: int) -> None:
            nonlocal answered
            progress(answered := answered + rows, needed)

        def ask(codes: Codes) -> Floats:
            return self.log_density(codes, scope, done)

        return questions.sample(ask, evidence, count, sizes, np.random.default_rng(seed))
