"""Real processes over given rows, for the benchmarks."""

import os
import platform
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd

from benchmarks.cases import Case
from fedspn import Client, Model
from fedspn.base.decoding import decoded_columns
from services.local import processes, setup
from spn.encoding import Codes
from spn.model.inference import Ask
from spn.schema import Schema

T = TypeVar("T")


@contextmanager
def running(
    tables: Sequence[Codes], latency_ms: float = 0, *, relay: bool = False
) -> Iterator[tuple[Client, setup.Folder]]:
    schema = Schema.binary([f"x{column + 1}" for column in range(tables[0].shape[1])])
    with running_case(
        Case(schema, list(tables), tables[0]), latency_ms=latency_ms, relay=relay
    ) as running:
        yield running


@contextmanager
def running_case(case: Case, **settings: Any) -> Iterator[tuple[Client, setup.Folder]]:
    """`settings` are those of `make_recipe`."""
    with tempfile.TemporaryDirectory() as path:
        files, schema = case.write(Path(path))
        defaults: dict[str, Any] = {"threshold": None, "latency_ms": 0, "invalid": "refuse"}
        recipe = setup.make_recipe(files, schema, **defaults | settings)
        federation = processes.temporary_federation(recipe, case.schema)
        with federation as folder, Client.from_profile(folder.profile) as client:
            yield client, folder


def asking(model: Model) -> Ask:
    schema = Schema.model_validate(model.schema)
    return lambda codes: model.log_density(
        pd.DataFrame(decoded_columns(codes, schema), dtype=object)
    )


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
