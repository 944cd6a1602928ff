"""Checks of what the first holder announces: each statistic to measure, and the final model.

It is not trusted. A site checks a statistic before it reads a row for it, as extreme numbers
could make one row count for many. None of these checks looks at a row.
"""

from typing import Any

import numpy as np

from spn.dp.hazard_statistics import HazardGradient, LifeTable
from spn.dp.schedule import measurements
from spn.dp.scoring import BINS, Scores, evaluated
from spn.dp.statistics import (
    LARGEST_COEFFICIENT,
    LARGEST_DIRECTION,
    Counts,
    Gradient,
    Pairs,
    Statistic,
    on_grid,
)
from spn.dp.training import NOTES, Result, is_too_wide_for_pairs
from spn.encoding import MISSING, column_totals, value_columns
from spn.hazard.layout import block_log_densities, entry_mixture
from spn.learning.plan import Plan
from spn.learning.validation import scored_classes
from spn.limits import (
    LOWEST_LOG_LEAF,
    LOWEST_LOG_PARAMETER,
    LOWEST_LOG_ROOT_WEIGHT,
    NORMALISED_BITS,
)
from spn.model.circuit import Parameters
from spn.model.sampling import draw

_LARGEST_FEATURE = 128
_CLIP_RANGE = 1e-15, 1e9
_COMPARED_ROWS = 2000
MOST_FREQUENCY_GAP, MOST_RISK_GAP = 0.05, 0.1
"""The most that two holders' fits may differ in any value's frequency, and in mean risk."""


class AnnouncementError(ValueError):
    """What the first holder announced is not what the protocol allows."""


def _require_numbers(name: str, x: Any, shape: tuple[int, ...], low: float, high: float) -> None:
    if np.shape(x) != shape:
        raise AnnouncementError(f"`{name}` has the wrong shape")
    if not np.all((x >= low) & (x <= high)):  # NaN fails both comparisons
        raise AnnouncementError(f"`{name}` is out of range")


def _require_on_grid(name: str, x: Any, shape: tuple[int, ...], largest: int) -> None:
    _require_numbers(name, x, shape, -largest, largest)
    if not np.array_equal(x, on_grid(x, largest)):
        raise AnnouncementError(f"`{name}` is not rounded")


def _check_pairs(pairs: Pairs, plan: Plan) -> None:
    if is_too_wide_for_pairs(plan.sizes) or sum(size > 1 for size in plan.sizes) < 2:
        raise AnnouncementError("this table's pairs of columns are not measured")
    feature_columns = value_columns([size - 1 for size in plan.sizes])
    own_column = value_columns(plan.sizes)[:, None] == feature_columns
    largest = _LARGEST_FEATURE
    _require_numbers("features", pairs.features, own_column.shape, -largest, largest)
    if pairs.features[~own_column].any():
        raise AnnouncementError("a feature depends on more than one column")
    _require_numbers("clip", pairs.clip, (), *_CLIP_RANGE)


def _check_gradient(gradient: Gradient, plan: Plan) -> None:
    outcome = plan.outcome
    assert outcome is not None
    directions = outcome.features - len(outcome.predictor_sizes)
    shape = outcome.features, outcome.classes - 1
    _require_on_grid("coefficients", gradient.coefficients, shape, LARGEST_COEFFICIENT)
    _require_on_grid("basis", gradient.basis, (outcome.features, directions), LARGEST_DIRECTION)


def _check_hazard_gradient(gradient: HazardGradient, plan: Plan) -> None:
    layout = plan.survival
    assert layout is not None
    values, largest = sum(layout.predictor_sizes), LARGEST_COEFFICIENT
    _require_on_grid("log_baseline", gradient.log_baseline, (layout.intervals,), largest)
    _require_on_grid("effects", gradient.effects, (values,), largest)
    shape = 1 + values, values - len(layout.predictor_sizes)
    _require_on_grid("basis", gradient.basis, shape, LARGEST_DIRECTION)


