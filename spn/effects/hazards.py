"""A site's derivatives for a model of proportional hazards, at public coefficients, in floats.

Each model gives them three times: with every moment of follow-up weighted by 1, by its trend g,
and by g squared. The first is for the fit. The others are those of a coefficient that changes as g
does, and `proportionality` tests that none does.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from spn.effects.design import Integers
from spn.effects.likelihoods import LARGEST_LOG_RISK, LEAST_WEIGHT
from spn.encoding import Floats

Batches = Callable[[], Iterable[tuple[slice, Floats]]]
"""Yields all of a site's rows, some at a time: which they are, and their design matrix."""

_LARGEST_LOG_RATIO = 30
"""Of a patient's hazard to that of the site's median patient."""
_LEAST_REMAINDER = 2.0**-36
"""Of the sums whose difference is a risk set's total. Less is lost in their rounding."""


class HazardDerivatives(NamedTuple):
    gradients: Floats
    """By power of the trend, and coefficient."""
    informations: Floats
    """By power of the trend, and two coefficients."""
    clipped: bool
    """Whether a row was so extreme that it was not counted as it is."""


def piecewise_exponential(
    x: Floats, predictors: Floats, events: Floats, times: Floats, baseline: Floats, weights: Floats
) -> HazardDerivatives:
    """Of the Poisson likelihood, for the columns of `x` and then the `baseline` log-hazards.

    `events` and `times` at risk are patients by periods, and `weights` is powers by periods.
    """
    with np.errstate(divide="ignore"):
        log_means = np.log(times) + predictors[:, None] + baseline
    means = np.exp(np.minimum(log_means, LARGEST_LOG_RISK))
    residuals = events - means
    variances = np.maximum(means, LEAST_WEIGHT * residuals**2)
    gradients, informations = [], []
    for weight in weights:
        scores, cells = residuals * weight, variances * weight
        gradients.append(np.r_[x.T @ scores.sum(axis=1), scores.sum(axis=0)])
        own, crossed = (x.T * cells.sum(axis=1)) @ x, x.T @ cells
        informations.append(np.block([[own, crossed], [crossed.T, np.diag(cells.sum(axis=0))]]))
    clipped = bool((log_means > LARGEST_LOG_RISK).any())
    return HazardDerivatives(np.array(gradients), np.array(informations), clipped)


def added(parts: Sequence[HazardDerivatives]) -> HazardDerivatives:
    gradients, informations, clipped = zip(*parts, strict=True)
    return HazardDerivatives(np.sum(gradients, axis=0), np.sum(informations, axis=0), any(clipped))


def _totals(places: Integers, x: Floats, length: int) -> Floats:
    """For each place, the sum of the rows of x that have it."""
    return np.stack([np.bincount(places, column, length) for column in x.T], axis=1)


