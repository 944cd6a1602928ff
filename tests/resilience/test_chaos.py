"""Seeded faults in every service and stage. `make chaos` runs the long form."""

import itertools
import random
import re
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest

from fedspn import JobError
from tests.federation import Federation, assert_close, binary_rows, small_sites
from tests.resilience.bad_days import full_disk, hung_source, needs_prlimit
from tests.resilience.proxy import Proxy

PEER_TIMEOUT = 2.5
HANG_SECONDS = 120
ROWS = binary_rows(5, 8, 7)
FAULTS = ("kill", "pause", "cut", "full", "hang")
"""The last two are a full disk and a data source that hangs. Only they may fail a job."""
MOMENTS = [
    *(("train", stage) for stage in ("check", "fit", "leaves", "weights", "store", "publish")),
    *(("refresh", stage) for stage in ("reshare", "store", "publish")),
    *[("query", None)] * 3,
]


def schedule(count, seed, relayed):
    """Every fault at every moment in turn, shuffled, each on a service that the work needs."""
    rng = random.Random(seed)
    moments, faults = itertools.cycle(rng.sample(MOMENTS, len(MOMENTS))), FAULTS
    for number in range(count):
        work, stage = next(moments)
        hub = "gateway" if work == "query" else "coordinator"
        victim = hub if rng.random() < 0.3 else rng.choice([*"abcd", *["relay"] * 2 * relayed])
        yield (
            work,
            stage,
            faults[(number + number // len(MOMENTS)) % len(faults)],
            victim,
            rng.random(),
        )


@pytest.mark.parametrize("relayed", [False, True], ids=["direct", "relayed"])
@pytest.mark.slow
@needs_prlimit
def test_no_wrong_answer_no_lost_model_and_no_hang(tmp_path, request, relayed):
    """When relayed, site d holds no shares, and cutting a site's links cuts all at the relay."""
    layout = {"relay": True, "holders": 3, "helpers": 1} if relayed else {}
    tables = dict(zip("abcd", small_sites(tmp_path, 4), strict=True))
    federation = Federation(tmp_path, list(tables.values()), latency_ms=6, **layout)
    federation.configure_all(peer_timeout_seconds=PEER_TIMEOUT)
    proxies = {name: Proxy.in_front_of(federation, name) for name in federation.services}
    for proxy in proxies.values():
        request.addfinalizer(proxy.close)

    def inject(fault, victim, chance):
        if fault == "kill":
            federation.restart(victim)
        elif fault == "cut":
            proxies["relay" if relayed and victim in federation.parties else victim].cut()
        elif fault == "full":
            with full_disk(federation, victim):
                time.sleep(chance * 1.6 * PEER_TIMEOUT)  # the fault itself
        elif fault == "hang":
            with hung_source(tables.get(victim, tables["a"])):
                stuck = federation.client.start_tabulation()
                assert_close(federation.client.model("m@1").log_density(ROWS), expected)
                assert federation.client.cancel_job(stuck.id).state == "cancelled"
        else:
            federation.process(victim).suspend()
            time.sleep(
                chance * 1.6 * PEER_TIMEOUT
            )  # the fault itself: shorter or longer than a wait
            federation.process(victim).resume()

    pool = ThreadPoolExecutor()
    request.addfinalizer(pool.shutdown)
    with federation:
        client = federation.client
        version = client.train("m", components=8).version
        expected = federation.reference("m@1")(ROWS)  # every training repeats this model
        plan = schedule(
            request.config.getoption("faults"), request.config.getoption("fault_seed"), relayed
        )
        for work, stage, fault, victim, chance in plan:
            print(work, stage, fault, victim, flush=True)
            reached = threading.Event()

            def watch(job, stage=stage, reached=reached):
                if any(s.name == stage and s.state != "pending" for s in job.stages):
                    reached.set()

            if work == "query":
                running = pool.submit(client.model("m").log_density, ROWS)
                time.sleep(0.35 * chance)  # picks the round at which the fault lands
            else:
                start = client.refresh_model if work == "refresh" else client.train
                options = {"components": 8} if work == "train" else {}
                running = pool.submit(start, "m", progress=watch, **options)
                assert reached.wait(HANG_SECONDS), running.result(0)
            meanwhile = pool.submit(lambda: client.model("m").log_density(ROWS))
            inject(fault, victim, chance)
            if work != "query" and isinstance(error := running.exception(HANG_SECONDS), JobError):
                causes = {"full": "cannot write to its disk", "hang": "failed its check|changed"}
                assert re.search(causes[fault], str(error))
                running = pool.submit(start, "m", **options)  # nothing has been restarted
            outcome = running.result(HANG_SECONDS)
            assert_close(meanwhile.result(HANG_SECONDS), expected)
            if work == "query":
                assert_close(outcome, expected)
            version += work == "train"
            info = client.model_info("m")
            assert (info.version, set(info.shares.values())) == (version, {"ok"})
            assert_close(federation.reference(f"m@{version}")(ROWS), expected)

        for number in range(1, version + 1):
            assert all(
                len(federation.share_files(p, f"m@{number}.*.shares")) == 1
                for p in federation.roster.holders
            )
            assert_close(federation.reference(f"m@{number}")(ROWS), expected)
        for name in federation.services:
            entries = federation.log(name)
            fits = Counter(e["id"] for e in entries if e["message"] == "local EM finished")
            assert set(fits.values()) <= {1}
            assert not [entry for entry in entries if "exception" in entry]
