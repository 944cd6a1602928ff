"""Start-up, a query and idle traffic, in a new federation and in the same one after years of use.

It exits with 1 if any of the three has more than doubled. The data and the history are synthetic.
"""

import argparse
import statistics
import sys
import time
import urllib.request

import numpy as np
import psutil

from benchmarks.ageing import age
from benchmarks.federation import hardware, running, service_pids, timed
from fedspn import Client
from services.local import processes, setup

_COLUMNS, _QUERIES, _MOST_RATIO = 30, 50, 2
_BOUNDED = ("start-up (s)", "query (ms)", "idle traffic (bytes/s)")


def _sent_bytes(folder: setup.Folder) -> float:
    total = 0.0
    for service in folder.layout().services:
        with urllib.request.urlopen(service.metrics_url) as page:
            lines = page.read().decode().splitlines()
        total += sum(float(x.split()[-1]) for x in lines if x.startswith("fedspn_sent_bytes_total"))
    return total


def _cpu_seconds(folder: setup.Folder) -> float:
    return sum(sum(psutil.Process(pid).cpu_times()[:2]) for pid in service_pids(folder).values())


def _measure(folder: setup.Folder, idle_seconds: float) -> dict[str, float]:
    """Of a federation that is stopped before and after."""
    children, start_up = timed(processes.start, folder, folder.layout().services, tied=True)
    try:
        figures = {"start-up (s)": start_up, "start-up, CPU (s)": _cpu_seconds(folder)}
        with Client.from_profile(folder.profile) as client:
            client.model_info("m")  # by now the coordinator has every holder's inventory

            def query() -> None:
                client.model("m").log_density([{"x1": 1}])

            query()
            sent, cpu = _sent_bytes(folder), _cpu_seconds(folder)
            time.sleep(idle_seconds)
            figures["idle CPU (ms/s)"] = 1000 * (_cpu_seconds(folder) - cpu) / idle_seconds
            figures["idle traffic (bytes/s)"] = (_sent_bytes(folder) - sent) / idle_seconds
            cpu = _cpu_seconds(folder)
            seconds = [timed(query)[1] for _ in range(_QUERIES)]
            figures["query (ms)"] = 1000 * statistics.median(seconds)
            figures["query, CPU (ms)"] = 1000 * (_cpu_seconds(folder) - cpu) / _QUERIES
        return figures
    finally:
        processes.kill(children)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--versions", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=10_000)
    parser.add_argument("--entries", type=int, default=1_000_000, help="of each audit log")
    parser.add_argument("--idle", type=float, default=60, help="seconds; best a multiple of 30")
    given = parser.parse_args()
    rng = np.random.default_rng(0)
    tables = [rng.integers(2, size=(500, _COLUMNS), dtype=np.int16) for _ in range(3)]
    with running(tables) as (client, folder):
        client.train("m")
        client.model("m").log_density([{}])
        services = folder.layout().services
        processes.stop(folder, services)
        new = _measure(folder, given.idle)
        parties = [folder.path / service.name for service in services if service.role == "party"]
        age(folder.path / "coordinator", parties, given.versions, given.jobs, given.entries)
        aged = _measure(folder, given.idle)
    print(f"{given.versions:,} versions, {given.jobs:,} jobs, {given.entries:,} audit entries")
    print(f"{hardware()}\n\n| | New | Aged | Ratio |\n|---|---|---|---|")
    for name, value in new.items():
        print(f"| {name} | {value:,.1f} | {aged[name]:,.1f} | {aged[name] / value:.2f} |")
    if worse := [name for name in _BOUNDED if aged[name] > _MOST_RATIO * new[name]]:
        sys.exit(f"more than doubled: {', '.join(worse)}")


if __name__ == "__main__":
    main()
