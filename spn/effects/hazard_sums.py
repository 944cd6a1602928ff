"""What one site adds up for a hazard regression, before `sums` scales it for sharing."""

from functools import partial

import numpy as np

from spn.effects import hazards, periods
from spn.effects.hazards import HazardDerivatives, RiskSets
from spn.effects.progress import Progress
from spn.effects.rows import Rows, matrices
from spn.encoding import Floats
from spn.survival.follow_up import exposure, interval_of

_LONGEST_FOLLOW_UP = 1e30
"""In units of the last finite edge. It keeps sums finite."""


def _risk_sets(rows: Rows) -> RiskSets:
    return RiskSets(rows.times[:, 0], rows.times[:, 1], rows.outcomes)


def spread_in_risk_sets(progress: Progress, rows: Rows) -> Floats:
    """What a Cox model's collinearity is judged by."""
    return _risk_sets(rows).spread(partial(matrices, progress, rows))


def _cox(progress: Progress, rows: Rows, weights: Floats) -> HazardDerivatives:
    risk_sets, batches = _risk_sets(rows), partial(matrices, progress, rows)
    predictors = np.concatenate([x @ progress.values for _, x in batches()])
    intervals = interval_of(risk_sets.times, progress.design.edges)
    own_periods = np.array(progress.periods.of_interval)[intervals]
    return risk_sets.cox(batches, predictors, weights[:, own_periods])


def _piecewise_exponential(progress: Progress, rows: Rows, weights: Floats) -> HazardDerivatives:
    """Time is in units of the last finite edge."""
    design, members = progress.design, progress.periods.members.T
    effects, baseline = np.arange(len(progress.coefficients)) + 1, design.baseline_places
    weights = np.pad(weights, [(0, 0), (0, design.intervals - len(progress.periods))])
    parts = []
    for batch, x in matrices(progress, rows):
        events, times = exposure(rows.only(batch).follow_up, design.edges)
        parts.append(
            hazards.piecewise_exponential(
                x[:, effects],
                x[:, effects] @ progress.values[effects],
                events @ members,
                np.minimum(times / design.edges[-2], _LONGEST_FOLLOW_UP) @ members,
                progress.values[baseline],
                weights,
            )
        )
    gradients, informations, clipped = hazards.added(parts)
    order = np.argsort(np.r_[effects, baseline % design.coefficients])
    return HazardDerivatives(gradients[:, order], informations[:, order][:, :, order], clipped)


def hazard_sums(progress: Progress, rows: Rows) -> tuple[dict[str, Floats], bool]:
    """Those of a step or of the report, and whether any row was clipped."""
    size, powers = progress.design.coefficients, 3 if progress.part == "report" else 1
    found = HazardDerivatives(np.zeros((powers, size)), np.zeros((powers, size, size)), False)
    if len(rows) and not progress.stopped:
        weights = progress.periods.trend ** np.arange(powers)[:, None]
        model = _cox if progress.design.by_site else _piecewise_exponential
        found = model(progress, rows, weights)
    gradients = zip(("gradient", "trend_gradient"), found.gradients, strict=False)
    names = "information", "trend_information", "trend_squares"
    return dict([*gradients, *zip(names, found.informations, strict=False)]), found.clipped


def interval_sums(progress: Progress, rows: Rows) -> dict[str, Floats]:
    """A Cox model needs no times at risk."""
    design, sums = progress.design, np.zeros((2, progress.design.intervals))
    for batch in [] if progress.stopped else rows.batches():
        events, times = exposure(rows.only(batch).follow_up, design.edges)
        sums += [
            events.sum(axis=0),
            np.minimum(times / design.edges[-2], _LONGEST_FOLLOW_UP).sum(axis=0),
        ]
    times = np.minimum(sums[1] * 2**periods.TIME_BITS, periods.LONGEST_TIME)
    return {"interval_events": sums[0], "interval_times": times * (not design.by_site)}
