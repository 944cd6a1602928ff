"""What one client's abuse does to another's query: `python -m benchmarks.fairness`.

The abuser runs at the lowest priority, as its own work would be on another machine.
"""

import multiprocessing
import os
import statistics
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.synchronize import Event
from pathlib import Path

from benchmarks import workload
from benchmarks.federation import hardware, running, timed
from benchmarks.markdown import table
from fedspn import Client, FedSpnError
from fedspn._sdk.call_context import CallContext
from fedspn._sdk.connection import Connection
from fedspn._sdk.envelopes import Attempt, SharedRows
from fedspn._sdk.querying import describe
from fedspn.base.files import write, yaml_text
from fedspn.base.profile import load_profile
from fedspn.base.trust.identity import Identity
from fedspn.base.wire.query_kinds import BATCH, SMALL
from fedspn.v1.gateway_pb2 import QueryRequest
from fedspn.v1.model_pb2 import ModelVersion
from services.local.membership import MemberFolder

_THREADS, _QUERIES = 24, 9
_ABUSES = ("large batches", "small queries", "mixed headers", "spoilt shares", "look-ups")


def _abuse(profile: Path, kind: str, started: Event) -> None:
    os.nice(19)
    connection, wanted = Connection(load_profile(profile)), ModelVersion(name="m")
    model = describe(connection, wanted, CallContext())
    codes = workload.rows(1000 if kind == "large batches" else 1, 3)
    batch = SharedRows.of_codes(codes, (2,) * workload.COLUMNS, model.manifest.sharing)
    quorum, asked = list(model.sealing_keys), BATCH if kind == "large batches" else SMALL

    def attempt() -> Attempt:
        return Attempt(batch, model, quorum, connection.credential.current(), asked)

    def query() -> object:
        one = attempt()
        parts = [(attempt() if kind == "mixed headers" else one).query(name) for name in quorum]
        parts[0].shares = b"" if kind == "spoilt shares" else parts[0].shares
        return connection.call(
            "gateway",
            "Query",
            (QueryRequest(query=p).SerializeToString() for p in parts),
            CallContext(),
        )

    def forever(work: Callable[[], object]) -> None:
        while True:
            with suppress(FedSpnError):
                work()
            started.set()

    work = (lambda: describe(connection, wanted, CallContext())) if kind == "look-ups" else query
    for _ in range(_THREADS):
        threading.Thread(target=forever, args=(work,)).start()


def _seconds(client: Client) -> float:
    """To open the model and ask ten rows, as a person would now and then."""
    times = []
    for _ in range(_QUERIES):
        time.sleep(0.7)
        times.append(timed(lambda: client.model("m").log_density(workload.rows(10, 0)))[1])
    return statistics.median(times)


def main() -> None:
    spawn, lines = multiprocessing.get_context("spawn"), []
    with running(workload.site_tables(3)) as (client, folder):
        client.train("m", **workload.OPTIONS.model_dump())
        home = folder.path / "abuser"
        MemberFolder.open(folder.member("gateway")).issue_into(
            home, Identity("gateway", "client", "x"), 1
        )
        write(
            home / "profile.yaml", yaml_text({"roster": "../_config/roster.yaml", "identity": "."})
        )
        quiet = _seconds(client)
        for kind in _ABUSES:
            started = spawn.Event()
            (
                abuser := spawn.Process(target=_abuse, args=(home / "profile.yaml", kind, started))
            ).start()
            try:
                if not started.wait(120):
                    raise RuntimeError("the abuser did not start")
                lines.append([kind.capitalize(), f"{_seconds(client) / quiet:.1f}x"])
            finally:
                abuser.kill()
    header = [f"Another client, in {_THREADS} threads, sends", "A query takes"]
    print(hardware(), table(f"Beside a quiet {quiet:.2f} s", header, lines), sep="\n\n")


if __name__ == "__main__":
    main()
