"""From what a validation opened to plain records, with intervals, rates and net benefits."""

import math
from statistics import NormalDist
from typing import Any

from fedspn.base.count_ranges import Figure, lone_count
from spn.validation.design import THRESHOLDS
from spn.validation.opened import Counts, Estimate, Population, Split

Record = dict[str, Any]
_Z = NormalDist().inv_cdf(0.975)
_DECIMALS = 5
_PROPORTIONS = ("auc", "brier", "c_index")


def count_of(opened: int, *, exact: bool) -> Figure:
    return Figure(opened, opened, opened) if exact else lone_count(opened, 0)


def wilson_interval(events: float, non_events: float) -> tuple[float, float]:
    """The 95% score interval of a proportion (Wilson, 1927)."""
    if not (rows := events + non_events):
        return 0, 1
    reach = _Z * math.sqrt(events * non_events / rows + _Z**2 / 4)
    low, high = ((events + _Z**2 / 2 + side * reach) / (rows + _Z**2) for side in (-1, 1))
    return round(max(0, low), _DECIMALS), round(min(1, high), _DECIMALS)


def estimate_record(name: str, estimate: Estimate | None) -> Record:
    """There is no interval if the standard error is zero, as for an AUC of exactly 1."""
    record: Record = dict.fromkeys([name, *(f"{name}_{k}" for k in ("low", "high", "se", "step"))])
    if estimate is None:
        return record
    record |= {name: estimate.value, f"{name}_step": estimate.step}
    is_at_an_end = name in _PROPORTIONS and estimate.value in (0, 1)
    if (error := estimate.standard_error) and not is_at_an_end:
        low, high = estimate.value - _Z * error, estimate.value + _Z * error
        if name in _PROPORTIONS:
            low, high = max(0, low), min(1, high)
        figures = {f"{name}_low": low, f"{name}_high": high, f"{name}_se": error}
        record |= {key: round(value, _DECIMALS) for key, value in figures.items()}
    return record


def _observed(split: Split, *, exact: bool) -> Record:
    """The interval also covers every count that the rounded or withheld ones may stand for."""
    events, others = count_of(split.events, exact=exact), count_of(split.non_events, exact=exact)
    rate = None
    if events.value is not None and others.value is not None and events.value + others.value:
        rate = round(events.value / (events.value + others.value), _DECIMALS)
    return {
        "events": events.value,
        "non_events": others.value,
        "observed": rate,
        "observed_low": wilson_interval(events.low, others.high)[0],
        "observed_high": wilson_interval(events.high, others.low)[1],
    }


def _decision_curve(counts: Counts, *, exact: bool) -> tuple[Record, ...]:
    def net_benefit(split: Split, threshold: float) -> float | None:
        if not exact and not (split.events and split.non_events):
            return None
        harm = split.non_events * threshold / (1 - threshold)
        return round((split.events - harm) / counts.rows, _DECIMALS)

    return tuple(
        {
            "threshold": threshold,
            "true_positives": count_of(flagged.events, exact=exact).value,
            "false_positives": count_of(flagged.non_events, exact=exact).value,
            "net_benefit": net_benefit(flagged, threshold),
            "net_benefit_treat_all": net_benefit(counts.total, threshold),
        }
        for threshold, flagged in zip(THRESHOLDS, counts.at_or_above, strict=False)
    )


def population_record(population: Population, *, exact: bool) -> Record:
    """A site's own record has the estimates alone."""
    record: Record = {"enough_rows": population.enough_rows}
    for name, estimate in population.estimates.items():
        record |= estimate_record(name, estimate)
    if (counts := population.counts) is None:
        return record
    groups = tuple(
        {"predicted": risk, **_observed(split, exact=exact)} for risk, split in counts.risk_groups
    )
    return {
        "rows": count_of(counts.rows, exact=exact).value,
        **_observed(counts.total, exact=exact),
        "predicted": counts.mean_risk,
        **record,
        "calibration": groups,
        "decision_curve": _decision_curve(counts, exact=exact),
    }
