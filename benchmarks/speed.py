"""Private queries on the real path, beside SPU and MPyC in the same run."""

import argparse
import json
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, astuple
from pathlib import Path
from typing import Any

from benchmarks import earlier, needs, workload
from benchmarks.breakdown import cpu_milliseconds
from benchmarks.cases import case
from benchmarks.datasets import write_table
from benchmarks.federation import (
    hardware,
    peak_megabytes,
    running,
    running_case,
    service_pids,
    timed,
)
from benchmarks.markdown import table
from benchmarks.workload import Speed
from fedspn import Client
from services.local.setup import Folder

Peers = dict[str, Path]
"""The virtual environment of each other engine that is installed."""
_PEERS = ("SPU", "MPyC")
_BATCH = 1000
_FEDSPN = str(Path(sys.executable).with_name("fedspn"))
# A child's peak memory starts at its parent's, so a small process stands between.
_LAUNCHER = """
import resource, subprocess, sys, time
started = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, capture_output=True)
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024 / 1e6
print(time.perf_counter() - started, peak)
"""
_ONE_ARRAY = """
import sys, fedspn, numpy
rows = numpy.random.default_rng(0).integers(2, size=(100_000, 100))
fedspn.Client.from_profile(sys.argv[1]).model("m").log_density(rows)
"""


@contextmanager
def _trained(
    parties: int, latency_ms: float = 0, *, relay: bool = False
) -> Iterator[tuple[Client, Folder]]:
    with running(workload.site_tables(parties), latency_ms, relay=relay) as (client, folder):
        client.train("m", **workload.OPTIONS.model_dump())
        client.model("m").log_density(workload.rows(100, 1))
        yield client, folder


def _measure(client: Client, parties: int, count: int, repeats: int) -> dict[str, float]:
    """The median of `repeats` queries, each of which draws all the masks that it uses."""
    asked, model = workload.rows(count, 0), client.model("m")
    runs = [timed(model.log_density, asked) for _ in range(repeats)]
    return {
        "seconds": statistics.median(seconds for _, seconds in runs),
        "rounds": model.traffic.rounds / repeats,
        "kilobytes_a_row": model.traffic.bytes_per_party / repeats / count / 1000,
        "error": max(workload.largest_error(parties, asked, answers) for answers, _ in runs),
    }


def _command(folder: Folder, scratch: Path, count: int) -> list[float]:
    """The seconds and the peak MB of `fedspn query`, as a whole process."""
    file = write_table(scratch / "rows.csv", workload.rows(count, 0))
    arguments = [_FEDSPN, "query", "m", str(file), "--profile", str(folder.profile)]
    launcher = [sys.executable, "-c", _LAUNCHER, *arguments]
    return [float(figure) for figure in subprocess.check_output(launcher).split()]


def command(_: Peers) -> tuple[Any, str]:
    with _trained(3) as (_client, folder), tempfile.TemporaryDirectory() as scratch:
        seconds = statistics.median(_command(folder, Path(scratch), 1)[0] for _ in range(9))
    lines = [["`fedspn query`, one row", f"{seconds:.2f}"]]
    return {"seconds": seconds}, table("A whole process", ["Command", "Seconds"], lines)


def engines(peers: Peers) -> tuple[Any, str]:
    results = []
    for parties, batches in ((3, {"SPU": _BATCH, "MPyC": 20}), (5, {"MPyC": 8})):
        with _trained(parties) as (client, _):
            batch, one = _measure(client, parties, _BATCH, 11), _measure(client, parties, 1, 41)
        rate = _BATCH / batch["seconds"]
        ours = Speed("fedspn", parties, _BATCH, rate, one["seconds"], batch["error"])
        theirs = (
            workload.run_peer(name, peers[name], parties, count)
            for name, count in batches.items()
            if name in peers
        )
        results += [(speed, ours) for speed in (ours, *theirs)]
    lines = (
        [
            *(s.engine, s.parties, s.rows, f"{s.rows_per_second:,.1f}"),
            f"{ours.rows_per_second / s.rows_per_second:,.1f}x",
            *(f"{s.one_row_seconds:.3f}", f"{s.one_row_seconds / ours.one_row_seconds:.1f}x"),
            f"{s.error:.0e}",
        ]
        for s, ours in results
    )
    header = [
        "Engine",
        "Parties",
        "Batch",
        "Rows/s",
        "fedspn is",
        "One row (s)",
        "fedspn is",
        "Error",
    ]
    return [asdict(speed) for speed, _ in results], table("Engines", header, lines)


