"""What sites measure for a survival model. As in `statistics`, no row's vector is longer than 1.

A row is a patient, however many intervals it spans. `sizes` are those of the predictors, and the
rows are those of `with_follow_up`.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from spn.dp.statistics import Statistic
from spn.encoding import MISSING, Codes, Floats, one_hot
from spn.hazard.layout import SurvivalLayout
from spn.hazard.regression import Patients, expected_events

_STEPS = 2**14
"""Times are rounded to this many steps of their interval."""
_EVENT_LENGTH, _EXPOSURE_LENGTH = 0.8, 0.6
_FADE_FROM, _FADE_TO = 0.75, 1.25


def predictor_codes(layout: SurvivalLayout, codes: Codes) -> Codes:
    return np.delete(codes, layout.follow_up_columns, axis=1)


def with_follow_up(layout: SurvivalLayout, patients: Patients) -> Codes:
    """Return the predictors' codes, the interval of the event if there is one, and the interval and
    the step within it of the entry and of the exit. Each row depends on that patient alone."""
    in_interval = [np.zeros(0, np.intp)]
    for chunk in patients.chunks(layout):
        events = chunk.by_interval(layout)[0]
        in_interval.append(np.where(events.any(axis=1), events.argmax(axis=1), MISSING))
    columns = [np.concatenate(in_interval)]
    for times in (patients.follow_up.entry, patients.follow_up.exit):
        places = np.interp(times, layout.edges, np.arange(len(layout.edges)))
        columns += np.divmod(np.rint(places * _STEPS).astype(np.intp), _STEPS)
    return np.column_stack([predictor_codes(layout, patients.codes), *columns]).astype(np.int16)


def _by_interval(rows: Codes, intervals: int) -> tuple[NDArray[np.bool_], Floats]:
    """At most one event for each row, and exposures from 0 to 1, whatever the rows hold."""
    event, *times = rows[:, -5:].T[..., None]
    starts = np.arange(intervals)
    entered, left = (
        np.clip(whole - starts + steps / _STEPS, 0, 1) for whole, steps in (times[:2], times[2:])
    )
    return event == starts, np.maximum(left - entered, 0)


@dataclass(frozen=True, repr=False)
class LifeTable(Statistic):
    """The events and the exposure in each interval."""

    intervals: int

    @property
    def size(self) -> int:
        return 2 * self.intervals

    @property
    def scales(self) -> Floats:
        """A column: what a unit of the events, and of the exposure, counts for."""
        return np.array([[_EVENT_LENGTH], [_EXPOSURE_LENGTH / np.sqrt(self.intervals)]])

    def _sum(self, codes: Codes) -> Floats:
        totals = [each.sum(axis=0) for each in _by_interval(codes, self.intervals)]
        return np.asarray(self.scales * totals).ravel()


def fading(cumulative_hazard: Floats) -> Floats:
    """The weight of what happens to a patient after so much cumulative hazard. Its area is 1."""
    return np.asarray(np.clip((_FADE_TO - cumulative_hazard) / (_FADE_TO - _FADE_FROM), 0, 1))


@dataclass(frozen=True, repr=False)
class HazardGradient(Statistic):
    """A unit direction for each patient, times the event less the hazard that was run.

    Both are weighted by `fading`, so their difference lies between -1 and 1. That weight depends
    only on the patient's past, so unlike clipping it biases nothing.
    """

    log_baseline: Floats
    effects: Floats
    basis: Floats
    """A constant and the predictors' values, by the directions that are measured."""

    @property
    def size(self) -> int:
        return int(self.basis.shape[1])

    def directions(self, design: Floats) -> Floats:
        directions = self.basis[0] + design @ self.basis[1:]
        lengths = np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), 1e-9)
        return np.asarray(directions / lengths)

    def _sum(self, codes: Codes) -> Floats:
        design = one_hot(codes, self._sizes, np.float64)
        events, exposure = _by_interval(codes, len(self.log_baseline))
        run = expected_events(np.r_[self.log_baseline, self.effects], design, exposure).sum(axis=1)
        weight = fading(run)
        area = np.minimum(run, _FADE_FROM) + (1 - weight**2) * (_FADE_TO - _FADE_FROM) / 2
        return np.asarray((events.any(axis=1) * weight - area) @ self.directions(design))
