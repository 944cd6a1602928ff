"""What joining is worth: `python -m benchmarks.prediction [--only quality|cost]`.

Quality is measured on the cleartext reference, and tests check that the protocol on shares agrees
with it. Costs, and the scores beside them, are measured on real processes.
"""

import argparse
from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks import needs
from benchmarks.cases import Case, case
from benchmarks.federation import asking, hardware, running_case, timed
from benchmarks.markdown import table
from benchmarks.scores import (
    Risks,
    boosting,
    cleartext_reference,
    half_hidden,
    predictor,
    regression,
)

_CLINICAL = ("stroke-12", "stroke-30", "heart")
_DENSITY = ("stroke-12", "stroke-30", "nltcs", "plants", "baudio")
_METHODS = ("stack", "joint", "average")
_LATENCY_MS = 25
_TARGETS = {"--outcome": "20 s", "--method joint": "90 s, 1,000 MB"}


def _risk_tables(names: list[str]) -> Iterator[str]:
    ranking, calibration = [], []
    for name in names:
        data = case(name)
        score = partial(Risks.of, rows=data.scored)
        pooled = score(regression(data, data.pooled))
        alone = np.mean([score(regression(data, rows)).auc for rows in data.sites])
        plain = cleartext_reference(data)
        models = [
            cleartext_reference(data, method=method, outcome=data.outcome) for method in _METHODS
        ]
        risks = [score(predictor(model)) for model in models]
        areas = [alone, score(predictor(plain)).auc, *(each.auc for each in risks), pooled.auc]
        ranking.append([name, *(f"{a:.3f}" for a in (*areas, score(boosting(data.pooled)).auc))])
        both, hidden = (models[0], plain), half_hidden(data.scored)
        pairs = [
            (risks[0].mean_risk, pooled.mean_risk),
            (risks[0].brier, pooled.brier),
            [model(data.scored).mean() for model in both],
            [Risks.of(predictor(model), hidden).auc for model in both],
        ]
        calibration.append([name, *(f"{ours:.3f} ({theirs:.3f})" for ours, theirs in pairs)])
    header = ["Case", "A site alone", "No `--outcome`", *(f"`{m}`" for m in _METHODS)]
    yield table("AUC", [*header, "Pooled regression", "Pooled boosting"], ranking)
    header = ["Case", "Mean risk (pooled regression)", "Brier score (pooled regression)"]
    header += ["Log-density (no `--outcome`)", "AUC, half hidden (no `--outcome`)"]
    yield table("Calibration, with `stack`", header, calibration)


def _density_table(names: list[str]) -> str:
    def mean(data: Case, method: str) -> str:
        return f"{cleartext_reference(data, method=method)(data.scored).mean():.2f}"

    lines = []
    for name in names:
        data = case(name)
        uneven = case(f"{name}/clustered") if "-" not in name else data.dealt(len(data.sites))
        tiny = mean(data.dealt(len(data.pooled) // 20), "joint")
        scores = [mean(data, "stack"), mean(data, "joint"), mean(uneven, "joint"), tiny]
        lines.append([name, *scores, mean(data.dealt(1), "stack")])
    header = ["Case", "`stack`", "`joint`", "`joint`, split otherwise", "`joint`, sites of 20"]
    return table("Mean log-density", [*header, "Pooled rows"], lines)


def _costs(parties: int, latency_ms: int) -> Iterator[tuple[str, float, list[str]]]:
    """For each job: its flag, its seconds, and its rounds, MB and score."""
    data = case("stroke-12") if parties == 12 else case("stroke-12").dealt(parties)
    jobs = {"--outcome": {"outcome": data.outcome}, "--method joint": {"method": "joint"}}
    with running_case(data, threshold=1, latency_ms=latency_ms) as (client, _):
        for flag, options in jobs.items():
            job, seconds = timed(client.train, "m", **options)
            figures = [f"{job.traffic.rounds:,}", f"{job.traffic.bytes_per_party / 1e6:,.0f}"]
            if not latency_ms:
                ask, rows = asking(client.model("m")), data.scored
                is_risk = "outcome" in options
                score = Risks.of(predictor(ask), rows).auc if is_risk else ask(rows).mean()
                figures.append(f"{score:.3f}")
            yield flag, seconds, figures


def _cost_table() -> str:
    delayed = {flag: f"{seconds:.0f}" for flag, seconds, _ in _costs(3, _LATENCY_MS)}
    lines = []
    for parties in (3, 12):
        for flag, seconds, figures in _costs(parties, 0):
            slow, target = (delayed[flag], _TARGETS[flag]) if parties == 3 else ("", "")
            lines.append([f"`{flag}`", parties, f"{seconds:.0f}", slow, *figures, target])
    header = ["Job", "Parties", "Seconds", f"Seconds at {_LATENCY_MS} ms", "Rounds", "MB"]
    header += ["Log-density or AUC", f"Target at {_LATENCY_MS} ms"]
    return table("Cost, on real processes", header, sorted(lines, key=lambda line: str(line[0])))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=("quality", "cost"))
    only = parser.parse_args().only
    parts = {None: None, "quality": (*_CLINICAL, *_DENSITY), "cost": ("cost",)}
    ready = needs.runnable("prediction", parts[only])
    print(f"{hardware()}\n")
    if clinical := [name for name in _CLINICAL if name in ready]:
        print(*_risk_tables(clinical), sep="\n", flush=True)
    if density := [name for name in _DENSITY if name in ready]:
        print(_density_table(density), flush=True)
    if "cost" in ready:
        print(_cost_table())


if __name__ == "__main__":
    main()