class RiskSets:
    """Who is at risk at each of a site's event times: those with entry < time <= exit.

    A patient who enters at 0 is at risk at time 0 too.
    """

    def __init__(self, entry: Floats, exit: Floats, outcomes: Floats) -> None:
        self.has_event = outcomes > 0
        self.times, self.ties = np.unique(exit[self.has_event], return_counts=True)
        # A patient is in the risk sets from `first` up to, but not including, `end`.
        self.end = np.searchsorted(self.times, exit, side="right")
        self.first = np.where(entry > 0, np.searchsorted(self.times, entry, side="right"), 0)

    def linked_groups(self) -> Integers:
        """Patients share a number if a chain of risk sets links them. Those in none have 0."""
        count, in_any = len(self.times), self.end > self.first
        starts, stops = (
            np.bincount(each[in_any], minlength=count) for each in (self.first, self.end - 1)
        )
        linked_to_next = np.cumsum(starts - stops) > 0
        numbers = np.cumsum(np.r_[True, ~linked_to_next])
        return np.where(in_any, numbers[self.first], 0)

    def spread(self, batches: Batches) -> Floats:
        """The columns' sums of squares and products, within the groups that risk sets link.

        A combination of columns with none is one that the partial likelihood says nothing of.
        """
        groups = self.linked_groups()
        sizes, sums, products = np.bincount(groups), np.zeros((1, 1)), np.zeros((1, 1))
        for rows, x in batches():
            counted = x * (groups[rows, None] > 0)
            sums = sums + _totals(groups[rows], counted, len(sizes))
            products = products + counted.T @ counted
        return np.asarray(products - (sums.T / np.maximum(sizes, 1)) @ sums)

    def cox(self, batches: Batches, predictors: Floats, weights: Floats) -> HazardDerivatives:
        """Of the partial likelihood, with Efron's ties. `weights` is powers by event times.

        The first column of the design matrix is all ones, and its entries are 0 in the result.
        """
        log_ratios = predictors - np.median(predictors)
        ratios = np.exp(np.clip(log_ratios, -_LARGEST_LOG_RATIO, _LARGEST_LOG_RATIO))
        at_risk, tied, imprecise = self._weighted_sums(batches, ratios)
        # Efron: the k-th of d tied events, from 0, sees the risk set less k / d of all the d.
        time = np.repeat(np.arange(len(self.times)), self.ties)
        gone = (np.arange(len(time)) - (np.cumsum(self.ties) - self.ties)[time]) / self.ties[time]
        remaining = at_risk[time] - gone[:, None] * tied[time]
        means, totals = remaining / remaining[:, :1], remaining[:, 0]
        informations = np.array([-(means.T * weight[time]) @ means for weight in weights])
        # A patient's expected events, from the baseline hazard's steps while they were at risk.
        steps = weights * np.bincount(time, 1 / totals)
        cumulative = np.cumsum(np.c_[np.zeros(len(weights)), steps], axis=1, dtype=np.longdouble)
        expected = (cumulative[:, self.end] - cumulative[:, self.first]).astype(np.float64)
        own_time = self.end - 1
        expected -= self.has_event * (weights * np.bincount(time, gone / totals))[:, own_time]
        tied_means = _totals(time, means, len(self.times)) / self.ties[:, None]
        gradients, squares = np.zeros(informations.shape[:2]), np.zeros_like(informations)
        for rows, x in batches():
            had_event = self.has_event[rows]
            when = own_time[rows][had_event]
            residuals = x[had_event] - tied_means[when]  # Schoenfeld's
            gradients += weights[:, when] @ residuals
            for power, weight in enumerate(weights):
                informations[power] += (x.T * (ratios[rows] * expected[power, rows])) @ x
                squares[power] += (residuals.T * weight[when]) @ residuals
        gradients[:, 0] = informations[:, 0] = informations[:, :, 0] = 0
        squares[:, 0] = squares[:, :, 0] = 0
        if np.any(np.diag(informations[0]) < LEAST_WEIGHT * np.diag(squares[0]) - 1e-9):
            informations += LEAST_WEIGHT * squares
        extremes = np.where(self.has_event, np.abs(log_ratios), log_ratios)
        clipped = imprecise or bool((extremes > _LARGEST_LOG_RATIO).any())
        return HazardDerivatives(gradients, informations, clipped)

    def _weighted_sums(self, batches: Batches, ratios: Floats) -> tuple[Floats, Floats, bool]:
        """By event time, the sums of ratio times x: over its risk set, and over its events.

        The flag says whether patients who enter later so outweigh a risk set that its sum is lost.
        """
        count = len(self.times)
        leaving = entering = tied = np.zeros((1, 1))
        for rows, x in batches():
            weighted, had_event = x * ratios[rows, None], self.has_event[rows]
            leaving = leaving + _totals(self.end[rows], weighted, count + 1)
            entering = entering + _totals(self.first[rows], weighted, count + 1)
            tied = tied + _totals(self.end[rows][had_event] - 1, weighted[had_event], count)
        not_left, not_entered = (
            np.cumsum(each[:0:-1], axis=0)[::-1] for each in (leaving, entering)
        )
        at_risk = not_left - not_entered
        lost = at_risk[:, 0] < _LEAST_REMAINDER * not_left[:, 0]
        at_risk[lost] = not_left[lost]
        return at_risk, tied, bool(lost.any())
