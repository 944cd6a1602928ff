"""A regression's time and traffic on synthetic patients: `python -m benchmarks.regression`."""

import argparse

import numpy as np

from benchmarks.cases import Case
from benchmarks.federation import hardware, peak_megabytes, running_case, service_pids, timed
from benchmarks.markdown import table
from spn.schema import Schema

_SITES, _HOLDERS, _COEFFICIENTS = 12, 3, 30
_TARGET_SECONDS = {0: 20, 25: 45}
"""By the one-way delay in milliseconds."""


def synthetic_case(rows: int) -> Case:
    """Binary columns. With the intercept, all but the outcome make the coefficients."""
    random, columns = np.random.default_rng(0), _COEFFICIENTS - 1
    x = random.random((rows, columns)) < random.uniform(0.2, 0.6, columns)
    logits = (x - x.mean(axis=0)) @ random.normal(0, 0.4, columns) - 1
    codes = np.column_stack([x, random.logistic(size=rows) < logits]).astype(np.int16)
    schema = Schema.binary([*(f"x{column + 1}" for column in range(columns)), "dead"])
    return Case(schema, np.array_split(codes, _SITES), codes[:1])


def measure(rows: int, latency_ms: int) -> list[object]:
    case = synthetic_case(rows)
    with running_case(case, holders=_HOLDERS, latency_ms=latency_ms) as (client, folder):
        client.regress("dead", "x1", measure="risk-difference")  # loads each party's kernels
        result, seconds = timed(client.regress, "dead")
        if any(effect["estimate"] is None for effect in result.effects):
            raise RuntimeError("the regression left an effect without an estimate")
        traffic = client.watch_job(result.job).traffic
        peak = max(map(peak_megabytes, service_pids(folder).values()))
    return [
        f"{rows:,}",
        latency_ms,
        f"{seconds:.1f}",
        _TARGET_SECONDS[latency_ms],
        f"{traffic.rounds:,}",
        f"{traffic.bytes_per_party:,}",
        f"{peak:.0f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[12_000, 120_000])
    arguments = parser.parse_args()
    print(f"{hardware()}\n")
    lines = [measure(rows, latency) for rows in arguments.rows for latency in _TARGET_SECONDS]
    header = ["Rows", "Delay (ms)", "Seconds", "Target", "Rounds", "Bytes per party", "Peak MB"]
    title = f"{_COEFFICIENTS} coefficients, {_SITES} sites and {_HOLDERS} holders"
    print(table(title, header, lines))


if __name__ == "__main__":
    main()
