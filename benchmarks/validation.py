"""The speed and memory of `validate` on real processes: `python -m benchmarks.validation`.

Twelve sites, three of them holders, score the stroke trial's default model. Each site keeps its
share of the trial's rows, and draws from its own rows to reach the total.
"""

import argparse
from pathlib import Path

import numpy as np

from benchmarks.cases import Case, case
from benchmarks.federation import hardware, peak_megabytes, running_case, service_pids, timed
from benchmarks.markdown import table
from spn.encoding import MISSING

_HOLDERS = 3


def _resized(data: Case, rows: int) -> Case:
    """With this many rows in all, each with a known outcome."""
    rng = np.random.default_rng(0)
    known = [site[site[:, -1] != MISSING] for site in data.sites]
    sizes = np.array([len(site) for site in known])
    counts = np.diff(np.rint(np.cumsum([0, *sizes]) * rows / sizes.sum()).astype(int))
    sites = [
        rng.choice(site, count, replace=count > len(site))
        for site, count in zip(known, counts, strict=True)
    ]
    return Case(data.schema, sites, data.scored)


def _lines(rows: int, *, by_site: bool) -> list[object]:
    data = _resized(case("stroke-12"), rows)
    with running_case(data, holders=_HOLDERS) as (client, folder):
        client.train("m", outcome=data.outcome)
        parties = [service for service in folder.layout().services if service.role == "party"]
        for party in parties:  # so that the peak is the validation's, and not the training's
            _reset_peak(service_pids(folder)[party.name])
        result, seconds = timed(client.validate, "m", by_site=by_site)
        peaks = [peak_megabytes(service_pids(folder)[party.name]) for party in parties]
        traffic = client.watch_job(result.job).traffic
    return [
        f"{rows:,}",
        "yes" if by_site else "no",
        f"{seconds:.0f}",
        f"{max(peaks):.0f}",
        f"{traffic.bytes_per_party / 1e6:,.0f}",
        f"{traffic.rounds:,}",
        result.auc,
    ]


def _reset_peak(pid: int) -> None:
    """Of resident memory, on Linux."""
    Path(f"/proc/{pid}/clear_refs").write_text("5")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[10_000, 100_000])
    parser.add_argument("--by-site", action="store_true", help="with figures for each site")
    arguments = parser.parse_args()
    print(f"{hardware()}\n")
    header = ["Rows", "By site", "Seconds", "Largest peak MB", "MB sent", "Rounds", "AUC"]
    lines = [_lines(rows, by_site=arguments.by_site) for rows in arguments.rows]
    print(table("Validation at 12 sites, with three holders", header, lines))


if __name__ == "__main__":
    main()
