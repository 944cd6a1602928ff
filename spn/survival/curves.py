"""Survival, cumulative incidence, medians and the log-rank test, from a life table alone.

The estimates are Aalen and Johansen's on grouped times, which for one cause is the actuarial
estimate. Their variance is by the delta method, which for one cause is Greenwood's formula.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spn.encoding import Floats
from spn.survival.follow_up import Mask
from spn.survival.interval_risks import IntervalRisks

NEAR = 0.01
"""An estimate that rests on a withheld count is given only if that moves it by no more."""
_NORMAL_95, _TAIL = 1.959964, 0.025


@dataclass(frozen=True, repr=False)
class Curve:
    """By the intervals' ends, with a 95% confidence interval. NaN is a figure that is not given."""

    estimate: Floats
    low: Floats
    high: Floats

    def complement(self) -> "Curve":
        return Curve(1 - self.estimate, 1 - self.high, 1 - self.low)


def _sampling_interval(risk: Floats, variance: Floats, patients: Floats) -> tuple[Floats, Floats]:
    """On the scale log(-log(1 - risk)). Where nobody or everybody had the event, it is binomial.

    `patients` is the size of a cohort without censoring that would have as many at risk.
    """
    free = (1 - risk).clip(1e-12, 1 - 1e-12)
    reach = np.exp((_NORMAL_95 * np.sqrt(variance) / (-free * np.log(free))).clip(max=50))
    low, high = 1 - free ** (1 / reach), 1 - free**reach
    unseen = 1 - _TAIL ** (1 / patients)
    nobody, everybody = risk < 1e-9, risk > 1 - 1e-9
    low = np.select([nobody, everybody], [0, 1 - unseen], low)
    return low, np.select([nobody, everybody], [unseen, 1], high)


def risk_curve(group: IntervalRisks, causes: Mask) -> Curve:
    """The chance of having had one of these causes by each interval's end.

    Its interval allows for sampling, and for the rounding or the noise of the counts.
    """
    counts, at_risk = group.counts, group.effective
    own, other = group.risks[causes].sum(axis=0), group.risks[~causes].sum(axis=0)
    staying = (1 - own - other).clip(0)
    free_before = np.cumprod(np.append(1, staying[:-1]))
    risk = np.cumsum(free_before * own).clip(0, 1)

    # The slopes of each end's risk (rows) in each interval's own and other risks (columns).
    by_other = -np.tril(risk[:, None] - risk) / np.maximum(staying, 1e-12)
    by_own = np.tril(by_other + free_before)
    shift = by_own * own + by_other * other
    variance = ((by_own**2 * own + by_other**2 * other - shift**2) / at_risk).sum(axis=1).clip(0)
    uncensored = np.minimum.accumulate(at_risk / np.maximum(free_before, 1e-12))
    low, high = _sampling_interval(risk, variance, uncensored)

    of_events = (by_own**2 * causes.sum() + by_other**2 * (~causes).sum()) / at_risk**2
    of_exposed = (np.abs(shift) * counts.exposed_deviation / at_risk).sum(axis=1)
    noise = _NORMAL_95 * np.sqrt(counts.deviation**2 * of_events.sum(axis=1) + of_exposed**2)
    slack = counts.slack[causes].sum(axis=0) * free_before / at_risk
    low = (risk - np.hypot(risk - low, noise) - slack).clip(0, 1)
    high = (risk + np.hypot(high - risk, noise) + slack).clip(0, 1)

    is_followed = group.used & ~np.isnan(counts.at_risk[1:])
    is_shown = counts.is_shown[causes].sum(axis=0) > 0
    is_given = is_followed & is_shown[-1] & (is_shown | (slack <= NEAR))
    return Curve(
        np.where(is_given, risk, np.nan),
        np.where(is_followed, low, np.nan),
        np.where(is_followed, high, np.nan),
    )


def survival_curve(group: IntervalRisks) -> Curve:
    """The chance of having had no event, of any cause."""
    return risk_curve(group, np.ones(len(group.events), bool)).complement()


def median_time(survival: Floats, edges: Sequence[float], first: int = 0) -> float | None:
    """When a curve falls to a half, with a constant hazard between its points. None if it does not.

    It starts from 1 at the edge numbered `first`.
    """
    time, level = edges[first], 1.0
    for next_time, next_level in zip(edges[1:], survival, strict=True):
        if np.isnan(next_level):
            continue
        if next_level <= 0.5:
            part = 1 - 0.5 / level  # no constant hazard reaches 0, so that fall is a straight line
            if next_level > 0:
                part = np.log(2 * level) / np.log(level / next_level)
            return float(time + part * (next_time - time))
        time, level = next_time, next_level
    return None


@dataclass(frozen=True)
class LogRank:
    statistic: float
    groups: tuple[int, ...]
    """Those that were compared. The degrees of freedom are one fewer."""

    @property
    def p(self) -> float:
        from scipy.special import chdtrc

        return float(chdtrc(len(self.groups) - 1, self.statistic))


def _error_variance(group: IntervalRisks, cause: int, pooled_risk: Floats) -> float:
    """What rounding or noise adds to the variance of the observed less the expected events."""
    counts = group.counts
    of_exposed = (pooled_risk * counts.exposed_deviation)[group.used].sum()
    slack = counts.slack[cause, group.used][-1]
    return float(counts.deviation**2 * group.used.sum() + of_exposed**2 + slack**2)


def log_rank(groups: Sequence[IntervalRisks], cause: int) -> LogRank | None:
    """Whether the hazard of one cause, counted from 0, differs between the groups.

    It is Mantel's test, on the intervals. None without two groups at risk together, and events.
    """
    events = np.array([group.events[cause] for group in groups])
    rivals = np.array([group.events.sum(axis=0) for group in groups]) - events
    at_risk = np.array([np.where(group.used, group.effective, 0) for group in groups]) - rivals / 2
    is_shared = (at_risk > 0).sum(axis=0) > 1
    events, at_risk = events * is_shared, at_risk * is_shared
    everyone = np.maximum(at_risk.sum(axis=0), 1e-9)
    risk, parts = events.sum(axis=0) / everyone, at_risk / everyone
    expected = at_risk @ risk
    compared = np.flatnonzero(expected > 0).tolist()
    if len(compared) < 2 or not any(groups[g].counts.is_shown[cause, -1] for g in compared):
        return None
    spread = everyone**2 * risk * (1 - risk) / np.maximum(everyone - 1, 1)
    covariance = (np.diag(parts @ spread) - (parts * spread) @ parts.T)[np.ix_(compared, compared)]
    # An error in one group's events also moves what is expected of every group.
    effect = np.eye(len(compared)) - (expected[compared] / expected.sum())[:, None]
    covariance += effect * [_error_variance(groups[g], cause, risk) for g in compared] @ effect.T
    excess = (events.sum(axis=1) - expected)[compared]
    statistic = excess[1:] @ np.linalg.pinv(covariance[1:, 1:], hermitian=True) @ excess[1:]
    return LogRank(max(float(statistic), 0.0), tuple(compared))
