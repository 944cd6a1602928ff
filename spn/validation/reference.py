"""A validation in plain floats: the reference for the one on shares. It gives no privacy.

All figures come from a histogram of the rows' log-odds, kept apart for rows with the event and
without it.

- The AUC counts a tie as half. Its variance is that of DeLong, DeLong and Clarke-Pearson (1988).
- The Brier score is a mean of squared errors, and has the variance of a mean.
- The calibration slope is the coefficient of the log-odds in a logistic regression of the event.
  The intercept is that of a second regression, whose slope is held at 1. Both have Wald errors.
"""

from collections.abc import Sequence

import numpy as np

from spn.disclosure.rounding import ROUNDED_TO, WITHHELD_UP_TO
from spn.encoding import Codes, Floats
from spn.model.circuit import Circuit, Parameters
from spn.model.evaluation import log_density
from spn.validation.design import (
    BIN_LOGITS,
    BIN_RISKS,
    BINS,
    BINS_PER_LOGIT,
    RISK_GROUPS,
    ROWS_PER_RISK_GROUP,
    THRESHOLD_BINS,
    Design,
    SiteRows,
)
from spn.validation.opened import (
    LEAST_ERROR,
    LEAST_INFORMATION,
    Integers,
    precision_of,
    shapes,
)

NEWTON_STEPS = 15
LARGEST_NEWTON_STEP = 1
CONVERGED_WITHIN = 0.02
"""A fit has converged if its next step would be under this many standard errors."""
Figure = tuple[float, float] | None
"""An estimate and its variance."""


def log_odds(design: Design, circuit: Circuit, parameters: Parameters, codes: Codes) -> Floats:
    """Of the event, given each row's other cells."""
    joint = []
    for value in range(design.classes):
        filled = codes.copy()
        filled[:, design.target] = value
        joint.append(log_density(circuit, parameters, filled))
    with_event = joint.pop(design.event)
    return np.asarray(with_event - np.logaddexp.reduce(joint))


def cells_of(design: Design, rows: SiteRows) -> Integers:
    has_event = rows.codes[:, design.target] == design.event
    return np.asarray(2 * rows.subgroups.astype(np.int64) + has_event)


def bins_of(logits: Floats) -> Integers:
    bins: Integers = np.rint(logits * BINS_PER_LOGIT).astype(np.int64) + BINS // 2
    return bins.clip(0, BINS - 1)


def histogram(design: Design, logits: Floats, cells: Integers) -> Integers:
    """Bins, by non-events and events, by populations."""
    counts = np.bincount(bins_of(logits) * design.cells + cells, minlength=BINS * design.cells)
    by_subgroup = counts.reshape(BINS, -1, 2).transpose(0, 2, 1)
    overall = by_subgroup.sum(axis=2, keepdims=True)
    return np.concatenate([overall, by_subgroup], axis=2)[..., : design.populations]


def _auc(counts: Integers) -> Figure:
    totals = counts.sum(axis=0)
    below = (np.cumsum(counts, axis=0) - counts / 2) / totals
    placements = np.stack([1 - below[:, 1], below[:, 0]], axis=1)
    area = counts[:, 1] @ placements[:, 1] / totals[1]
    spreads = (counts * (placements - area) ** 2).sum(axis=0) / totals
    return area, (spreads / (totals - 1)).sum()


def squared_errors() -> Floats:
    """Bins by non-events and events."""
    return np.asarray(np.stack([BIN_RISKS, 1 - BIN_RISKS], axis=1) ** 2)


def _brier(counts: Integers) -> Figure:
    errors, rows = squared_errors(), counts.sum()
    score = (counts * errors).sum() / rows
    return score, (counts * (errors - score) ** 2).sum() / rows / (rows - 1)


