"""How well predicted risks match censored follow-up, for rows that are all at hand.

By a given time, a patient has had the event, or has been followed that long without it, or has an
unknown status. The first two are weighted so that they stand for the third: each gets their part
of the Kaplan-Meier estimate of these same rows. Without delayed entry, that is the inverse
probability of being uncensored (Graf et al., 1999; Uno et al., 2007). Nothing of the training rows
is needed, so these rows may be followed for longer than those were.

At equal times, events come before censoring and before entries. Censoring and entry must be
independent of the risk.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from spn.encoding import Floats
from spn.survival.follow_up import FollowUp
from spn.validation import weighted
from spn.validation.design import BIN_RISKS
from spn.validation.opened import FIGURES, Integers
from spn.validation.reference import Figure

NON_EVENT, EVENT, UNKNOWN = range(3)
"""A patient's status at a time."""
FEWEST_OF_EACH = 2
"""Figures need this many patients with the event, and as many followed to the time without it."""
ROWS_PER_GROUP = 50
"""A Kaplan-Meier estimate needs more rows than a proportion does."""


def status_at(follow_up: FollowUp, time: float) -> Integers:
    """A patient who came under observation only then or later has an unknown status."""
    had_event = (follow_up.cause == 1) & (follow_up.exit <= time)
    status = np.select([had_event, follow_up.exit >= time], [EVENT, NON_EVENT], UNKNOWN)
    return np.where(follow_up.entry < time, status, UNKNOWN)


def _places(follow_up: FollowUp) -> tuple[Integers, Integers]:
    """Entries and exits in the order of time. Events have even places, and all else odd ones.

    A patient is at risk of an event whose place lies from their entry's to their exit's.
    """
    times = np.concatenate([follow_up.entry, follow_up.exit])
    entry_ranks, exit_ranks = np.split(np.unique(times, return_inverse=True)[1] + 1, 2)
    exits = 2 * exit_ranks + (follow_up.cause != 1)
    return np.where(follow_up.entry > 0, 2 * entry_ranks + 1, 1), exits


@dataclass(frozen=True, repr=False)
class KaplanMeier:
    """At one time."""

    risk: float
    variance: float
    """Greenwood's."""
    is_known: bool
    """Whether anybody was followed that long, or else the curve had reached zero."""
    parts: Floats
    """Each patient's part of the risk, or of the survival. It is 0 for an unknown status."""


def kaplan_meier(follow_up: FollowUp, time: float) -> KaplanMeier:
    status, (entries, exits) = status_at(follow_up, time), _places(follow_up)
    had_event, survived = status == EVENT, status == NON_EVENT
    places, own, events = np.unique(exits[had_event], return_inverse=True, return_counts=True)
    counted = follow_up.entry < time
    entered, left = (np.searchsorted(np.sort(each[counted]), places) for each in (entries, exits))
    at_risk = entered - left
    survival = np.cumprod([1.0, *(1 - events / at_risk)])
    parts = np.zeros(len(status))
    parts[had_event] = (survival[:-1] / at_risk)[own]
    parts[survived] = survival[-1] / max(1, survived.sum())
    variance = survival[-1] ** 2 * (events / at_risk / np.maximum(at_risk - events, 1)).sum()
    is_known = bool(survived.any() or survival[-1] == 0)
    return KaplanMeier(float(1 - survival[-1]), float(variance), is_known, parts)


def figures_at(
    follow_up: FollowUp, risks: Floats, time: float, *, with_fits: bool = True
) -> dict[str, Figure]:
    """The time-dependent AUC, Brier score, and calibration slope and intercept of risks by `time`.

    The AUC is the cumulative/dynamic one. All are None if too few have either status.
    """
    status, weights = status_at(follow_up, time), len(risks) * kaplan_meier(follow_up, time).parts
    known = weights > 0
    if np.bincount(status[known], minlength=2).min() < FEWEST_OF_EACH:
        return dict.fromkeys(FIGURES)
    levels, own = np.unique(risks[known].clip(BIN_RISKS[0], BIN_RISKS[-1]), return_inverse=True)
    sums, squares = (
        np.bincount(2 * own + status[known], weights[known] ** power, 2 * len(levels)).astype(float)
        for power in (1, 2)
    )
    logits = np.log(levels / (1 - levels))
    return weighted.figures(
        logits, sums.reshape(-1, 2), squares.reshape(-1, 2), with_fits=with_fits
    )


def _later(places: Integers, ranks: Integers, after: Integers, than: Integers) -> Floats:
    """For each pair of `after` and `than`: how many have a later place, and how many of those have
    a lower rank. An equal rank counts half. It takes one sort for each bit of the ranks.
    """
    span = int(max(places.max(initial=0), after.max(initial=0))) + 1

    def later_in(groups: Integers, asked: Integers) -> NDArray[np.intp]:
        keys = np.sort(groups * span + places)
        ends = np.searchsorted(keys, (asked + 1) * span)
        return ends - np.searchsorted(keys, asked * span + after, "right")

    lower = later_in(ranks, than) / 2
    for bit in range(int(than.max(initial=0)).bit_length()):
        lower += (than >> bit & 1) * later_in(ranks >> bit, (than >> bit) - 1)
    return np.stack([later_in(np.zeros_like(ranks), np.zeros_like(than)), lower])


def concordance(follow_up: FollowUp, risks: Floats) -> Figure:
    """Harrell's C-index over the whole follow-up, and its infinitesimal jackknife variance.

    It compares each patient who had the event with all who were then still at risk without it. A
    tie in risk counts half. None if there is no such pair.
    """
    (entries, exits), had_event = _places(follow_up), follow_up.cause == 1
    ranks = np.unique(risks, return_inverse=True)[1]
    events, top, last = (exits[had_event], ranks[had_event]), ranks.max(), exits.max()
    as_earlier = _later(exits, ranks, *events) - _later(entries, ranks, *events)
    if not (pairs := as_earlier[0].sum()):
        return None
    # The same pairs, from the side of the patient at risk: time and rank both run backwards.
    mirrored = last - events[0], top - events[1]
    own = _later(*mirrored, last - exits, top - ranks)
    own -= _later(*mirrored, last - entries, top - ranks)
    own[:, had_event] += as_earlier
    index = as_earlier[1].sum() / pairs
    return float(index), float(((own[1] - index * own[0]) ** 2).sum() / pairs**2)
