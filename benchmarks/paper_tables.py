"""The results of `benchmarks.paper` as tables and plots, beside the paper's own figures."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import quoted
from benchmarks.datasets import PARTITIONS
from benchmarks.markdown import table

Rows = list[dict[str, Any]]


def _scores(rows: Rows, **where: object) -> list[float]:
    return [row["score"] for row in rows if where.items() <= row.items()]


def _spread(rows: Rows, **where: object) -> str:
    scores = _scores(rows, **where)
    spread = f" ±{np.std(scores, ddof=1):.2f}" if len(scores) > 1 else ""
    return f"{np.mean(scores):.2f}{spread}" if scores else ""


def _distinct(rows: Rows, *keys: str) -> list[dict[str, Any]]:
    combinations = dict.fromkeys(tuple(row[key] for key in keys) for row in rows)
    return [dict(zip(keys, values, strict=True)) for values in combinations]


def _defaults(rows: Rows) -> Iterator[str]:
    lines = []
    for key in _distinct(rows, "dataset", "sites"):
        cells = (_spread(rows, partition=partition, **key) for partition in PARTITIONS)
        sites = key["sites"] if key["sites"] > 1 else "pooled"
        lines.append([key["dataset"], sites, *cells, f"{min(_scores(rows, **key)):.3f}"])
    yield table("Default settings", ["Data", "Sites", *PARTITIONS, "Worst run"], lines)


def _methods(rows: Rows) -> Iterator[str]:
    keys = _distinct([r for r in rows if r["sites"] > 1], "dataset", "sites", "components")
    for method in ("average", "stack"):
        lines = []
        for key in keys:
            theirs = quoted.QUALITY[key["dataset"], key["sites"], key["components"]]
            cells = [_spread(rows, method=method, partition=p, **key) for p in PARTITIONS]
            pooled = _spread(rows, method=method, **(key | {"sites": 1}))
            if method == "average":
                cells = [f"{ours} ({q:.2f})" for ours, q in zip(cells, theirs, strict=True)]
                pooled += f" ({quoted.POOLED[key['dataset']][key['components'] == 100]:.2f})"
            lines.append([*key.values(), *cells, pooled])
        title = f"`{method}`"
        if method == "average":
            title += ", with the paper's figure quoted in brackets"
        yield table(title, ["Data", "Sites", "Components", *PARTITIONS, "Pooled rows"], lines)


def _starts(rows: Rows) -> Iterator[str]:
    lines = (
        [*key.values(), *(_spread(rows, partition=p, **key) for p in PARTITIONS)]
        for key in _distinct(rows, "dataset", "sites", "components")
    )
    title = "`average` if each site starts from other leaves"
    yield table(title, ["Data", "Sites", "Components", *PARTITIONS], lines)


def _criteria(rows: Rows) -> Iterator[str]:
    weightings = [key["weighting"] for key in _distinct(rows, "weighting")]
    lines = [
        [
            f"{key['iterations']} steps" if key["iterations"] else f"tolerance {key['tolerance']}",
            *(_spread(rows, weighting=weighting, **key) for weighting in weightings),
        ]
        for key in _distinct(rows, "iterations", "tolerance")
    ]
    title = f"Stopping and weighting ({rows[0]['dataset']}, `average`, 3 sites, 24 components)"
    yield table(title, ["Stop at", *weightings], lines)


def _headline(rows: Rows) -> Iterator[str]:
    lines = (
        [
            r["dataset"],
            r["sites"],
            r["partition"],
            f"{r['private']:.4f}",
            f"{abs(r['private'] - r['score']):.0e}",
        ]
        for r in rows
    )
    header = ["Data", "Sites", "Partition", "Private", "Gap to plain floats"]
    yield table("Default settings on real processes", header, lines)


def _cost(rows: Rows) -> Iterator[str]:
    def measured(cost: dict[str, float]) -> list[str]:
        return [
            f"{cost['seconds']:.1f}",
            f"{cost['rounds']}",
            f"{cost['bytes_per_party'] / 1e6:.2f}",
        ]

    ours, theirs = ["Seconds", "Rounds", "MB sent"], ["Paper s (quoted)", "Paper MB (quoted)"]
    lines = [
        [*key, *measured(row["train"]), *(q or "" for q in quoted.TRAINING[key])]
        for row in rows
        if (key := (row["parties"], row["components"]))
    ]
    yield table("Training", ["Parties", "Components", *ours, *theirs, "CrypTen s (quoted)"], lines)
    rows = [row for row in rows if row["components"] == 24]
    lines = [
        [row["parties"], *measured(row["query"]), *quoted.QUERIES[row["parties"]]]
        for row in rows
        if row["parties"] in quoted.QUERIES
    ]
    lines.append(["2 (CryptoSPN)", "", "", "", *quoted.CRYPTOSPN])
    yield table("Ten queries", ["Parties", *ours, *theirs], lines)
    lines = [
        [row["parties"], *(f"{seconds:.2f}" for seconds in row["stages"].values())]
        for row in rows
        if row["parties"] in (3, 5, 12)
    ]
    yield table("Seconds by stage", ["Parties", *rows[0]["stages"]], lines)


def tables(results: dict[str, Any]) -> str:
    makers = {
        "defaults": _defaults,
        "headline": _headline,
        "methods": _methods,
        "starts": _starts,
        "criteria": _criteria,
        "cost": _cost,
    }
    parts = [
        text for name, make in makers.items() if name in results for text in make(results[name])
    ]
    return "\n".join([f"Measured on {results['hardware']}.\n", *parts])


def plot(results: dict[str, Any], folder: Path) -> None:
    from matplotlib.figure import Figure

    if rows := results.get("methods"):
        names = [key["dataset"] for key in _distinct(rows, "dataset")]
        figure = Figure((3.2 * len(names), 3.6), layout="constrained")
        for axes, name in zip(figure.subplots(1, len(names), squeeze=False)[0], names, strict=True):
            where = {"dataset": name, "sites": 3, "components": 100}
            for method in ("stack", "average"):
                runs = [_scores(rows, method=method, partition=p, **where) for p in PARTITIONS]
                axes.errorbar(
                    list(PARTITIONS), np.mean(runs, 1), np.std(runs, 1), fmt="o-", label=method
                )
            axes.plot(list(PARTITIONS), quoted.QUALITY[name, 3, 100], "k:", label="paper (quoted)")
            axes.set_title(f"{name}, 3 sites, 100 components", fontsize=10)
            axes.tick_params(axis="x", rotation=30)
        figure.axes[0].set_ylabel("mean log-likelihood")
        figure.axes[0].legend()
        figure.savefig(folder / "quality.png", dpi=110)
    if rows := results.get("cost"):
        figure = Figure((8, 3.6), layout="constrained")
        panels = (("parties", "components", 24), ("components", "parties", 3))
        for axes, (varied, fixed, value) in zip(figure.subplots(1, 2), panels, strict=True):
            chosen = [row for row in rows if row[fixed] == value]
            xs = [row[varied] for row in chosen]
            theirs = [quoted.TRAINING[row["parties"], row["components"]] for row in chosen]
            axes.semilogy(xs, [row["train"]["seconds"] for row in chosen], "o-", label="fedspn")
            axes.semilogy(xs, [q[0] for q in theirs], "k:", label="paper (quoted)")
            if varied == "parties":
                axes.semilogy(xs, [q[2] for q in theirs], "r:", label="CrypTen (quoted)")
            axes.set(xlabel=varied, ylabel="seconds to train", title=f"{value} {fixed}, 10 ms")
            axes.legend()
        figure.savefig(folder / "training.png", dpi=110)
