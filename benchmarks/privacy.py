"""What noise costs, beside AIM and MST: `python -m benchmarks.privacy [--only PART]`.

The sweeps run all parties in one process, with real noise. `cost` runs on real processes.
"""

import argparse
import subprocess
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import fedspn
from benchmarks import needs, scores
from benchmarks.cases import Case, case
from benchmarks.federation import asking, hardware, running_case, timed
from benchmarks.markdown import table
from benchmarks.scores import Risks, cleartext_reference, predictor, two_way_distance
from spn.dp.mechanism import Mechanism, rho_for
from spn.dp.moments import Marginals
from spn.dp.statistics import Counts
from spn.encoding import one_hot

_EPSILONS, _PEER_EPSILONS = (0.1, 0.3, 1.0, 3.0, 10.0), (0.1, 1.0, 10.0)
_RUNS = 5
_SAMPLED_ROWS = 1_000_000


@dataclass(frozen=True)
class Point:
    method: str
    epsilon: float
    auc: float
    distance: float
    log_density: float | None
    seconds: float


def _ours(data: Case, epsilon: float) -> Point:
    runs = []
    for _ in range(_RUNS):
        model, seconds = timed(cleartext_reference, data, epsilon=epsilon, outcome=data.outcome)
        tables = scores.tables_of_model(
            cleartext_reference(data, epsilon=epsilon), data.schema.sizes
        )
        auc = Risks.of(predictor(model), data.scored).auc
        runs.append((auc, two_way_distance(tables, data), model(data.scored).mean(), seconds))
    return Point("fedspn", epsilon, *np.mean(runs, axis=0))


def _peer(data: Case, name: str, epsilon: float, environments: Path) -> Point:
    with tempfile.TemporaryDirectory() as folder:
        np.savez(file := Path(folder, "rows.npz"), rows=data.pooled, sizes=data.schema.sizes)
        program = Path(__file__).with_name("peers") / "with_dpmm.py"
        command = [environments / "dpmm/bin/python", program, name, epsilon, file]
        subprocess.run(list(map(str, command)), check=True, stdout=subprocess.DEVNULL)
        with np.load(file) as result:
            rows, seconds = result["synthetic"], float(result["seconds"])
    distance = two_way_distance(scores.tables_of_rows(rows, data.schema.sizes), data)
    auc = Risks.of(scores.regression(data, rows), data.scored).auc
    return Point(name, epsilon, auc, distance, None, seconds)


def _plot(points: list[Point], out: Path) -> None:
    figure = Figure((9, 3.4), layout="constrained")
    titles = {"auc": "AUC for death", "distance": "Total variation of two-column tables"}
    for axes, (key, title) in zip(figure.subplots(1, 2), titles.items(), strict=True):
        for method in dict.fromkeys(point.method for point in points):
            own = [point for point in points if point.method == method]
            axes.plot([p.epsilon for p in own], [getattr(p, key) for p in own], "o-", label=method)
        axes.set(xscale="log", xlabel="epsilon", title=title)
        axes.set_xticks(_EPSILONS, [f"{epsilon:g}" for epsilon in _EPSILONS])
    axes.legend(frameon=False)
    out.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(out, dpi=100)


def _points_table(title: str, points: list[Point]) -> str:
    lines = [
        [
            p.method,
            f"{p.epsilon:g}",
            f"{p.auc:.3f}",
            f"{p.distance:.4f}",
            "" if p.log_density is None else f"{p.log_density:.2f}",
            f"{p.seconds:.0f}",
        ]
        for p in points
    ]
    return table(title, ["Method", "Epsilon", "AUC", "TV", "Log-density", "Seconds"], lines)


def _sweep(environments: Path | None, out: Path) -> Iterator[str]:
    """Without `environments`, AIM and MST are left out."""
    data = case("stroke-all")
    points = [_ours(data, epsilon) for epsilon in _EPSILONS]
    if environments:
        points += [_peer(data, n, e, environments) for n in ("AIM", "MST") for e in _PEER_EPSILONS]
    _plot(points, out)
    yield _points_table("stroke-all", points)
    yield _points_table("stroke-12", [_ours(case("stroke-12"), 4)])


def _independent(data: Case) -> float:
    """The mean log-density if all of epsilon 1 goes to single columns' counts."""
    counts, cost = Counts(np.array(data.schema.sizes)), Mechanism(rho_for(1, 1e-6), 3, 1)
    total = cost.part(counts, data.pooled) + sum(cost.noise(counts.size) for _ in range(3))
    logs = np.log(Marginals.read(counts, [cost.read(total)]).frequencies)
    return float((one_hot(data.scored, data.schema.sizes, np.float64) @ logs).mean())


def _wide_table() -> str:
    lines = [
        [
            name,
            f"{cleartext_reference(data, epsilon=1)(data.scored).mean():.2f}",
            f"{_independent(data):.2f}",
        ]
        for name, data in ((name, case(name)) for name in ("plants", "baudio"))
    ]
    return table("Wide tables at epsilon 1", ["Case", "fedspn", "Independent columns"], lines)


def _cost_table() -> str:
    data = case("stroke-all").dealt(3)
    with running_case(data) as (client, folder):
        job, seconds = timed(client.train, "m", epsilon=1, outcome=data.outcome)
        served = asking(client.model("m"))(data.scored)
        client.export_model("m", file := folder.path / "m.json")
        offline = fedspn.load(file)
    lines: list[list[object]] = [
        ["Training, seconds", f"{seconds:.0f}"],
        ["Rounds", job.traffic.rounds],
        ["MB from the busiest party", f"{job.traffic.bytes_per_party / 1e6:.1f}"],
        ["AUC", f"{Risks.of(predictor(asking(offline)), data.scored).auc:.3f}"],
        ["The file's largest error", f"{np.abs(asking(offline)(data.scored) - served).max():.0e}"],
        ["Its samples, rows/s", f"{_SAMPLED_ROWS / timed(offline.sample, _SAMPLED_ROWS)[1]:,.0f}"],
    ]
    return table("stroke-all at epsilon 1, on three real parties", ["", "Measured"], lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=("sweep", "wide", "cost"))
    parser.add_argument("--environments", type=Path, default=Path("build"))
    parser.add_argument("--plot", type=Path, default=Path("results/privacy.png"))
    given = parser.parse_args()
    parts = {None: None, "sweep": ("sweep", "AIM and MST"), "wide": ("wide",), "cost": ("cost",)}
    ready = needs.runnable("privacy", parts[given.only], given.environments)
    print(f"{hardware()}\n")
    if "sweep" in ready:
        environments = given.environments if "AIM and MST" in ready else None
        print(*_sweep(environments, given.plot), sep="\n", flush=True)
    if "wide" in ready:
        print(_wide_table(), flush=True)
    if "cost" in ready:
        print(_cost_table())


if __name__ == "__main__":
    main()
