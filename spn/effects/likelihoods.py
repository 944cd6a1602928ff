"""A site's gradient and information matrix at public coefficients, in floats."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from spn.effects.design import SMALL_SITE_ROWS, Link
from spn.encoding import Floats

LARGEST_LOG_RISK = 6
_LARGEST_SQUARED_RESIDUAL = 2**16
LEAST_WEIGHT = 2.0**-10
"""Times a row's squared residual. It bounds a Newton step, and so keeps it in range on shares."""


class Derivatives(NamedTuple):
    gradient: Floats
    information: Floats
    score_products: Floats
    """The sum of each row's gradient times itself: the middle of the sandwich variance."""
    clipped: bool = False
    """Whether a row was so extreme that it was not counted as it is."""


def _risks(log_odds: Floats) -> Floats:
    return np.asarray((1 + np.tanh(log_odds / 2)) / 2)


def own_intercept(link: Link, predictors: Floats, outcomes: Floats) -> float:
    """The intercept that best fits these rows, given the rest of their linear predictors."""
    if link == "identity":
        return float(np.mean(outcomes - predictors))
    events = outcomes.sum()
    if link == "log":
        return float(np.log(events) - np.logaddexp.reduce(predictors))
    from scipy.optimize import brentq  # slow to import, and few jobs need it

    low, high = -predictors.max() - 40, -predictors.min() + 40
    return float(brentq(lambda a: _risks(predictors + a).sum() - events, low, high, maxiter=500))


def _of_rows(link: Link, x: Floats, predictors: Floats, outcomes: Floats) -> Derivatives:
    if link == "identity":
        residuals, weights = outcomes - predictors, np.ones(len(x))
        clipped = bool((residuals**2 > _LARGEST_SQUARED_RESIDUAL).any())
    else:
        if link == "logit":
            means, clipped = _risks(predictors), False
            variances = means * (1 - means)
        else:
            variances = means = np.exp(np.minimum(predictors, LARGEST_LOG_RISK))
            clipped = bool((predictors > LARGEST_LOG_RISK).any())
        residuals = outcomes - means
        weights = np.maximum(variances, LEAST_WEIGHT * residuals**2)
    squares = np.minimum(residuals**2, _LARGEST_SQUARED_RESIDUAL)
    return Derivatives(x.T @ residuals, (x.T * weights) @ x, (x.T * squares) @ x, clipped)


def summed(link: Link, batches: Iterable[tuple[Floats, Floats, Floats]]) -> Derivatives:
    """Over one or more batches, each of a design matrix, its linear predictors and its outcomes."""
    *sums, clipped = zip(*(_of_rows(link, *batch) for batch in batches), strict=True)
    gradient, information, score_products = (np.sum(each, axis=0) for each in sums)
    return Derivatives(gradient, information, score_products, any(clipped))


def profiled(whole: Derivatives, rows: int) -> Derivatives:
    """With the intercept, which is the first coefficient, profiled out. Its entries become 0."""
    centring = np.eye(len(whole.gradient))
    centring[:, 0] -= whole.information[0] / whole.information[0, 0]
    lost_freedom = rows / (rows - 1) if 1 < rows <= SMALL_SITE_ROWS else 1
    return Derivatives(
        centring @ whole.gradient,
        centring @ whole.information @ centring.T,
        centring @ whole.score_products @ centring.T * lost_freedom,
        whole.clipped,
    )


def conditional(x: Floats, predictors: Floats, outcomes: Floats) -> Derivatives:
    """Of the logistic likelihood given the number of events, which has no intercept.

    Row by row, it builds up the total odds of all sets of k rows, for each k, with the first and
    second moments of those sets' sums of x.
    """
    events, size = round(outcomes.sum()), x.shape[1]
    x = x - x.mean(axis=0)
    odds = np.exp(np.clip(predictors, -30, 30))
    totals = np.r_[1.0, np.zeros(events)]
    firsts, seconds = np.zeros((events + 1, size)), np.zeros((events + 1, size, size))
    for row, weight in zip(x, odds, strict=True):
        crossed = firsts[:-1, :, None] * row
        own = totals[:-1, None, None] * np.outer(row, row)
        seconds[1:] += weight * (seconds[:-1] + crossed + crossed.transpose(0, 2, 1) + own)
        firsts[1:] += weight * (firsts[:-1] + totals[:-1, None] * row)
        totals[1:] += weight * totals[:-1]
    expected = firsts[-1] / totals[-1]
    gradient = outcomes @ x - expected
    information = seconds[-1] / totals[-1] - np.outer(expected, expected)
    products = np.outer(gradient, gradient)
    if np.any(np.diag(information) < LEAST_WEIGHT * gradient**2):
        information = information + LEAST_WEIGHT * products
    return Derivatives(gradient, information, products)
