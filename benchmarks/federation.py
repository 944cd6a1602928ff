"""Real processes over given rows, for the benchmarks."""

import os
import platform
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

from benchmarks.datasets import write_table
from fedspn import Client
from services.local import processes, setup
from spn.encoding import Codes

T = TypeVar("T")


@contextmanager
def running(
    tables: Sequence[Codes], latency_ms: float = 0
) -> Iterator[tuple[Client, setup.Folder]]:
    with tempfile.TemporaryDirectory() as path:
        files = [write_table(Path(path, f"site-{i:02}.csv"), t) for i, t in enumerate(tables)]
        recipe = setup.make_recipe(files, None, None, latency_ms, "refuse")
        federation = processes.temporary_federation(recipe, setup.check_sites(recipe)[0])
        with federation as folder, Client.from_profile(folder.profile) as client:
            yield client, folder


def timed(work: Callable[..., T], *args: object, **kwargs: object) -> tuple[T, float]:
    started = time.perf_counter()
    return work(*args, **kwargs), time.perf_counter() - started


def hardware() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    cpu = next(names, platform.machine())
    return (
        f"{os.cpu_count()} cores of {cpu}, {platform.system()}, Python {platform.python_version()}"
    )


def service_pids(folder: setup.Folder) -> dict[str, int]:
    found = {s.name: processes.find(folder, s.name) for s in folder.layout().services}
    return {name: process.pid for name, process in found.items() if process}


def peak_megabytes(pid: int) -> float:
    """Of resident memory. Only Linux keeps this."""
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) * 1024 / 1e6
