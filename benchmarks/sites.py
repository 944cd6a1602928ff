"""Many sites with three holders, on the real protocol: `python -m benchmarks.sites`."""

import argparse
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import needs
from benchmarks.cases import Case, case
from benchmarks.federation import (
    asking,
    hardware,
    peak_megabytes,
    running_case,
    service_pids,
    timed,
)
from benchmarks.markdown import table
from benchmarks.scores import Risks, predictor
from fedspn import Client
from fedspn.base.files import read_yaml, write, yaml_text
from services.local import processes, setup

_HOLDERS, _CROWDS, _COMPONENTS = 3, 2, 40
_JOBS: dict[str, dict[str, Any]] = {
    "`stack`": {},
    "`average`": {"method": "average"},
    "`joint`": {"method": "joint"},
    "`--epsilon 1`": {"epsilon": 1},
}


@contextmanager
def _crowded(data: Case) -> Iterator[tuple[Client, setup.Folder]]:
    """The holders and the hub have their own processes. The other sites share two."""
    with tempfile.TemporaryDirectory() as path, ExitStack() as stack:
        files, schema = data.write(Path(path))
        folder = setup.Folder(Path(path, "fed"))
        setup.lay_out(
            folder, setup.make_recipe(files, schema, 1, 0, "refuse", _HOLDERS), data.schema
        )
        services = folder.layout().services
        for config in (folder.config(service.name) for service in services):
            write(config, yaml_text(read_yaml(config) | {"peer_timeout_seconds": 300}))
        shared = services[_HOLDERS : len(files)]
        children = processes.start(folder, [s for s in services if s not in shared], tied=True)
        stack.callback(processes.kill, children)
        for number in range(_CROWDS):
            configs = [str(folder.config(service.name)) for service in shared[number::_CROWDS]]
            command = [sys.executable, "-m", "benchmarks.crowd", *configs]
            children.append(
                subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
            )
        if not all(child.stdout and child.stdout.readline() for child in children[-_CROWDS:]):
            raise RuntimeError("the sites did not start")
        yield stack.enter_context(Client.from_profile(folder.profile)), folder


def processes_table() -> str:
    lines = []
    for count in (3, 40):
        data = case("stroke-12").dealt(count)
        with running_case(data, holders=_HOLDERS) as (client, _):
            seconds = [
                timed(client.train, "m", components=_COMPONENTS, **job)[1] for job in _JOBS.values()
            ]
            asking(model := client.model("m@1"))(data.scored[:1000])
        lines.append([count, *(f"{s:.1f}" for s in seconds), f"{model.traffic.bytes_per_party:,}"])
    header = ["Sites", *(f"{name} (s)" for name in _JOBS), "Bytes for 1,000 rows"]
    return table("One process for each site", header, lines)


def _merged(data: Case, count: int) -> Case:
    """The same rows, with the hospitals dealt in turn to fewer sites."""
    sites = [np.concatenate(data.sites[start::count]) for start in range(count)]
    return Case(data.schema, sites, data.scored)


def hospitals_table(counts: list[int]) -> str:
    lines = []
    for count in counts:
        data = _merged(case("stroke-hospitals"), count)
        with _crowded(data) as (client, folder):
            holders = [service_pids(folder)[s.name] for s in folder.layout().services[:_HOLDERS]]
            for name in ("`--epsilon 1`", "`joint`"):
                options = _JOBS[name] | {"outcome": data.outcome, "components": _COMPONENTS}
                _, seconds = timed(client.train, "m", **options)
                peak = max(map(peak_megabytes, holders))
                risks = Risks.of(predictor(asking(client.model("m"))), data.scored)
                figures = (
                    f"{seconds:.0f}",
                    f"{peak:.0f}",
                    f"{risks.auc:.3f}",
                    f"{risks.mean_risk:.3f}",
                )
                lines.append([name, count, *figures])
                print(*lines[-1], file=sys.stderr, flush=True)
    header = ["Job", "Sites", "Seconds", "Holders' peak MB", "AUC", "Mean risk"]
    return table("The stroke trial's hospitals, with `--outcome`", header, sorted(lines))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=("processes", "hospitals"))
    parser.add_argument("--sites", type=int, nargs="+", default=[12, 117, 466])
    arguments = parser.parse_args()
    ready = needs.runnable("sites", [arguments.only] if arguments.only else None)
    print(f"{hardware()}\n")
    if "processes" in ready:
        print(processes_table(), flush=True)
    if "hospitals" in ready:
        print(hospitals_table(arguments.sites))


if __name__ == "__main__":
    main()
