"""A ridge logistic regression over all sites' rows, from one message of each site.

A site fits alone, and sends the quadratic (second-order Taylor) approximation of its log-likelihood
at that fit. The maximum of the approximations' sum, with the ridge added once, is close to the fit
on pooled rows, even for sites of twenty rows. Indicators are centred on their frequencies, so a
missing cell adds nothing. Centring is linear, so it can be applied to the sum, when the pooled
frequencies are known.

The approximation leaves the intercepts a little off. They are therefore calibrated on a sample of
every site's rows, until the mean risk equals the pooled rate.

An outcome of C values has C - 1 orthonormal contrasts, under a softmax.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from spn.encoding import (
    MISSING,
    Codes,
    Floats,
    column_totals,
    count_values,
    one_hot,
    padded,
    value_columns,
)
from spn.learning.frequencies import pooled_frequencies
from spn.limits import MAX_COEFFICIENTS
from spn.model.circuit import Indices

RIDGE = 12.0
"""The penalty on each contrast. For an outcome of two values, it equals 6 on the log-odds."""
LARGEST_EFFECT = 12
"""The most that one value may move a logit. With the ridge, only millions of rows come near it."""
CALIBRATION_STEPS = 2
CALIBRATION_DAMPING = 0.25
"""A Newton step of the calibration is at most 1 + 1 / this times the gap in the log of a rate."""
LEAST_IMPLIED = 2.0**-10
_INTERCEPT_RIDGE = 1.0
_NEWTON_STEPS = 30
_FITTED_CELLS = 4_000_000


def helmert(size: int) -> Floats:
    """Return the orthonormal Helmert contrasts of `size` values, as contrasts by values."""
    order, values = np.arange(1, size)[:, None], np.arange(size)
    contrasts = np.select([values < order, values == order], [-1, order], default=0)
    return np.asarray(contrasts / np.sqrt(order * (order + 1)))


@dataclass(frozen=True)
class Outcome:
    """The column to predict. Coefficients are features by contrasts, and feature 0 is constant."""

    sizes: tuple[int, ...]
    column: int

    def __post_init__(self) -> None:
        if self.classes < 2 or len(self.sizes) < 2:
            raise ValueError("an outcome needs two or more values, and a column to predict it from")
        if self.coefficients > MAX_COEFFICIENTS:
            raise ValueError(
                f"predicting {self.classes} values from {self.features - 1} takes "
                f"{self.coefficients:,} coefficients, and the limit is {MAX_COEFFICIENTS:,}; "
                "use fewer columns, or merge some values"
            )

    @property
    def classes(self) -> int:
        return self.sizes[self.column]

    @property
    def predictor_sizes(self) -> tuple[int, ...]:
        return self.sizes[: self.column] + self.sizes[self.column + 1 :]

    @cached_property
    def own_values(self) -> Indices:
        return np.flatnonzero(value_columns(self.sizes) == self.column)

    @cached_property
    def predictor_values(self) -> Indices:
        return np.flatnonzero(value_columns(self.sizes) != self.column)

    @property
    def features(self) -> int:
        return 1 + sum(self.predictor_sizes)

    @property
    def coefficients(self) -> int:
        return self.features * (self.classes - 1)

    @cached_property
    def contrasts(self) -> Floats:
        return helmert(self.classes)

    @property
    def ridge(self) -> Floats:
        """The penalty on each coefficient."""
        return np.repeat([_INTERCEPT_RIDGE] + [RIDGE] * (self.features - 1), self.classes - 1)

    def design(self, codes: Codes) -> Floats:
        """Rows by features, not centred."""
        indicators = one_hot(codes, self.sizes, np.float64)[:, self.predictor_values]
        return np.hstack([np.ones((len(codes), 1)), indicators])

    def centring(self, frequencies: Floats) -> Floats:
        """`design @ centring` is the centred design."""
        same_column = column_totals(np.eye(self.features - 1), self.predictor_sizes)
        means = np.pad(same_column * frequencies[self.predictor_values], (1, 0))
        return np.asarray(np.eye(self.features) - means)

    def labelled(self, codes: Codes) -> Codes:
        """Return the rows whose outcome is known."""
        return codes.compress(codes[:, self.column] != MISSING, axis=0)


@dataclass(frozen=True, repr=False)
class QuadraticApproximation:
    """A site's log-likelihood is about `slope . b - b . curvature b / 2`, for uncentred b."""

    curvature: Floats
    """The observed information: the negative Hessian of the log-likelihood at the site's fit."""
    slope: Floats
    """The approximation's linear term."""
    all_counts: NDArray[np.int64]
    """How many rows have each value, including rows whose outcome is unknown."""
    labelled_counts: NDArray[np.int64]
    spread: Codes
    """The calibration sample: labelled rows at even quantiles of risk, padded to a public size."""
    spread_weights: Floats
    """How many of the site's rows each row of `spread` stands for. It is 0 for padding."""


