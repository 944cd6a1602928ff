"""The pooled AUC, Brier score and calibration of held-out rows, rounded as they are released.

Every held-out row with a known outcome counts once. An outcome of two values is scored on its
second. With more, each value is scored against the rest, and has its own calibration groups. Those
are the deciles of its risks, merged until each is large enough.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from spn.encoding import Floats
from spn.model.circuit import Indices

AUC_STEP, BRIER_STEP, RISK_STEP, COUNT_STEP = 0.01, 0.005, 0.01, 5
FEWEST_CASES = 10
"""An AUC needs this many rows with the value, and as many without."""
FEWEST_ROWS = 30
"""A Brier score needs this many rows, and so does each group of the calibration table."""

_TENTHS = np.arange(10) / 10
THRESHOLDS = np.sort([*_TENTHS, *1 / (1 + np.exp(-np.arange(-9, 9, 0.125) - 0.0625))])
"""The ROC curve is taken at these risks."""
TENTHS = np.searchsorted(THRESHOLDS, _TENTHS)
"""The position in THRESHOLDS at which each tenth of the risk scale starts. Release 0.2 groups
by these."""
DECILES = 10
TIE_BREAKS = (np.arange(DECILES) > DECILES / 2).astype(int)[:, None]
"""A decile midway between two thresholds starts at the one nearer the median. The two values of an
outcome then have the same groups."""


@dataclass(frozen=True)
class Group:
    """A line of the calibration table: the mean predicted risk, and the observed counts."""

    predicted: float
    events: int
    rows: int
    value: int | None = None
    """For an outcome of three or more values: the code of the one whose risks these are."""


@dataclass(frozen=True)
class Validation:
    """The released scores. A figure is None if it would rest on too few rows."""

    rows: int | None
    auc: float | None
    brier: float | None
    calibration: tuple[Group, ...]


def scored_classes(classes: int) -> Indices:
    """Return the outcome's values that are scored: the second of two, or else all of them."""
    first = 1 if classes == 2 else 0
    return np.arange(first, classes)


def rounded(value: float, step: float) -> float:
    return round(round(value / step) * step, 6)


def area_under(cases: NDArray[np.number], others: NDArray[np.number]) -> float:
    """Return the AUC, given how many cases and other rows lie between each threshold and
    the next.
    """
    above = cases.sum() - np.cumsum(cases) + cases / 2
    return float(above @ others / (cases.sum() * others.sum()))


def merged(rows: NDArray[np.number], fewest: float) -> list[slice]:
    """Merge neighbouring bins, from the lowest up, into groups of at least `fewest` rows.

    `rows` has the count of each bin. Returns each group as a slice of the bins.
    """
    groups, start = [], 0
    for end in range(1, len(rows) + 1):
        if rows[start:end].sum() >= fewest and (end == len(rows) or rows[end:].sum() >= fewest):
            groups.append(slice(start, end))
            start = end
    return groups


def in_order(groups: Iterable[Group]) -> tuple[Group, ...]:
    """Return the groups from the lowest risks up, as they are released."""
    return tuple(sorted(groups, key=lambda group: group.predicted))


def _groups(
    risks: Floats, steps: Indices, is_case: NDArray[np.bool_], value: int | None
) -> Iterator[Group]:
    """Yield one value's groups. Each decile starts at the threshold that is nearest to it."""
    above = (steps >= np.arange(len(THRESHOLDS))[:, None]).sum(axis=1)
    wanted = 2 * len(steps) * np.arange(DECILES, 0, -1)[:, None] + TIE_BREAKS
    starts = (DECILES * (above[:-1] + above[1:]) >= wanted).sum(axis=1)
    deciles = np.searchsorted(starts, steps, side="right") - 1
    rows, events, sums = (np.bincount(deciles, each, DECILES) for each in (None, is_case, risks))
    for group in merged(rows, FEWEST_ROWS):
        yield Group(
            rounded(sums[group].sum() / rows[group].sum(), RISK_STEP),
            int(rounded(events[group].sum(), COUNT_STEP)),
            int(rounded(rows[group].sum(), COUNT_STEP)),
            value,
        )


def validate(risks: Floats, labels: NDArray[np.integer]) -> Validation:
    """Score `risks` (rows by classes) against `labels`.

    This is the cleartext reference of `spn.secure.learning.validation`.
    """
    classes = scored_classes(risks.shape[1])
    risks, occurred = risks[:, classes], labels[:, None] == classes
    steps = np.searchsorted(THRESHOLDS, risks, side="right") - 1
    areas = []
    for class_steps, is_case in zip(steps.T, occurred.T, strict=True):
        if FEWEST_CASES <= is_case.sum() <= len(is_case) - FEWEST_CASES:
            cases = np.bincount(class_steps, is_case, len(THRESHOLDS))
            others = np.bincount(class_steps, ~is_case, len(THRESHOLDS))
            areas.append(area_under(cases, others))
    if len(labels) < FEWEST_ROWS:
        return Validation(None, None, None, ())
    groups = list[Group]()
    for place, code in enumerate(classes.tolist()):
        value = code if len(classes) > 1 else None
        groups += _groups(risks[:, place], steps[:, place], occurred[:, place], value)
    return Validation(
        int(rounded(len(labels), COUNT_STEP)),
        rounded(float(np.mean(areas)), AUC_STEP) if areas else None,
        rounded(((risks - occurred) ** 2).sum() / len(labels), BRIER_STEP),
        in_order(groups),
    )
