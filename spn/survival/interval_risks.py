"""One group's risk in each interval, from an opened life table that is exact, rounded or noisy."""

from dataclasses import dataclass

import numpy as np

from spn.disclosure.rounding import ROUNDED_TO, WITHHELD_UP_TO
from spn.encoding import Floats
from spn.survival.follow_up import Mask
from spn.survival.life_table import LifeTable, LifeTablePlan

_EVENTS_CLEAR, _PATIENTS_CLEAR = 2.0, 3.0
"""A noisy count is told from none if it is this many standard deviations above 0. The bar is
higher for patients, as noise must not pass for follow-up."""
_CORRECTIONS = 4


@dataclass(frozen=True, repr=False)
class GroupCounts:
    """One group's counts, made consistent. A count of patients is NaN if it may be none."""

    patients: float
    at_risk: Floats
    """By edge, from time 0."""
    exposed: Floats
    """By interval."""
    events: Floats
    """By cause and interval, up to its end. A withheld count is in the middle of its range."""
    is_shown: Mask
    """Like `events`: whether it is exact, or else can be told from none."""
    slack: Floats
    """Like `events`: the most that rounding or withholding has moved it."""
    deviation: float
    """Of the noise in one interval's events of one cause."""
    exposed_deviation: Floats


def _exact_or_rounded(table: LifeTable, group: int, *, exact: bool) -> GroupCounts:
    patients, at_risk, exposed = (
        np.where(own[group] > 0, own[group], np.nan)
        for own in (table.patients, table.at_risk, table.exposed)
    )
    events = table.events[group]
    is_shown, slack = np.ones(events.shape, bool), np.zeros(events.shape)
    if not exact:
        is_shown = events > 0
        slack = np.where(is_shown, ROUNDED_TO // 2, WITHHELD_UP_TO / 2)
        events = np.where(is_shown, events, WITHHELD_UP_TO / 2)
    no_noise = np.zeros(len(exposed))
    return GroupCounts(float(patients), at_risk, exposed, events, is_shown, slack, 0.0, no_noise)


def _noisy(plan: LifeTablePlan, table: LifeTable, group: int, deviation: float) -> GroupCounts:
    """Each count is a sum of entries of the tally, which all have the same noise."""
    from scipy.optimize import isotonic_regression

    intervals = plan.spec.intervals
    spread = deviation * np.sqrt(1 + plan.tally_lines * np.arange(intervals, -1, -1))

    def if_clear(counts: Floats, deviations: Floats, bar: float = _PATIENTS_CLEAR) -> Floats:
        return np.where(counts > np.maximum(bar * deviations, 0.5), counts, np.nan)

    at_risk, exposed = table.at_risk[group], if_clear(table.exposed[group], spread[:-1])
    if plan.spec.entry is None:
        at_risk = isotonic_regression(at_risk, increasing=False).x
        exposed[np.logical_or.accumulate(np.isnan(exposed))] = np.nan  # nobody enters later
    # Raising each negative count to 0 would add events. This keeps their running total.
    events = np.array([isotonic_regression(own).x for own in table.events[group]]).clip(0)
    is_shown = ~np.isnan(
        if_clear(events, deviation * np.sqrt(np.arange(1, intervals + 1)), _EVENTS_CLEAR)
    )
    return GroupCounts(
        float(if_clear(table.patients[group], spread[0])),
        if_clear(at_risk, spread),
        exposed,
        events,
        is_shown,
        np.zeros(events.shape),
        deviation,
        spread[:-1],
    )


def group_counts(
    plan: LifeTablePlan, table: LifeTable, *, exact: bool = False, deviation: float = 0.0
) -> list[GroupCounts]:
    """`deviation` is that of the noise in each entry of the tally, if there is noise."""
    if deviation:
        return [_noisy(plan, table, group, deviation) for group in range(plan.groups)]
    return [_exact_or_rounded(table, group, exact=exact) for group in range(plan.groups)]


@dataclass(frozen=True, repr=False)
class IntervalRisks:
    """By interval. Outside `used`, there are no events, and infinitely many are at risk."""

    counts: GroupCounts
    used: Mask
    """The first unbroken run of intervals with patients at risk. Nothing is known after a gap."""
    events: Floats
    """By cause and interval."""
    effective: Floats
    """The number at risk, such that the events over it are the interval's risk."""

    @property
    def risks(self) -> Floats:
        """By cause and interval, for a patient who is at risk at its start."""
        return self.events / self.effective


def _effective(counts: GroupCounts, events: Floats, exposed: Floats) -> Floats:
    """The actuarial number at risk, corrected for a constant hazard within each interval.

    The actuarial rule takes the risk in a part x of an interval to be x q, where a constant hazard
    gives 1 - (1 - q)^x. The difference is about 4 x (1 - x) times that at x = 1/2. It is summed
    over those who enter, less those who are censored, with x spread about its mean.
    """
    before, after = np.nan_to_num(counts.at_risk[:-1]), np.nan_to_num(counts.at_risk[1:])
    moved = after + events - before
    mean_part = np.divide(exposed - before, moved, np.zeros(len(moved)), where=moved != 0)
    mean_part = mean_part.clip(0, 1)
    weight = 4 * moved * mean_part * (1 - mean_part) * 2 / 3
    effective = exposed
    for _ in range(_CORRECTIONS):
        risk = (events / effective).clip(1e-9, 1)
        effective = np.maximum(exposed + weight * ((1 - np.sqrt(1 - risk)) / risk - 0.5), 0.5)
    return np.maximum(effective, events)


def interval_risks(counts: GroupCounts) -> IntervalRisks:
    is_known = ~np.isnan(counts.exposed)
    has_begun = np.logical_or.accumulate(is_known)
    used = is_known & ~np.logical_or.accumulate(has_begun & ~is_known)
    events = np.diff(counts.events, axis=1, prepend=0) * used
    effective = _effective(counts, events.sum(axis=0), np.where(used, counts.exposed, 1))
    return IntervalRisks(counts, used, events, np.where(used, effective, np.inf))
