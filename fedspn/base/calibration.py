"""Whether risks are as high as the rates that are then observed: groups, slope and intercept."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spn.encoding import Floats
from spn.learning.validation import FEWEST_CASES, RISK_STEP

Estimate = dict[str, float]
"""A `value`, with the `low` and `high` ends of its 95% interval."""
TIE_DECIMALS = 5
"""Equal rows get answers that differ by rounding, and should still tie."""
_MOST_GROUPS, _FEWEST_GROUPS, _ROWS_PER_GROUP = 10, 2, 10
_NEWTON_STEPS, _LARGEST_STEP = 60, 2.0
_LEAST_RISK = 1e-9
_LEAST_SPREAD = 1e-3
"""Log-odds that lie closer together than this differ only by rounding, and have no slope."""
_NORMAL_QUANTILE = 1.959963984540054


def risk_groups(risks: Floats, rows_per_group: int = _ROWS_PER_GROUP) -> NDArray[np.intp]:
    """Up to ten groups of about equal size, from the lowest risks up. Equal risks stay together."""
    count = int(np.clip(len(risks) // rows_per_group, _FEWEST_GROUPS, _MOST_GROUPS))
    tied = risks.round(TIE_DECIMALS)
    return np.searchsorted(np.quantile(tied, np.arange(1, count) / count), tied)


def calibration_groups(risks: Floats, occurred: NDArray[np.bool_]) -> list[dict[str, Any]]:
    groups = risk_groups(risks)
    return [
        {
            "predicted": float(risks[groups == group].mean()),
            "observed": float(occurred[groups == group].mean()),
            "rows": int((groups == group).sum()),
        }
        for group in np.unique(groups)
    ]


def _last_coefficient(
    design: Floats, offset: Floats, events: Floats, rows: Floats
) -> Estimate | None:
    """Of a logistic regression, with its Wald interval. None if no finite one fits best."""
    coefficients = np.zeros(design.shape[1])
    for _ in range(_NEWTON_STEPS):
        fitted = np.exp(-np.logaddexp(0, -(design @ coefficients + offset)))
        try:
            covariance = np.linalg.inv(design.T * (rows * fitted * (1 - fitted)) @ design)
        except np.linalg.LinAlgError:
            return None
        step = covariance @ design.T @ (events - rows * fitted)
        coefficients += step / max(1, np.abs(step).max() / _LARGEST_STEP)
        if np.abs(step).max() < 1e-8:
            value, margin = float(coefficients[-1]), _NORMAL_QUANTILE * covariance[-1, -1] ** 0.5
            return {"value": value, "low": value - float(margin), "high": value + float(margin)}
    return None


def slope_and_intercept(risks: Floats, events: Floats, rows: Floats) -> dict[str, Estimate | None]:
    """Each risk stands for so many `rows`, of which so many were `events`.

    The `slope` is that of a logistic regression of the outcome on the risks' log-odds. The
    `intercept` is that of one whose slope is held at 1, which is calibration-in-the-large. Each is
    None unless there are FEWEST_CASES events and as many other rows.
    """
    if min(events.sum(), (rows - events).sum()) < FEWEST_CASES:
        return {"slope": None, "intercept": None}
    risks = risks.clip(_LEAST_RISK, 1 - _LEAST_RISK)
    log_odds, ones = np.log(risks / (1 - risks)), np.ones(len(risks))
    slope = None
    is_separated = (
        log_odds[events > 0].min() >= log_odds[events < rows].max()
        or log_odds[events > 0].max() <= log_odds[events < rows].min()
    )
    if np.ptp(log_odds) > _LEAST_SPREAD and not is_separated:
        design = np.column_stack([ones, log_odds - log_odds.mean()])
        slope = _last_coefficient(design, np.zeros(len(risks)), events, rows)
    return {"slope": slope, "intercept": _last_coefficient(ones[:, None], log_odds, events, rows)}


def of_groups(groups: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """One value's figures from a model's rounded table, which is all that its holders open.

    A risk that was rounded to 0 or 1 is taken to lie in the middle of what rounds to that.
    """
    risks, events, rows = (
        np.array([group[key] for group in groups], float) for key in ("predicted", "events", "rows")
    )
    risks, events = risks.clip(RISK_STEP / 4, 1 - RISK_STEP / 4), np.minimum(events, rows)
    means = {
        "predicted": float(risks @ rows / rows.sum()),
        "observed": float(events.sum() / rows.sum()),
    }
    return means | {"calibration": list(groups)} | slope_and_intercept(risks, events, rows)


def estimate_text(estimate: Estimate | None, decimals: int = 2) -> str:
    if estimate is None:
        return "cannot be estimated"
    value, low, high = (
        f"{round(estimate[key], decimals) + 0.0:.{decimals}f}" for key in ("value", "low", "high")
    )
    return f"{value} ({low} to {high})"
