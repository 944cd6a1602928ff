"""A ridge regression of the hazard over all sites' patients, from one message of each site.

The log of a patient's cumulative hazard over interval j is baseline[j] plus the effect of each
known cell. That is a Poisson regression on events and time at risk. Indicators are centred on their
frequencies, so a missing cell adds nothing.

A small site's own fit is too far from the pooled one for a quadratic approximation. So each site
gives a public number of *cases* in full, which at a small site are all of its patients, and an
approximation of the rest alone. The holders take Newton steps on both together.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from spn.encoding import Codes, Floats, column_starts, column_totals, count_values, padded
from spn.hazard.layout import SurvivalLayout
from spn.learning.frequencies import COMMON_FROM, pooled_frequencies
from spn.outcome.regression import LARGEST_EFFECT
from spn.survival.follow_up import FollowUp, exposure

RIDGE = 6.0
"""The penalty on each value's effect."""
NEWTON_STEPS = 6
LARGEST_LOG_FACTOR, LOWEST_LOG_BASELINE = 6.5, -16
"""The first bounds the baseline, and while fitting also the sum of a patient's effects."""
LEAST_EVENTS, LEAST_EXPOSURE = 2.0**-6, 2.0**-12
"""Added to an interval's totals, so that one without any has a finite log-hazard."""
LEAST_SURVIVAL = LEAST_MEAN_HAZARD = 2.0**-16
_CELLS_AT_ONCE = 4_000_000
_STRATUM_TAIL = 0.02


@dataclass(frozen=True, repr=False)
class Patients:
    """Rows whose follow-up is known."""

    codes: Codes
    follow_up: FollowUp

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: slice | NDArray[np.intp] | NDArray[np.bool_]) -> "Patients":
        return Patients(self.codes[rows], self.follow_up[rows])

    def by_interval(self, layout: SurvivalLayout) -> tuple[Floats, Floats]:
        """Return patients by intervals: the events, and the part of each that was spent at risk."""
        events, at_risk = exposure(self.follow_up, layout.edges)
        return events, np.asarray(at_risk / np.diff(layout.edges))

    def chunks(self, layout: SurvivalLayout) -> Iterator["Patients"]:
        step = _CELLS_AT_ONCE // layout.coefficients
        return (self[start : start + step] for start in range(0, len(self), step))


@dataclass(frozen=True, repr=False)
class SiteHazards:
    """What a site gives to the regression. Its shapes are public, and its values private."""

    patients: int
    patient_counts: NDArray[np.int64]
    """How many of them have each value. It is zero in the follow-up columns."""
    interval_events: Floats
    interval_exposure: Floats
    cases: Codes
    """Padded with empty rows, which have no events, exposure or weight."""
    case_events: Floats
    case_exposure: Floats
    case_weights: Floats
    """How many of the site's patients each case stands for."""
    expected_scales: Floats
    """For each interval, the events that the site's own fit expects, over those among its cases."""
    rest_curvature: Floats
    rest_slope: Floats
    """The other patients' log-likelihood is about `slope . b - b . curvature b / 2`."""


@dataclass(frozen=True, repr=False)
class HazardRegression:
    log_baseline: Floats
    """For each interval, the log of its cumulative hazard where all effects are zero."""
    effects: Floats
    """For each value of each predictor."""
    log_mean_hazards: Floats
    """As `log_baseline`, for the mean of the training patients' curves."""


def _factors(logs: Floats) -> Floats:
    return np.asarray(np.exp(np.minimum(logs, LARGEST_LOG_FACTOR)))


def _matching_baseline(events: Floats, weighted_exposure: Floats) -> Floats:
    """The baseline that expects these events, from exposures times the patients' hazard ratios."""
    baseline = np.log((events + LEAST_EVENTS) / (weighted_exposure + LEAST_EXPOSURE))
    return np.asarray(baseline.clip(LOWEST_LOG_BASELINE, LARGEST_LOG_FACTOR))


def expected_events(coefficients: Floats, design: Floats, at_risk: Floats) -> Floats:
    """Return patients by intervals. `coefficients` are the baseline's, and then the effects."""
    baseline, effects = np.split(coefficients, [at_risk.shape[1]])
    return np.asarray(at_risk * _factors(baseline) * _factors(design @ effects)[:, None])


def _gradient(design: Floats, residuals: Floats) -> Floats:
    return np.asarray(np.r_[residuals.sum(axis=0), residuals.sum(axis=1) @ design])


def _information(design: Floats, weights: Floats) -> Floats:
    across, within = weights.T @ design, design.T * weights.sum(axis=1) @ design
    return np.block([[np.diag(weights.sum(axis=0)), across], [across.T, within]])