def _check_parameters(model: Parameters, plan: Plan) -> None:
    leaves, weights = plan.circuit.value_scopes.shape, (plan.circuit.edges,)
    _require_numbers("log_leaves", model.log_leaves, leaves, LOWEST_LOG_LEAF, 1)
    _require_numbers("log_weights", model.log_weights, weights, LOWEST_LOG_ROOT_WEIGHT, 1)
    sums = np.r_[
        column_totals(np.exp(model.log_leaves), plan.sizes).ravel(), np.exp(model.log_weights).sum()
    ]
    if np.abs(sums - 1).max() > 2.0**-NORMALISED_BITS:
        raise AnnouncementError("the model's probabilities do not add up to 1")


def _check_scores(scores: Scores, plan: Plan) -> None:
    classes = plan.outcome.classes if plan.outcome else 0
    scored, lowest = len(scored_classes(classes)), LOWEST_LOG_PARAMETER * (len(plan.sizes) + 1)
    _check_parameters(Parameters(scores.log_leaves, scores.log_weights), plan)
    _require_numbers("centre", scores.centre, (), lowest, 1)
    _require_numbers("span", scores.span, (), 1, -4 * lowest)
    _require_numbers("edges", scores.edges, (scored, BINS - 1), 0, 1.001)
    _require_numbers("typical", scores.typical, (scored, BINS), 0, 1.001)


def check_statistic(statistic: Statistic, plan: Plan, number: int) -> None:
    """Raises AnnouncementError unless this may be the job's measurement with that number."""
    if measurements(plan.options)[number].held_out:
        allowed: tuple[type, ...] = (Scores,)
    elif measurements(plan.options)[number].follow_up:
        allowed = (LifeTable,) if number == 2 else (HazardGradient,)
    else:
        allowed = {0: (Counts,), 1: (Counts, Pairs)}.get(number, (Gradient,))
    if type(statistic) not in allowed:
        raise AnnouncementError("it is not the kind of statistic that is due")
    if isinstance(statistic, Pairs):
        _check_pairs(statistic, plan.of_predictors)
    elif isinstance(statistic, Gradient):
        _check_gradient(statistic, plan)
    elif isinstance(statistic, Scores):
        _check_scores(statistic, plan.of_predictors)
    elif isinstance(statistic, HazardGradient):
        _check_hazard_gradient(statistic, plan)


def check_result(result: Result, plan: Plan) -> None:
    """Raises AnnouncementError unless this is a model of the job's shape, with a known note."""
    _check_parameters(result.parameters, plan)
    if result.note not in NOTES:
        raise AnnouncementError("its note is unknown")


def gaps_between(one: Parameters, other: Parameters, plan: Plan) -> tuple[float, float]:
    """The largest gap in a value's frequency, and the mean gap in the risks of synthetic rows."""
    frequencies = [np.exp(m.log_weights) @ np.exp(m.log_leaves) for m in (one, other)]
    frequency_gap = float(np.abs(frequencies[0] - frequencies[1]).max())
    if layout := plan.survival:
        rng = np.random.default_rng(0)
        rows = draw(entry_mixture(layout, other), plan.sizes, _COMPARED_ROWS, rng)
        curves = [
            layout.survival(block_log_densities(layout, model, rows), layout.edges)
            for model in (one, other)
        ]
        return frequency_gap, float(np.abs(curves[0] - curves[1]).max(axis=1).mean())
    if plan.outcome is None:
        return frequency_gap, 0.0
    rows = draw(other, plan.sizes, _COMPARED_ROWS, np.random.default_rng(0))
    column = plan.outcome.column
    rows[:, column] = MISSING
    risks = [evaluated(model, np.array(plan.sizes), column, rows)[1] for model in (one, other)]
    return frequency_gap, float(np.abs(risks[0] - risks[1]).max(axis=1).mean())


def check_against_own_fit(announced: Parameters, own: Parameters, plan: Plan) -> None:
    """Raises AnnouncementError unless the announced model is close to the second holder's own.

    The fit draws random numbers, and floating point differs between machines, so two fits of the
    same sums agree only roughly.
    """
    frequency_gap, risk_gap = gaps_between(announced, own, plan)
    if frequency_gap > MOST_FREQUENCY_GAP or risk_gap > MOST_RISK_GAP:
        raise AnnouncementError("the model is not the one that follows from the opened sums")