def scaling(_: Peers) -> tuple[Any, str]:
    results, lines = [], []
    for parties in (3, 5, 7, 9, 12):
        with _trained(parties) as (client, _folder):
            batch, one = _measure(client, parties, _BATCH, 3), _measure(client, parties, 1, 1)
        results.append({"parties": parties, "batch": batch, "one": one})
        sent, rate = batch["kilobytes_a_row"], _BATCH / batch["seconds"]
        lines.append(
            [
                parties,
                (parties - 1) // 2,
                f"{sent:.1f}",
                f"{sent / parties:.1f}",
                f"{one['rounds']:.0f}",
                f"{rate:,.0f}",
                f"{batch['error']:.0e}",
            ]
        )
    header = ["Parties", "t", "KB a row", "KB a row / N", "Rounds, one row", "Rows/s", "Error"]
    return results, table("More parties", header, lines)


def conditions(_: Peers) -> tuple[Any, str]:
    figures: dict[str, float] = {}
    with _trained(3) as (client, folder), tempfile.TemporaryDirectory() as scratch:
        for count, repeats in ((_BATCH, 5), (10_000, 3), (100_000, 1)):
            figures[f"{count:,} rows: rows/s"] = (
                count / _measure(client, 3, count, repeats)["seconds"]
            )

        seconds, megabytes = _command(folder, Path(scratch), 100_000)
        figures["`fedspn query`, 100,000 rows: rows/s"] = 100_000 / seconds
        figures["100,000 rows: peak MB of `fedspn query`"] = megabytes
        program = [sys.executable, "-c", _ONE_ARRAY, str(folder.profile)]
        measured = subprocess.check_output([sys.executable, "-c", _LAUNCHER, *program]).split()
        figures["100,000 rows: peak MB of a program with one array"] = float(measured[1])
        peaks = map(peak_megabytes, service_pids(folder).values())
        figures["100,000 rows: peak MB of the largest service"] = max(peaks)
    with _trained(3, 50) as (client, _folder):
        figures["10,000 rows at 50 ms: rows/s"] = 10_000 / _measure(client, 3, 10_000, 3)["seconds"]
    lines = (
        [name, f"{value:,.0f}" if value > 9 else f"{value:.2f}"] for name, value in figures.items()
    )
    return figures, table("Three parties", ["Case", "Measured"], lines)