def penalties(layout: SurvivalLayout) -> tuple[Floats, Floats]:
    """Return each coefficient's ridge, and what is added to the diagonal of a Newton step.

    The baseline is not penalised. Its steps are damped, as an interval may have no patients.
    """
    counts = layout.intervals, sum(layout.predictor_sizes)
    return np.repeat([0.0, RIDGE], counts), np.repeat([1.0, RIDGE], counts)


def _centring(layout: SurvivalLayout, frequencies: Floats) -> Floats:
    """Return the matrix that takes coefficients of centred indicators to those of plain ones."""
    same_column = column_totals(np.eye(len(frequencies)), layout.predictor_sizes)
    means = np.pad(same_column * frequencies, (layout.intervals, 0))
    return np.asarray(np.eye(layout.coefficients) - means)


def _newton(
    layout: SurvivalLayout,
    cases: tuple[Floats, Floats, Floats],
    rest: tuple[Floats, Floats],
    centring: Floats,
    totals: tuple[Floats, Floats],
) -> Floats:
    """Return the coefficients of the plain indicators, given the cases' design, events and
    exposure, the rest's curvature and slope, and all patients' events and exposure by interval.

    A step's matrix weighs a case by the mean of its expected and its actual events. Near the
    optimum that is the information, and far from it no group's log-hazard moves by more than 2.
    """
    (design, events, at_risk), (curvature, slope) = cases, rest
    ridge, diagonal = penalties(layout)
    centred = np.zeros(layout.coefficients)
    centred[: layout.intervals] = np.log((totals[0] + LEAST_EVENTS) / (totals[1] + 1))
    for _ in range(NEWTON_STEPS):
        plain = centring @ centred
        expected = expected_events(plain, design, at_risk)
        gradient = _gradient(design, events - expected) + slope - curvature @ plain
        matrix = _information(design, (events + expected) / 2) + curvature
        centred += np.linalg.solve(
            centring.T @ matrix @ centring + np.diag(diagonal),
            centring.T @ gradient - ridge * centred,
        )
    return np.asarray(centring @ centred)


def _expected_totals(layout: SurvivalLayout, patients: Patients, coefficients: Floats) -> Floats:
    total = np.zeros(layout.intervals)
    for chunk in patients.chunks(layout):
        at_risk = chunk.by_interval(layout)[1]
        total += expected_events(coefficients, layout.design(chunk.codes), at_risk).sum(axis=0)
    return total


def interval_totals(layout: SurvivalLayout, patients: Patients) -> tuple[Floats, Floats]:
    """Return the events and the exposure in each interval."""
    totals = np.zeros((2, layout.intervals))
    for chunk in patients.chunks(layout):
        totals += np.sum(chunk.by_interval(layout), axis=1)
    return totals[0], totals[1]


