"""Survival analysis beside lifelines on pooled rows: `python -m benchmarks.survival [--only PART]`.

Every figure of fedspn's comes from real processes, through the SDK.
"""

import argparse
import warnings
from collections.abc import Iterator
from statistics import median
from typing import Any

import numpy as np
import pandas as pd
from lifelines import AalenJohansenFitter, CoxPHFitter, KaplanMeierFitter

from benchmarks import needs
from benchmarks.federation import hardware, timed
from benchmarks.markdown import table
from benchmarks.survival_cases import SITE, Cohort, competing_cohort, public_cohort
from fedspn import Client, Model

_FIVE_YEARS, _LATENCY_MS = 1825, 25
_NEEDED_C_INDEX = {"brca": 0.840, "rotterdam": 0.672}
_ROUNDINGS: dict[str, dict[str, Any]] = {
    "rounded": {},
    "`--exact`": {"exact": True},
    "`--epsilon 1`": {"epsilon": 1},
}
_SCORES = {"auc": "AUC", "brier": "Brier", "observed": "Observed risk", "predicted": "Mean risk"}
_PARTS = ("rotterdam", "brca", "competing", "latency")


def _largest_gap(points: pd.DataFrame, expected: pd.Series) -> str:
    """Over the edges that have an estimate."""
    given = points.dropna(subset="estimate").set_index("time")["estimate"]
    return f"{(given - expected).abs().max():.4f} ({len(given)} of {len(expected)} edges)"


def _curves(client: Client, sites: list[str], cohort: Cohort) -> str:
    rows, lines = cohort.rows, []
    expected = (
        KaplanMeierFitter().fit(rows[cohort.time], rows[cohort.outcome]).predict(cohort.edges)
    )
    for name, options in _ROUNDINGS.items():
        found = client.tabulate(sites=sites, columns=cohort.outcome, **cohort.follow_up, **options)
        lines.append([name, _largest_gap(found.to_frame("survival"), expected), 0.015])
    header = ["`tabulate --time`", "Largest gap to Kaplan-Meier", "Target"]
    return table(f"{cohort.name}: survival at the edges", header, lines)


def _incidences() -> str:
    cohort, lines = competing_cohort(), []
    times, ends = cohort.rows[cohort.time], cohort.rows[cohort.outcome]
    with cohort.running() as (client, sites):
        found = client.tabulate(sites=sites, censored=0, **cohort.follow_up).to_frame("incidence")
    for event, points in found.groupby("event"):
        cause, last = int(str(event)), cohort.edges[-1]
        fit = AalenJohansenFitter(calculate_variance=False).fit(times, ends, cause)
        expected = fit.cumulative_density_.iloc[:, 0].asof(cohort.edges)
        naive = 1 - KaplanMeierFitter().fit(times, ends == cause).predict(last)
        lines.append(
            [cause, _largest_gap(points, expected), f"{expected[last]:.3f}", f"{naive:.3f}"]
        )
    header = ["Event", "Largest gap to Aalen-Johansen", "Incidence", "With the other as censoring"]
    return table(f"{len(ends):,} synthetic patients: competing events", header, lines)


def _hazard_ratios(client: Client, sites: list[str], cohort: Cohort) -> str:
    design, lines = cohort.indicators(cohort.rows), []
    for strata, target in ((None, "2%"), ("site", "0.01 errors")):
        found = client.regress(sites=sites, exact=True, strata=strata, **cohort.follow_up)
        ours = pd.Series(
            {f"{e['column']}={e['value']}": e["estimate"] for e in found.effects if e["low"]}
        )
        kept = [cohort.time, cohort.outcome, *([SITE] if strata else [])]
        cox = CoxPHFitter(strata=strata and SITE).fit(
            design[ours.index].join(cohort.rows[kept]),
            cohort.time,
            cohort.outcome,
            fit_options={"precision": 1e-10, "r_precision": 1e-13},
        )
        gaps = (np.log(ours) - cox.params_).abs()
        in_errors = (gaps / cox.standard_errors_).max()
        name = "`--exact --strata site`" if strata else "`--exact`"
        lines.append([name, len(ours), f"{np.expm1(gaps.max()):.2%}", f"{in_errors:.4f}", target])
    header = ["`regress --time`", "Ratios", "Largest gap to Cox", "In standard errors", "Target"]
    return table(f"{cohort.name}: hazard ratios", header, lines)


def _ranking_and_risk(model: Model, cohort: Cohort) -> tuple[float, float]:
    """The C-index, and the mean five-year risk. That is NaN if the model's horizon is earlier."""
    assert model.info.times is not None
    time = min(_FIVE_YEARS, model.info.times.horizon)
    risks = 1 - model.survival(cohort.scored, times=[time]).to_numpy()[:, 0]
    return cohort.c_index(risks), float(risks.mean()) if time == _FIVE_YEARS else np.nan


def _spread(values: np.ndarray) -> str:
    if not len(known := values[~np.isnan(values)]):
        return "no estimate"
    missing = f", {len(values) - len(known)} without one" if len(known) < len(values) else ""
    return f"{known.mean():.3f} ({known.min():.3f} to {known.max():.3f}{missing})"


