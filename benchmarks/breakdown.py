"""Where a three-party query's CPU time goes."""

import time
from collections import Counter
from dataclasses import replace

import psutil

from benchmarks import workload
from benchmarks.federation import service_pids
from fedspn import Client
from services.local.setup import Folder
from smpc.algebra import field, shamir
from smpc.in_process import run_parties
from smpc.limits import FRACTION_BITS
from smpc.protocol_version import ProtocolVersion
from smpc.session import Session
from smpc.shares import Shared
from spn.encoding import one_hot
from spn.secure.model.evaluation import SharedParameters
from spn.secure.model.query import answer_compact_query, answer_small_query


def _arithmetic_seconds(count: int, repeats: int) -> float:
    """The same protocol over the in-memory channel, which leaves out everything else."""
    plan, parameters = workload.model(3)
    secrets = [
        field.from_floats(parameters.log_leaves, FRACTION_BITS),
        field.from_floats(parameters.log_weights, FRACTION_BITS),
        field.from_integers(one_hot(workload.rows(count, 0), plan.sizes, int)),
    ]
    dealt = [shamir.share(secret, (1, 2, 3), 1) for secret in secrets]

    async def program(session: Session) -> None:
        leaves, weights, rows = (Shared(shares[session.me + 1]) for shares in dealt)
        answer = answer_small_query if count == 1 else answer_compact_query
        await answer(
            replace(session, protocol=ProtocolVersion.V3),
            plan.circuit,
            SharedParameters(leaves, weights),
            rows,
        )

    run_parties(3, 1, program)
    started = time.process_time()
    for _ in range(repeats):
        run_parties(3, 1, program)
    return time.process_time() - started


def cpu_milliseconds(client: Client, folder: Folder, count: int, repeats: int) -> dict[str, float]:
    """For one query of `count` rows."""
    processes = {name: psutil.Process(pid) for name, pid in service_pids(folder).items()}
    processes["client"] = psutil.Process()
    asked, model, used = workload.rows(count, 0), client.model("m"), Counter[str]()
    before = {name: sum(process.cpu_times()[:2]) for name, process in processes.items()}
    for _ in range(repeats):
        model.log_density(asked)
    for name, process in processes.items():
        used[name.partition("-")[0]] += round((sum(process.cpu_times()[:2]) - before[name]) * 1000)
    arithmetic = _arithmetic_seconds(count, repeats) * 1000
    totals = {
        "Three parties: the protocol, timed in memory": arithmetic,
        "Three parties: the rest (gRPC, TLS, unsealing, query budgets)": used["site"] - arithmetic,
        "Gateway": used["gateway"],
        "SDK": used["client"],
    }
    return {part: total / repeats for part, total in totals.items()}