def one_patient(_: Peers) -> tuple[Any, str]:
    """A question with a target, as `query --target` asks it."""
    results = {}
    for latency in (0, 25):
        with _trained(3, latency) as (_client, folder), tempfile.TemporaryDirectory() as scratch:
            file = write_table(Path(scratch, "row.csv"), workload.rows(1, 0))
            with Client.from_profile(folder.profile) as client:
                model, opening = timed(client.model, "m")
                first, *later = (
                    timed(list, model.query_file(file, target="x1"))[1] for _ in range(12)
                )
            rounds, sent = (total // 12 for total in astuple(model.traffic))
            results[latency] = [statistics.median(later), opening + first, rounds, sent // 1000]
    lines = (
        [ms, f"{warm:.3f}", f"{cold:.3f}", *rest] for ms, (warm, cold, *rest) in results.items()
    )
    header = ["One-way delay (ms)", "Warm client (s)", "New client (s)", "Rounds", "KB"]
    return results, table("One patient's density and risk", header, lines)


def sampling(_: Peers) -> tuple[Any, str]:
    figures = {}
    with running_case(case("heart")) as (client, _folder):
        client.train("m")
        drawing, seeded, asking = (client.model("m") for _ in range(3))
        drawn, seconds = timed(drawing.sample, _BATCH)
        figures["Drawn on shares"] = drawing, seconds
        figures["With a seed"] = seeded, timed(seeded.sample, _BATCH, seed=0)[1]
        figures["A density, to compare"] = asking, timed(asking.log_density, drawn)[1]
    results = {
        name: [model.traffic.bytes_per_party / _BATCH / 1000, _BATCH / seconds]
        for name, (model, seconds) in figures.items()
    }
    lines = ([name, f"{sent:,.1f}", f"{rate:,.0f}"] for name, (sent, rate) in results.items())
    return results, table("A row of the heart data", ["Row", "KB", "Rows/s"], lines)


def relayed(_: Peers) -> tuple[Any, str]:
    """In turns, so that a slow spell of the machine hits both alike."""
    results, lines = [], []
    for latency, sizes in ((0, {1: 21, _BATCH: 11, 10_000: 5}), (5, {_BATCH: 5})):
        with _trained(3, latency) as (direct, _a), _trained(3, latency, relay=True) as (other, _b):
            for count, turns in sizes.items():
                pairs = [[_measure(c, 3, count, 1) for c in (direct, other)] for _ in range(turns)]
                a, b = (statistics.median(count / p[i]["seconds"] for p in pairs) for i in (0, 1))
                results.append({"latency_ms": latency, "rows": count, "direct": a, "relayed": b})
                lines.append([f"{count:,}", latency, f"{a:,.0f}", f"{b:,.0f}", f"{b / a:.0%}"])
    header = ["Rows", "One-way delay (ms)", "Direct, rows/s", "Relayed", "Kept"]
    return results, table("Through the relay", header, lines)


def against_earlier(_: Peers) -> tuple[Any, str]:
    """Today's services and those of the commit FEDSPN_AGAINST, by default the last release."""
    commit, results = needs.commit_to_compare(), []
    with ExitStack() as stack:
        code = stack.enter_context(earlier.code_of(commit))
        with earlier.starting_from(code):
            old, _folder = stack.enter_context(_trained(3))
        new, _folder = stack.enter_context(_trained(3))
        for count, turns, verify in (
            (1, 41, False),
            (_BATCH, 41, False),
            (10_000, 7, False),
            (_BATCH, 11, True),
        ):
            models, rows = (old.model("m"), new.model("m", verify=verify)), workload.rows(count, 0)
            pairs = [[timed(model.log_density, rows)[1] for model in models] for _ in range(turns)]
            before, now = (count / statistics.median(pair[i] for pair in pairs) for i in (0, 1))
            kept = statistics.median(a / b for a, b in pairs)
            results.append([count, verify, before, now, kept])
    lines = (
        [f"{n:,}, verified" if verify else f"{n:,}", f"{a:,.0f}", f"{b:,.0f}", f"{kept:.0%}"]
        for n, verify, a, b, kept in results
    )
    header = ["Rows", f"{commit}, rows/s", "Today", "Kept"]
    return results, table("Beside an earlier commit", header, lines)


def breakdown(_: Peers) -> tuple[Any, str]:
    with _trained(3) as (client, folder):
        one, batch = (cpu_milliseconds(client, folder, *size) for size in ((1, 60), (_BATCH, 10)))
    lines = ([part, f"{one[part]:.0f}", f"{batch[part]:.0f}"] for part in one)
    header = ["CPU milliseconds", "One row", f"{_BATCH:,} rows"]
    return {"one": one, "batch": batch}, table("Where the time goes", header, lines)


SECTIONS: dict[str, Callable[[Peers], tuple[Any, str]]] = {
    "patient": one_patient,
    "command": command,
    "conditions": conditions,
    "sampling": sampling,
    "engines": engines,
    "scaling": scaling,
    "relayed": relayed,
    "earlier": against_earlier,
    "breakdown": breakdown,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument("--environments", type=Path, default=Path("build"))
    parser.add_argument("--peers", nargs="*", choices=_PEERS, default=_PEERS)
    arguments = parser.parse_args()
    wanted = [*arguments.only, *arguments.peers] if "engines" in arguments.only else arguments.only
    ready = needs.runnable("bench", wanted, arguments.environments)
    peers = {name: arguments.environments / name.lower() for name in _PEERS if name in ready}
    print(f"Measured on {hardware()}.\n")
    (out := Path("results/speed")).mkdir(parents=True, exist_ok=True)
    for name, section in SECTIONS.items():
        if name in ready:
            results, text = section(peers)
            (out / f"{name}.json").write_text(json.dumps(results, indent=1))
            print(text, flush=True)


if __name__ == "__main__":
    main()
