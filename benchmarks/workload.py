"""The speed benchmark's synthetic workload: 100 components over 100 binary columns."""

import subprocess
import tempfile
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from services.local.setup import free_ports
from spn.encoding import Codes, Floats
from spn.learning.options import Options
from spn.learning.plan import Plan
from spn.learning.training import fit_site, pool
from spn.model.circuit import Parameters
from spn.model.evaluation import log_density

COLUMNS = 100
OPTIONS = Options(components=100, iterations=5)
_PEER_SECONDS = 1200


def rows(count: int, seed: int, columns: int = COLUMNS) -> Codes:
    centres = np.random.default_rng(0).beta(2, 4, (40, columns)).astype(np.float32)
    rng = np.random.default_rng([1, seed])
    drawn = rng.random((count, columns), np.float32) < centres[rng.integers(40, size=count)]
    return drawn.astype(np.int16)


def site_tables(parties: int) -> list[Codes]:
    return [rows(6000 // parties, 100 + site) for site in range(parties)]


@cache
def model(parties: int) -> tuple[Plan, Parameters]:
    """In floats: the model that `parties` sites train from `site_tables`."""
    plan = Plan((2,) * COLUMNS, parties, OPTIONS)
    return plan, pool(plan, [fit_site(plan, i, t) for i, t in enumerate(site_tables(parties))])


def largest_error(parties: int, asked: Codes, answers: Floats) -> float:
    plan, parameters = model(parties)
    return float(np.abs(answers - log_density(plan.circuit, parameters, asked)).max())


@dataclass(frozen=True)
class Speed:
    engine: str
    parties: int
    rows: int
    rows_per_second: float
    one_row_seconds: float
    error: float


def run_peer(engine: str, environment: Path, parties: int, count: int) -> Speed:
    """The peers get the mixture as a linear map on 0/1 rows, which halves their matrix product."""
    asked, leaves = rows(count, 0), model(parties)[1].log_leaves
    script = Path(__file__).with_name("peers") / f"with_{engine.lower()}.py"
    with tempfile.TemporaryDirectory() as folder:
        given, result = Path(folder, "workload.npz"), Path(folder, "result.npz")
        offsets = leaves[:, 0::2].sum(axis=1) + model(parties)[1].log_weights
        np.savez(given, rows=asked, slopes=(leaves[:, 1::2] - leaves[:, 0::2]).T, offsets=offsets)
        command = [*map(str, (environment / "bin/python", script, given, result))]
        ports = [str(port) for port in free_ports(parties)]
        commands = [command + ports]
        if engine == "MPyC":
            addresses = [f"-P127.0.0.1:{port}" for port in ports]
            commands = [[*command, *addresses, f"-I{i}", "--no-log"] for i in range(parties)]
        processes = [subprocess.Popen(c, stdout=subprocess.DEVNULL) for c in commands]
        try:
            if any(process.wait(_PEER_SECONDS) for process in processes):
                raise RuntimeError(f"{engine} failed")
        finally:
            for process in processes:
                process.kill()
        with np.load(result) as measured:
            error = largest_error(parties, asked, measured["answers"])
            rate, one = count / float(measured["batch"]), float(measured["one"])
    return Speed(engine, parties, count, rate, one, error)
