"""Every metric. Labels come from the roster and the protos, and values from public facts alone."""

from functools import cache

import prometheus_client
from prometheus_client import Counter, Gauge, Histogram

from fedspn.base.trust.identity import SERVICE_ROLES

prometheus_client.disable_created_metrics()  # type: ignore[no-untyped-call]
# A party's memory and CPU time would give away the size of its table.
prometheus_client.REGISTRY.unregister(prometheus_client.PROCESS_COLLECTOR)
prometheus_client.REGISTRY.unregister(prometheus_client.GC_COLLECTOR)
prometheus_client.REGISTRY.unregister(prometheus_client.PLATFORM_COLLECTOR)

GRPC_FRAME_BYTES = 5
_LINK = ["peer", "rpc"]
_SECONDS = (0.005, 0.025, 0.1, 0.25, 1, 2.5, 10, 30, 120, 600, 3600)

_SENT = (
    Counter("fedspn_sent_bytes", "Bytes of gRPC messages sent, before TLS.", _LINK),
    Counter("fedspn_sent_messages", "gRPC messages sent.", _LINK),
)
_RECEIVED = (
    Counter("fedspn_received_bytes", "Bytes of gRPC messages received, after TLS.", _LINK),
    Counter("fedspn_received_messages", "gRPC messages received.", _LINK),
)
RPCS = Counter("fedspn_rpcs", "Calls served.", ["rpc", "code"])
RPC_SECONDS = Histogram(
    "fedspn_rpc_duration_seconds", "Time to serve a call.", ["rpc"], buckets=_SECONDS
)
REFUSALS = Counter("fedspn_refusals", "Calls that were turned down.", ["reason"])
FAULTS = Counter("fedspn_faults", "Times that a party found data damaged by accident.")
ROUNDS = Counter("fedspn_rounds", "Message delays between parties that passed in turn.", ["work"])
PEER_WAIT = Counter("fedspn_peer_wait_seconds", "Time spent waiting for a party.", ["peer"])
QUERIED_ROWS = Counter("fedspn_queried_rows", "Rows of clients' queries answered.")
STAGE_SECONDS = Histogram(
    "fedspn_stage_duration_seconds", "Time that a stage took.", ["stage"], buckets=_SECONDS
)
JOBS = Gauge("fedspn_jobs", "Jobs in the coordinator's database.", ["state"])
JOB_AGE = Gauge("fedspn_oldest_job_age_seconds", "Age of the oldest unfinished job.", ["kind"])
COMPUTING_AGE = Gauge(
    "fedspn_longest_computing_job_seconds", "Longest time since an unfinished job's last approval."
)
RELAYED_BYTES = Counter("fedspn_relayed_bytes", "Bytes that a member sent the relay.", ["member"])
RELAY_CONNECTIONS = Gauge("fedspn_relay_connections", "Open at the relay.", ["member"])
HOLDER = Gauge("fedspn_party_holds_shares", "1 for a holder, 0 for a data-only site.", ["party"])
PARTY_UP = Gauge(
    "fedspn_party_up",
    "Whether the coordinator reaches a party, and that can use its state.",
    ["party"],
)
QUORUM = Gauge("fedspn_quorum_parties", "Parties that a query has, and needs.", ["count"])
STORAGE_PROBLEM = Gauge(
    "fedspn_storage_problem", "1 while the disk is full or the database damaged.", ["problem"]
)
TASK_FAILURES = Counter("fedspn_task_failures", "Failures of background tasks.", ["task"])
ENDED_JOBS = Counter("fedspn_ended_jobs", "Jobs that have ended.", ["kind", "state"])
CERTIFICATE_EXPIRY = Gauge(
    "fedspn_certificate_expiry_timestamp_seconds",
    "When the first certificate that it needs expires.",
)


class Meter:
    """Counts the messages of one RPC to and from one peer."""

    def __init__(self, peer: str, rpc: str) -> None:
        self._sent = [metric.labels(peer, rpc) for metric in _SENT]
        self._received = [metric.labels(peer, rpc) for metric in _RECEIVED]

    def sent(self, message: bytes) -> bytes:
        self._sent[0].inc(len(message) + GRPC_FRAME_BYTES)
        self._sent[1].inc()
        return message

    def received(self, message: bytes) -> bytes:
        self._received[0].inc(len(message) + GRPC_FRAME_BYTES)
        self._received[1].inc()
        return message


meter = cache(Meter)
peer_wait = cache(PEER_WAIT.labels)


def peer_label(member: str, role: str) -> str:
    """A site's name, or a role. All clients share one label."""
    return member if role == "party" else role if role in SERVICE_ROLES else "client"
