"""The integers that a validation opens, and what they stand for.

An estimate is opened as a multiple of a step, and its standard error as a power of a ratio. The
step follows from the opened standard error, so a small group's figures are coarser.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from spn.disclosure.rounding import ROUNDED_TO, WITHHELD_UP_TO
from spn.validation.design import RISK_GROUPS, THRESHOLDS, Design

Integers = NDArray[np.int64]
FIGURES = ("auc", "brier", "calibration_slope", "calibration_intercept")
LEAST_ERROR = 2.0**-20
"""A smaller standard error is opened as this, and read as zero."""
LEAST_INFORMATION = 0.25
"""A slope or intercept with less, and so with a standard error above 2, is not given."""


@dataclass(frozen=True)
class Precision:
    """How finely results are opened."""

    steps: tuple[float, ...]
    """An estimate takes the largest that is at most half its standard error, or else the first."""
    error_ratio: float
    risk_step: float
    """Of a mean predicted risk."""
    fewest_of_each: int
    """Figures need this many rows with the event, and as many without."""
    fewest_rows: int
    """Figures need this many rows, and so does the mean risk of a group."""

    def error(self, level: int) -> float:
        return float(LEAST_ERROR * self.error_ratio**level)

    @property
    def step_levels(self) -> list[int]:
        """For each step but the first: the lowest level of a standard error that takes it."""
        return [math.ceil(math.log(2 * s / LEAST_ERROR, self.error_ratio)) for s in self.steps[1:]]

    def level(self, variance: float) -> int:
        error = math.sqrt(variance + LEAST_ERROR**2)
        return round(math.log(error / LEAST_ERROR, self.error_ratio))

    def step(self, level: int) -> float:
        return self.steps[sum(level >= lowest for lowest in self.step_levels)]

    def estimate(self, steps: int, level: int) -> "Estimate":
        step, error = self.step(level), self.error(level)
        return Estimate(round(steps * step, 6), error if error > 2 * LEAST_ERROR else 0.0, step)


ROUNDED = Precision(
    steps=(0.0001, 0.0002, 0.0005, 0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5),
    error_ratio=1.1,
    risk_step=0.001,
    fewest_of_each=WITHHELD_UP_TO + 1,
    fewest_rows=30 - ROUNDED_TO // 2,  # the fewest that round to 30
)
EXACT = Precision((0.0001,), error_ratio=1.002, risk_step=0.0001, fewest_of_each=2, fewest_rows=1)


def precision_of(design: Design) -> Precision:
    return EXACT if design.exact else ROUNDED


@dataclass(frozen=True)
class Estimate:
    value: float
    standard_error: float
    step: float
    """`value` is the nearest multiple of this."""


@dataclass(frozen=True)
class Split:
    """Rows with the event and without it. Unless counts are exact, 0 is one that is withheld."""

    events: int
    non_events: int


@dataclass(frozen=True)
class Counts:
    rows: int
    total: Split
    mean_risk: float | None
    risk_groups: tuple[tuple[float | None, Split], ...]
    """From the lowest risks up: each group's mean predicted risk, and its rows."""
    at_or_above: tuple[Split, ...]
    """For each of THRESHOLDS. Like `risk_groups`, it is empty if there are too few rows."""


@dataclass(frozen=True)
class Population:
    enough_rows: bool
    estimates: dict[str, Estimate | None]
    """By the names in FIGURES."""
    counts: Counts | None


@dataclass(frozen=True)
class Findings:
    without_outcome: int
    populations: tuple[Population, ...]


def shapes(design: Design) -> dict[str, tuple[int, ...]]:
    """The arrays that are opened, in order. The last axis of most runs over populations."""
    every, counted, figures = design.populations, design.counted_populations, len(FIGURES)
    return {
        "without_outcome": (1,),
        "enough_rows": (every,),
        "has_estimate": (figures, every),
        "estimate_steps": (figures, every),
        "error_levels": (figures, every),
        "rows": (counted,),
        # Each of these has all rows first. A pair has the non-events first.
        "risk_group_pairs": (1 + RISK_GROUPS, 2, counted),
        "has_mean_risk": (1 + RISK_GROUPS, counted),
        "mean_risk_steps": (1 + RISK_GROUPS, counted),
        "threshold_pairs": (len(THRESHOLDS), 2, counted),
    }


def named_arrays(design: Design, opened: Sequence[int]) -> dict[str, Integers]:
    return unpacked(shapes(design), opened)


def unpacked(layout: dict[str, tuple[int, ...]], opened: Sequence[int]) -> dict[str, Integers]:
    """Raises ValueError if `opened` is not of this layout's length."""
    sizes = [math.prod(shape) for shape in layout.values()]
    if len(opened) != sum(sizes):
        raise ValueError("the result of the validation has the wrong length")
    parts = np.split(np.array(opened, np.int64), np.cumsum(sizes)[:-1])
    return {name: part.reshape(layout[name]) for name, part in zip(layout, parts, strict=True)}


def read(design: Design, opened: Sequence[int]) -> Findings:
    arrays, precision = named_arrays(design, opened), precision_of(design)
    populations = (
        Population(
            bool(arrays["enough_rows"][place]),
            estimates_at(arrays, place, precision),
            _counts(arrays, place, precision) if place < design.counted_populations else None,
        )
        for place in range(design.populations)
    )
    return Findings(int(arrays["without_outcome"][0]), tuple(populations))


def estimates_at(
    arrays: dict[str, Integers], place: int, precision: Precision
) -> dict[str, Estimate | None]:
    estimates: dict[str, Estimate | None] = dict.fromkeys(FIGURES)
    for figure, name in enumerate(FIGURES):
        if arrays["has_estimate"][figure, place]:
            opened = (int(arrays[key][figure, place]) for key in ("estimate_steps", "error_levels"))
            estimates[name] = precision.estimate(*opened)
    return estimates


def _counts(arrays: dict[str, Integers], place: int, precision: Precision) -> Counts:
    def splits(name: str) -> list[Split]:
        return [Split(events, others) for others, events in arrays[name][..., place].tolist()]

    known, steps = arrays["has_mean_risk"][:, place], arrays["mean_risk_steps"][:, place].tolist()
    mean_risk, *group_risks = (
        round(count * precision.risk_step, 6) if is_known else None
        for is_known, count in zip(known, steps, strict=True)
    )
    total, *groups = splits("risk_group_pairs")
    filled = tuple(
        (risk, group)
        for risk, group in zip(group_risks, groups, strict=True)
        if risk is not None or group.events or group.non_events
    )
    curve = tuple(splits("threshold_pairs")) if arrays["enough_rows"][place] else ()
    return Counts(int(arrays["rows"][place]), total, mean_risk, filled, curve)