def calibration_fit(
    counts: Floats | Integers,
    logits: Floats = BIN_LOGITS,
    squares: Floats | None = None,
    *,
    free_slope: bool,
) -> Figure:
    """The slope if it is free, and else the intercept. Newton's method, with bounded steps.

    If `counts` are sums of weights, `squares` has the sums of their squares, and the variance is
    the sandwich estimate.
    """
    rows, intercept, slope = counts.sum(axis=1), 0.0, 0.0 if free_slope else 1.0
    for _ in range(NEWTON_STEPS):
        risks = (1 + np.tanh((intercept + slope * logits) / 2)) / 2
        weights, residuals = rows * risks * (1 - risks), counts[:, 1] - rows * risks
        centre = weights @ logits / max(weights.sum(), LEAST_ERROR)
        scores = np.array([residuals.sum(), residuals @ (logits - centre) if free_slope else 0])
        information = np.array([weights.sum(), weights @ (logits - centre) ** 2])
        floored = np.maximum(information, LEAST_INFORMATION)
        steps = np.clip(scores / floored, -LARGEST_NEWTON_STEP, LARGEST_NEWTON_STEP)
        intercept, slope = intercept + steps[0] - centre * steps[1], slope + steps[1]
    estimate, own = (slope, information[1]) if free_slope else (intercept, information[0])
    if own < LEAST_INFORMATION or np.any(np.abs(scores) >= CONVERGED_WITHIN * np.sqrt(floored)):
        return None
    if squares is None:
        return estimate, 1 / own
    errors = np.stack([risks, 1 - risks], axis=1)
    if free_slope:
        errors *= (logits - centre)[:, None]
    return estimate, (squares * errors**2).sum() / own**2


def risk_groups(rows: Integers) -> Integers:
    """Each bin's group. The groups have equal numbers of rows, as nearly as ties allow."""
    groups = np.clip((rows.sum() + ROUNDED_TO // 2) // ROWS_PER_RISK_GROUP, 1, RISK_GROUPS)
    twice_the_rank = 2 * np.cumsum(rows) - rows
    return np.asarray(np.minimum(groups * twice_the_rank // max(1, 2 * rows.sum()), groups - 1))


def disclosed(design: Design, counts: Integers) -> Integers:
    if design.exact:
        return counts
    return np.where(counts > WITHHELD_UP_TO, np.rint(counts / ROUNDED_TO) * ROUNDED_TO, 0)


def validate(design: Design, counts: Integers, without_outcome: int) -> Sequence[int]:
    """What is opened, for `spn.validation.opened.read`. `counts` is a `histogram`."""
    precision = precision_of(design)
    opened = {name: np.zeros(shape, np.int64) for name, shape in shapes(design).items()}
    opened["without_outcome"][:] = disclosed(design, np.array(without_outcome))
    for place in range(design.populations):
        own, is_counted = counts[..., place], place < design.counted_populations
        totals = own.sum(axis=0)
        if is_counted:
            opened["rows"][place] = disclosed(design, totals.sum())
            opened["risk_group_pairs"][0, :, place] = disclosed(design, totals)
        if totals.min() < precision.fewest_of_each or totals.sum() < precision.fewest_rows:
            continue
        opened["enough_rows"][place] = 1
        fits = (calibration_fit(own, free_slope=free) for free in (True, False))
        for figure, found in enumerate([_auc(own), _brier(own), *fits]):
            if found is not None:
                level = precision.level(found[1])
                opened["has_estimate"][figure, place] = 1
                opened["error_levels"][figure, place] = level
                opened["estimate_steps"][figure, place] = round(found[0] / precision.step(level))
        if not is_counted:
            continue
        groups = risk_groups(own.sum(axis=1))
        for group, bins in enumerate([groups >= 0, *(groups == n for n in range(RISK_GROUPS))]):
            rows = own[bins].sum(axis=1)
            opened["risk_group_pairs"][group, :, place] = disclosed(design, own[bins].sum(axis=0))
            if rows.sum() >= precision.fewest_rows:
                mean = rows @ BIN_RISKS[bins] / rows.sum()
                opened["has_mean_risk"][group, place] = 1
                opened["mean_risk_steps"][group, place] = round(mean / precision.risk_step)
        at_or_above = np.cumsum(own[::-1], axis=0)[::-1][THRESHOLD_BINS]
        opened["threshold_pairs"][..., place] = disclosed(design, at_or_above)
    return [int(value) for array in opened.values() for value in array.ravel()]
