"""A validation's four figures, where each patient has a weight.

The patients are summed by level of risk, from the lowest up, and kept apart by outcome: `weights`
and `squares` are levels by non-events and events. Each variance is the weighted sum of squared
influences. It takes the weights as known, which errs on the wide side where they were estimated
by Kaplan-Meier (Robins, Rotnitzky and Zhao, 1994).
"""

import numpy as np

from spn.encoding import Floats
from spn.validation.opened import FIGURES
from spn.validation.reference import Figure, calibration_fit


def mean(values: Floats, weights: Floats, squares: Floats) -> tuple[float, float]:
    """The weighted mean, and its variance."""
    total = weights.sum()
    average = (weights * values).sum() / total
    return float(average), float((squares * (values - average) ** 2).sum() / total**2)


def _auc(weights: Floats, squares: Floats) -> Figure:
    below = (np.cumsum(weights, axis=0) - weights / 2) / weights.sum(axis=0)
    _, from_non_events = mean(1 - below[:, 1], weights[:, 0], squares[:, 0])
    area, from_events = mean(below[:, 0], weights[:, 1], squares[:, 1])
    return area, from_non_events + from_events


def figures(
    logits: Floats, weights: Floats, squares: Floats, *, with_fits: bool = True
) -> dict[str, Figure]:
    """By the names in FIGURES. Both outcomes must have some weight.

    The slope and the intercept take most of the time, and are None without `with_fits`.
    """
    risks = 1 / (1 + np.exp(-logits))
    found = [
        _auc(weights, squares),
        mean(np.stack([risks, 1 - risks], axis=1) ** 2, weights, squares),
        *(
            calibration_fit(weights, logits, squares, free_slope=free) if with_fits else None
            for free in (True, False)
        ),
    ]
    return dict(zip(FIGURES, found, strict=True))
