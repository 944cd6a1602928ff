"""The result of a regression, in the columns' own units, from the values that its report opens."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from spn.effects import grids
from spn.effects.design import Design, Integers
from spn.effects.joint_tests import joint_tests
from spn.effects.progress import Coefficient, Counts, Flags, Opened, Progress
from spn.effects.proportionality import trend_tests
from spn.encoding import Floats

Status = Literal["estimated", "reference", "rare", "collinear", "flat", "diverging", "withheld"]
"""`diverging` coefficients kept the fit from converging. `withheld` ones are the others of a fit
that gives no estimates."""
Failure = Literal["", "too few", "flat outcome", "not converged"]


@dataclass(frozen=True)
class Estimate:
    term: int
    level: int
    within: int | None
    status: Status
    value: float | None = None
    """On the scale of the link: the logarithm of a ratio, or a difference."""
    standard_error: float | None = None


@dataclass(frozen=True)
class WaldTest:
    term: int
    of_interaction: bool
    statistic: float
    degrees_of_freedom: int


@dataclass(frozen=True)
class ScoreTest:
    """Of proportional hazards."""

    term: int | None
    """None for all terms together."""
    statistic: float
    degrees_of_freedom: int


@dataclass(frozen=True)
class Fit:
    """All that is published. It has no intercept."""

    counts: Counts
    estimates: tuple[Estimate, ...]
    tests: tuple[WaldTest, ...]
    failure: Failure
    centre: float | None
    """Of an interaction's linear column: the value at which the other column's effect holds."""
    proportionality: tuple[ScoreTest, ...] = ()
    periods: tuple[int, ...] = ()
    """For hazard ratios: each interval's period, or -1 if it is in none."""


def published(progress: Progress, unsettled: Integers) -> Flags:
    """By coefficient. If any has not converged, none is published."""
    return progress.reported & (not unsettled[progress.fitted].any())


def rounded_errors(error_levels: Integers) -> Floats:
    return 2.0 ** (error_levels / grids.ERROR_LEVELS_PER_DOUBLING)


def nearest_powers_of_two(errors: Floats) -> Floats:
    """The units in which the report works on each coefficient's variance."""
    return np.asarray(2.0 ** np.rint(np.log2(errors)))


def estimate_grids(design: Design, errors: Floats) -> Floats:
    return errors * (grids.EXACT_ESTIMATE_STEP if design.exact else grids.ESTIMATE_STEP)


def _failure(progress: Progress, unsettled: Integers) -> Failure:
    if progress.stopped:
        is_flat = progress.design.outcome in progress.flat and progress.counts.used
        return "flat outcome" if is_flat else "too few"
    return "not converged" if unsettled[progress.fitted].any() else ""


def _status(
    progress: Progress, coefficient: Coefficient, place: int, unsettled: Integers
) -> Status:
    if progress.is_rare(coefficient):
        return "rare"
    if progress.stopped:
        return "withheld"
    if progress.is_flat(coefficient):
        return "flat"
    if progress.dependent[place] or progress.determined[place]:
        return "collinear"
    if unsettled[place]:
        return "diverging"
    return "withheld" if unsettled[progress.fitted].any() else "estimated"


def _references(progress: Progress) -> list[Estimate]:
    design, found = progress.design, []
    for number, term in enumerate(design.terms):
        groups: list[int | None] = [None]
        if design.interaction and design.interaction[0] == number:
            groups = list(range(design.terms[design.interaction[1]].levels))
        for within in [] if term.linear else groups:
            base = Coefficient(number, progress.reference(number), within)
            found.append(Estimate(*base, "rare" if progress.is_rare(base) else "reference"))
    return found


def _statistic(design: Design, level: int) -> float:
    return abs(level) * grids.EXACT_TEST_STEP if design.exact else (level * grids.TEST_STEP) ** 2


def _score_tests(progress: Progress, opened: Opened, shown: Flags) -> Iterator[ScoreTest]:
    if progress.design.follow_up:
        for test, level in zip(trend_tests(progress, shown), opened["trends"], strict=True):
            is_repeat = test.term is None and len(progress.design.terms) == 1
            if (freedom := int(test.tested.sum())) and not is_repeat:
                yield ScoreTest(test.term, _statistic(progress.design, int(level)), freedom)


def _tests(progress: Progress, opened: Opened, shown: Flags, z: Floats) -> list[WaldTest]:
    tests = []
    for test, level in zip(joint_tests(progress, shown), opened["tests"], strict=True):
        if not test.has_own_statistic:
            statistic = float((test.contrasts @ z).sum()) ** 2
        else:
            statistic = _statistic(progress.design, int(level))
        if freedom := test.degrees_of_freedom:
            tests.append(WaldTest(test.term, test.of_interaction, statistic, freedom))
    return tests


def fit_of(progress: Progress, opened: Opened) -> Fit:
    """`progress` is that before the report, and `opened` what the report opened."""
    design, unsettled = progress.design, opened["unsettled"]
    shown, errors = published(progress, unsettled), rounded_errors(opened["error_levels"])
    values = opened["estimates"] * estimate_grids(design, errors)
    if design.exact:
        variances = np.where(shown, opened["variances"] * grids.EXACT_VARIANCE_STEP, 1)
        errors = np.sqrt(variances) * nearest_powers_of_two(errors)
    estimates = _references(progress)
    for place, coefficient in enumerate(progress.coefficients, 1):
        unit, numbers = progress.outcome_scale.unit, list[float]()
        if progress.is_slope(coefficient):
            unit /= progress.scales[design.terms[coefficient.term].position].unit
        if shown[place]:
            numbers = [float(values[place] * unit), float(errors[place] * unit)]
        status = _status(progress, coefficient, place, unsettled)
        estimates.append(Estimate(*coefficient, status, *numbers))
    estimates.sort(key=lambda each: (each.term, each.within or 0, each.level))
    centre = None
    if design.interaction and (varying := design.terms[design.interaction[0]]).linear:
        centre = progress.scales[varying.position].centre
    tests = _tests(progress, opened, shown, values / errors)
    return Fit(
        progress.counts,
        tuple(estimates),
        tuple(tests),
        _failure(progress, unsettled),
        centre,
        tuple(_score_tests(progress, opened, shown)),
        progress.periods.of_interval,
    )