def fit_alone(layout: SurvivalLayout, patients: Patients) -> Floats:
    """Return one site's own coefficients. They expect as many events as each interval has."""
    smoothed = count_values(patients.codes, layout.sizes)[layout.predictor_values] + 0.5
    centring = _centring(layout, smoothed / column_totals(smoothed, layout.predictor_sizes))
    some = patients[:: 1 + len(patients) * layout.coefficients // _CELLS_AT_ONCE]
    cases = layout.design(some.codes), *some.by_interval(layout)
    no_rest = np.zeros(centring.shape), np.zeros(len(centring))
    coefficients = _newton(layout, cases, no_rest, centring, interval_totals(layout, some))
    coefficients[: layout.intervals] = 0
    coefficients[: layout.intervals] = _matching_baseline(
        interval_totals(layout, patients)[0], _expected_totals(layout, patients, coefficients)
    )
    return coefficients


def scores(layout: SurvivalLayout, effects: Floats, codes: Codes) -> Floats:
    """Return the sum of each row's effects."""
    by_value, total = np.zeros(sum(layout.sizes)), np.zeros(len(codes))
    by_value[layout.predictor_values] = effects
    for column, own in enumerate(np.split(by_value, column_starts(layout.sizes)[1:])):
        total += np.append(own, 0)[codes[:, column]]  # a missing cell's code is -1
    return total


def with_risk_strata(layout: SurvivalLayout, effects: Floats, codes: Codes) -> Codes:
    """Return the rows to fit the mixture to. Their time and outcome cells hold strata of risk.

    That draws each component towards patients of like risk, which `folding` is most exact for.
    """
    codes, own = layout.at_entry(codes), scores(layout, effects, codes)
    if not len(codes):
        return codes
    low, middle, high = np.quantile(own, [_STRATUM_TAIL, 0.5, 1 - _STRATUM_TAIL])
    if high > low:
        count = min(layout.sizes[layout.time_column], 8)
        codes[:, layout.time_column] = ((own - low) / (high - low) * count).clip(0, count - 1)
        codes[:, layout.outcome_column] = own > middle
    return codes


def summarise(
    layout: SurvivalLayout,
    patients: Patients,
    coefficients: Floats,
    cases: int,
    checkpoint: Callable[[], None] = lambda: None,
) -> SiteHazards:
    """Return what a site gives, from its `fit_alone`. `cases` is their public number."""
    last_interval = np.searchsorted(layout.edges, patients.follow_up.exit)
    own = scores(layout, coefficients[layout.intervals :], patients.codes)
    count, is_case = min(cases, len(patients)), np.zeros(len(patients), np.bool_)
    # Even steps through the patients, by how long they were followed and then by their risk.
    steps = (2 * np.arange(count) + 1) * len(patients) // max(1, 2 * count)
    is_case[np.lexsort([own, last_interval])[steps]] = True

    size, chosen = layout.coefficients, patients[is_case]
    curvature, gradient = np.zeros((size, size)), np.zeros(size)
    for chunk in patients[~is_case].chunks(layout):
        checkpoint()
        design, (events, at_risk) = layout.design(chunk.codes), chunk.by_interval(layout)
        expected = expected_events(coefficients, design, at_risk)
        curvature += _information(design, expected)
        gradient += _gradient(design, events - expected)
    among_cases = _expected_totals(layout, chosen, coefficients)
    among_rest = np.diag(curvature)[: layout.intervals]
    rest_for_each_case = among_rest / np.where(among_cases > 0, among_cases, np.inf)
    events, at_risk = (np.pad(x, ((0, cases - count), (0, 0))) for x in chosen.by_interval(layout))
    return SiteHazards(
        len(patients),
        count_values(layout.at_entry(patients.codes), layout.sizes),
        *interval_totals(layout, patients),
        padded(chosen.codes, cases),
        events,
        at_risk,
        np.where(np.arange(cases) < count, len(patients) / max(1, count), 0.0),
        1 + np.minimum(rest_for_each_case, len(patients)),
        curvature,
        curvature @ coefficients + gradient,
    )


def log_mean_hazards(log_baseline: Floats, row_scores: Floats, weights: Floats) -> Floats:
    """Return the log of each interval's cumulative hazard on the weighted mean of rows' curves."""
    curves = np.exp(
        -_factors(np.logaddexp.accumulate(log_baseline)) * _factors(row_scores)[:, None]
    )
    survivors = np.r_[weights.sum(), weights @ curves] + LEAST_SURVIVAL
    return np.asarray(np.log(-np.diff(np.log(survivors)) + LEAST_MEAN_HAZARD))


def pool(
    layout: SurvivalLayout, sites: Sequence[SiteHazards], is_observed: Sequence[bool]
) -> HazardRegression:
    """Fit the regression. This is the cleartext reference of `spn.secure.hazard.regression`.

    A value that fewer than COMMON_FROM patients have gets no effect, and an interval that is not
    observed (see `spn.hazard.support`) gets next to no hazard.
    """
    counts = np.sum([site.patient_counts for site in sites], axis=0)[layout.predictor_values]
    frequencies = pooled_frequencies(counts, layout.predictor_sizes).frequencies
    kept = np.r_[np.ones(layout.intervals), counts >= COMMON_FROM]
    design = layout.design(np.concatenate([site.cases for site in sites]))
    at_risk = np.concatenate([site.case_exposure for site in sites])
    events = np.sum([site.interval_events for site in sites], axis=0)
    coefficients = _newton(
        layout,
        (design, np.concatenate([site.case_events for site in sites]), at_risk),
        (
            np.sum([site.rest_curvature for site in sites], axis=0),
            np.sum([site.rest_slope for site in sites], axis=0),
        ),
        _centring(layout, frequencies) * kept,
        (events, np.sum([site.interval_exposure for site in sites], axis=0)),
    )
    effects = coefficients[layout.intervals :].clip(-LARGEST_EFFECT, LARGEST_EFFECT)

    # The approximations leave the baseline a little off where large sites differ.
    by_case = at_risk * _factors(design @ effects)[:, None]
    by_site = by_case.reshape(len(sites), -1, layout.intervals).sum(axis=1)
    weighted = (by_site * [site.expected_scales for site in sites]).sum(axis=0)
    baseline = np.where(is_observed, _matching_baseline(events, weighted), LOWEST_LOG_BASELINE)
    weights = np.concatenate([site.case_weights for site in sites])
    return HazardRegression(
        baseline, effects, log_mean_hazards(baseline, design @ effects, weights)
    )
