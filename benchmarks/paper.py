"""Reruns the experiments of Heilmann et al., and writes JSON, tables and plots."""

import argparse
import json
import sys
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import get_args

from benchmarks import needs, paper_tables
from benchmarks.cost import costs, headline
from benchmarks.datasets import NAMES, PARTITIONS
from benchmarks.federation import hardware
from benchmarks.paper_tables import Rows
from benchmarks.quality import Case, sweep
from fedspn import FedSpnError
from spn.learning.options import Method
from spn.learning.weighting import Weighting


@dataclass(frozen=True)
class Extent:
    quick: bool
    seeds: range

    @property
    def names(self) -> tuple[str, ...]:
        return NAMES[:1] if self.quick else NAMES


def _layouts(*sites: int) -> list[tuple[int, str]]:
    return [*product(sites, PARTITIONS), (1, "iid")]


def defaults(extent: Extent) -> Rows:
    grid = product(extent.names, _layouts(3, 5, 12), extent.seeds)
    return sweep([Case(name, *layout, seed) for name, layout, seed in grid], "defaults")


def methods(extent: Extent) -> Rows:
    grid = product(extent.names, _layouts(3, 5), extent.seeds, get_args(Method), (24, 100))
    return sweep([Case(name, *layout, *rest) for name, layout, *rest in grid], "methods")


def starts(extent: Extent) -> Rows:
    grid = product(extent.names[:2], (3, 5), PARTITIONS, extent.seeds, (24, 100))
    cases = [
        Case(n, sites, p, seed, "average", k, own_starts=True) for n, sites, p, seed, k in grid
    ]
    return sweep(cases, "starts")


def criteria(extent: Extent) -> Rows:
    stops: list[tuple[int | None, float | None]] = [(n, None) for n in (20, 30, 40, 100, 300)]
    stops += [(None, tolerance) for tolerance in (0.001, 0.0005, 0.0001)]
    name, stops = ("nltcs", stops[1::4]) if extent.quick else ("baudio", stops)
    grid = product(stops, get_args(Weighting), extent.seeds)
    cases = [Case(name, 3, "iid", seed, "average", 24, w, *stop) for stop, w, seed in grid]
    return sweep(cases, "criteria")


def headlines(extent: Extent) -> Rows:
    layouts = [(3, "iid"), (3, "clustered"), (5, "dirichlet-0.5")][: 1 if extent.quick else None]
    return [headline(Case(name, *layout, 0)) for name, layout in product(extent.names, layouts)]


def cost(extent: Extent) -> Rows:
    rows = costs(3, (24, 100) if extent.quick else (24, 40, 60, 100))
    return rows + [row for n in ([5] if extent.quick else range(4, 13)) for row in costs(n, [24])]


SECTIONS: dict[str, Callable[[Extent], Rows]] = {
    "defaults": defaults,
    "methods": methods,
    "starts": starts,
    "criteria": criteria,
    "headline": headlines,
    "cost": cost,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="nltcs alone, with one seed")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--only", nargs="*", choices=SECTIONS, help="keep the other results")
    parser.add_argument("--out", type=Path, help="default: results/paper, or results/paper-quick")
    arguments = parser.parse_args()
    wanted = ["quick"] if arguments.quick else ["full", "quick"]
    quick = "full" not in needs.runnable("paper", wanted)
    extent = Extent(quick, range(1 if quick else arguments.seeds))
    out = arguments.out or Path("results/paper-quick" if quick else "results/paper")
    out.mkdir(parents=True, exist_ok=True)
    file = out / "results.json"
    kept = json.loads(file.read_text()) if arguments.only is not None and file.exists() else {}
    results = kept | {"hardware": hardware()}
    for name in SECTIONS if arguments.only is None else arguments.only:
        print(f"running {name}", file=sys.stderr)
        results[name] = SECTIONS[name](extent)
        file.write_text(json.dumps(results, indent=1))
    (out / "tables.md").write_text(text := paper_tables.tables(results))
    paper_tables.plot(results, out)
    print(text)


if __name__ == "__main__":
    try:
        main()
    except FedSpnError as error:
        sys.exit(f"error: {error}")