def _models(client: Client, sites: list[str], cohort: Cohort, runs: int) -> Iterator[str]:
    job, seconds = timed(client.train, "m", sites=sites, **cohort.follow_up)
    model = client.model("m")
    tables = [rows for _, rows in cohort.rows.groupby(SITE)]
    alone = [cohort.c_index(cohort.cox_risks(rows, _FIVE_YEARS)[0]) for rows in tables]
    ratios, risks = cohort.cox_risks(cohort.rows, _FIVE_YEARS)
    lines: list[list[object]] = [
        ["Cox, one site alone", _spread(np.array(alone)), ""],
        ["Cox, pooled rows", f"{cohort.c_index(ratios):.3f}", f"{risks.mean():.3f}"],
        ["`train --time`", *(f"{figure:.3f}" for figure in _ranking_and_risk(model, cohort))],
        ["Target", _NEEDED_C_INDEX[cohort.name], "within 0.02 of pooled Cox"],
    ]
    for epsilon in (1, 4) if runs else ():
        found = []
        for _ in range(runs):
            client.train("noisy", sites=sites, epsilon=epsilon, **cohort.follow_up)
            found.append(_ranking_and_risk(client.model("noisy"), cohort))
        lines.append([f"`--epsilon {epsilon}`, {runs} runs", *map(_spread, np.array(found).T)])
    yield table(f"{cohort.name}: models", ["", "C-index", "Mean five-year risk"], lines)

    unknown = model.survival([{}]).iloc[0]
    gap = (unknown - model.survival(cohort.rows).mean()).abs().max()
    lines = [
        ["Gap of the curve with nothing known to the training patients' mean", f"{gap:.4f}", 0.02],
        [f"Seconds to train, with {len(sites)} holders", f"{seconds:.0f}", "60 for rotterdam"],
        ["Rounds to train", f"{job.traffic.rounds:,}", ""],
        ["MB that a party sends to train", f"{job.traffic.bytes_per_party / 1e6:,.0f}", ""],
    ]
    yield table(f"{cohort.name}: the model's other figures", ["", "Measured", "Target"], lines)


def _scores(client: Client, cohort: Cohort) -> str:
    """Of the model that `_models` trained."""
    model = client.model("m")
    risks = 1 - model.survival(cohort.scored, times=[_FIVE_YEARS]).to_numpy()[:, 0]
    expected, own = (
        cohort.library_scores(risks, _FIVE_YEARS),
        model.evaluate(cohort.scored, at=_FIVE_YEARS),
    )
    lines: list[list[Any]] = [
        ["lifelines and scikit-learn", expected, f"{cohort.c_index(risks):.4f}", ""]
    ]
    lines.append(["`evaluate`", own.by_time[0], f"{own.c_index:.4f}", ""])
    for exact in (True, False):
        found, seconds = timed(client.validate, "m", sites="scored", at=_FIVE_YEARS, exact=exact)
        traffic = client.watch_job(found.job).traffic
        cost = (
            f"{seconds:.0f} s, {traffic.rounds:,} rounds, {traffic.bytes_per_party / 1e6:,.0f} MB"
        )
        name = "`validate --exact`" if exact else "`validate`"
        lines.append([name, found.by_time[0], f"{found.c_index:.4f}", cost])
    shown = [
        [name, *("none" if record[key] is None else f"{record[key]:.4f}" for key in _SCORES), *rest]
        for name, record, *rest in lines
    ]
    header = ["", *_SCORES.values(), "C-index", "Cost"]
    return table(f"{cohort.name}: scores at five years", header, shown)


def _latency() -> str:
    cohort = public_cohort("rotterdam")
    with cohort.running(_LATENCY_MS) as (client, sites):
        client.train("m", sites=sites, **cohort.follow_up)
        model = client.model("m")
        seconds = [timed(model.survival, cohort.scored[n : n + 1])[1] for n in range(12)][1:]
    line = [len(sites), _LATENCY_MS, f"{median(seconds):.2f}", f"{max(seconds):.2f}", 0.6]
    header = ["Holders", "Delay (ms)", "Median seconds", "Slowest of 11", "Target"]
    return table("rotterdam: one patient's whole curve", header, [line])


def _public(name: str, runs: int) -> Iterator[str]:
    cohort = public_cohort(name)
    with cohort.running() as (client, sites):
        if name == "rotterdam":
            yield _curves(client, sites, cohort)
            yield _hazard_ratios(client, sites, cohort)
        yield from _models(client, sites, cohort, runs)
        yield _scores(client, cohort)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=_PARTS, nargs="+")
    parser.add_argument("--runs", type=int, default=5, help="trainings at each epsilon")
    arguments = parser.parse_args()
    ready = needs.runnable("survival", arguments.only)
    print(f"{hardware()}\n")
    warnings.simplefilter("ignore")  # of few events, rare values, and unused columns
    for part in ready:
        if part in _NEEDED_C_INDEX:
            for text in _public(part, arguments.runs):
                print(text, flush=True)
        else:
            print(_incidences() if part == "competing" else _latency(), flush=True)


if __name__ == "__main__":
    main()