def softmax(logits: Floats) -> Floats:
    """Return the softmax along the last axis."""
    weights = np.exp(logits - logits.max(axis=-1, keepdims=True))
    return np.asarray(weights / weights.sum(axis=-1, keepdims=True))


def _chunks(outcome: Outcome, codes: Codes) -> Iterator[Codes]:
    step = _FITTED_CELLS // outcome.coefficients
    return (codes[start : start + step] for start in range(0, len(codes), step))


def _derivatives(outcome: Outcome, codes: Codes, coefficients: Floats) -> tuple[Floats, Floats]:
    """The log-likelihood's gradient, and its Hessian's negative."""
    contrasts, size = outcome.contrasts, outcome.coefficients
    gradient, curvature = np.zeros(size), np.zeros((size, size))
    blocks = curvature.reshape(*coefficients.shape, *coefficients.shape)
    for chunk in _chunks(outcome, codes):
        design = outcome.design(chunk)
        risks = softmax(design @ coefficients @ contrasts)
        means = risks @ contrasts.T
        gradient += (design.T @ (contrasts.T[chunk[:, outcome.column]] - means)).ravel()
        for a, b in np.ndindex(len(contrasts), len(contrasts)):
            covariance = risks @ (contrasts[a] * contrasts[b]) - means[:, a] * means[:, b]
            blocks[:, a, :, b] += design.T * covariance @ design
    return gradient, curvature


def _centred(outcome: Outcome, frequencies: Floats) -> Floats:
    return np.kron(outcome.centring(frequencies), np.eye(outcome.classes - 1))


def fit_alone(
    outcome: Outcome, codes: Codes, checkpoint: Callable[[], None] = lambda: None
) -> Floats:
    """One site's own coefficients for the uncentred design, by Newton's method."""
    smoothed = count_values(codes, outcome.sizes) + 0.5
    centring = _centred(outcome, smoothed / column_totals(smoothed, outcome.sizes))
    labelled, centred = outcome.labelled(codes), np.zeros(outcome.coefficients)
    labelled = labelled[:: 1 + len(labelled) * outcome.coefficients // _FITTED_CELLS]
    for _ in range(_NEWTON_STEPS):
        checkpoint()
        coefficients = (centring @ centred).reshape(outcome.features, -1)
        gradient, curvature = _derivatives(outcome, labelled, coefficients)
        system = centring.T @ curvature @ centring + np.diag(outcome.ridge)
        step = np.linalg.solve(system, centring.T @ gradient - outcome.ridge * centred)
        centred += step / max(1, np.abs(step).max())
        if np.abs(step).max() < 1e-4:
            break
    return (centring @ centred).reshape(outcome.features, -1)


def risks_alone(outcome: Outcome, coefficients: Floats, codes: Codes) -> Floats:
    """Return the risks, as rows by classes, under coefficients from `fit_alone`."""
    return softmax(outcome.design(codes) @ coefficients @ outcome.contrasts)


def parabola(
    outcome: Outcome, codes: Codes, sampled: int, checkpoint: Callable[[], None]
) -> QuadraticApproximation:
    """Fit a site's rows, and return the quadratic approximation of the log-likelihood there.

    `sampled` is the public size of the calibration sample.
    """
    coefficients, labelled = fit_alone(outcome, codes, checkpoint), outcome.labelled(codes)
    gradient, curvature = _derivatives(outcome, labelled, coefficients)
    logits = [outcome.design(chunk) @ coefficients[:, -1] for chunk in _chunks(outcome, labelled)]
    count = min(sampled, len(labelled))
    steps = (2 * np.arange(count) + 1) * len(labelled) // (2 * count or 1)
    calibration_sample = labelled[np.argsort(np.concatenate([[], *logits]))[steps]]
    return QuadraticApproximation(
        curvature,
        curvature @ coefficients.ravel() + gradient,
        count_values(codes, outcome.sizes),
        count_values(labelled, outcome.sizes),
        padded(calibration_sample, sampled),
        np.where(np.arange(sampled) < count, len(labelled) / max(1, count), 0.0),
    )


@dataclass(frozen=True, repr=False)
class Regression:
    """The logit of a class is its intercept plus the effect of each known cell."""

    intercepts: Floats
    effects: Floats
    """Classes by the predictors' values."""
    log_rates: Floats
    """The log of each class's pooled rate."""


def as_logits(outcome: Outcome, centred: Floats, frequencies: Floats) -> Floats:
    """Features by classes, in which each column's effects have mean zero."""
    coefficients = centred.reshape(outcome.features, -1)
    return outcome.centring(frequencies) @ coefficients @ outcome.contrasts


def _calibration_step(risks: Floats, weights: Floats, log_rates: Floats) -> Floats:
    """A damped Newton step for the intercepts, toward mean risks that equal the rates.

    If all rows had one risk, the gaps in the logs would close it. The more that the risks differ,
    the less their mean moves with the intercept.
    """
    implied = weights @ risks + LEAST_IMPLIED
    means = implied / implied.sum()
    slopes = (weights @ (risks * (1 - risks)) + LEAST_IMPLIED) / (implied * (1 - means))
    gains = (1 + CALIBRATION_DAMPING) / (slopes + CALIBRATION_DAMPING)
    return np.asarray(gains * (log_rates - np.log(means)))


def pool(outcome: Outcome, parabolas: Sequence[QuadraticApproximation]) -> Regression:
    """Combine the sites' approximations into one regression, and calibrate its intercepts.

    Values and classes that few labelled rows have get no effect. This is the cleartext reference of
    `spn.secure.outcome.regression`.
    """
    frequencies = pooled_frequencies(
        sum(p.all_counts for p in parabolas), outcome.sizes
    ).frequencies
    labelled = pooled_frequencies(sum(p.labelled_counts for p in parabolas), outcome.sizes)
    kept = np.repeat(np.r_[True, labelled.common[outcome.predictor_values]], outcome.classes - 1)
    centring = _centred(outcome, frequencies) * kept
    system = centring.T @ sum(p.curvature for p in parabolas) @ centring + np.diag(outcome.ridge)
    centred = np.linalg.solve(system, centring.T @ sum(p.slope for p in parabolas))
    logits, common = as_logits(outcome, centred, frequencies), labelled.common[outcome.own_values]
    logits = (logits - (logits @ common)[:, None] / max(1, common.sum())) * common
    logits = logits.clip(-LARGEST_EFFECT, LARGEST_EFFECT)
    design = outcome.design(np.concatenate([p.spread for p in parabolas]))
    weights = np.concatenate([p.spread_weights for p in parabolas])
    log_rates = np.log(labelled.frequencies[outcome.own_values])
    for _ in range(CALIBRATION_STEPS):
        logits[0] += _calibration_step(softmax(design @ logits), weights, log_rates)
    return Regression(logits[0], logits[1:].T, log_rates)
