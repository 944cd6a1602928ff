"""What one site adds up over its own rows for each part. The sums leave it only as shares.

Each part's sums are one vector of integers, whose layout depends on the design alone.
"""

from typing import NamedTuple

import numpy as np

from spn.effects import grids, likelihoods
from spn.effects.design import SMALL_SITE_ROWS, Design, Integers
from spn.effects.hazard_sums import hazard_sums, interval_sums, spread_in_risk_sets
from spn.effects.likelihoods import Derivatives
from spn.effects.progress import Counts, Progress
from spn.effects.rows import Rows, design_matrix, scaled
from spn.encoding import Floats

SPREAD_BITS = 10
"""Fraction bits of the sums from which a numeric column's spread and mean are found."""
SUM_BITS = 40
"""Fraction bits of a gradient or a matrix, once it is divided by about the number of rows."""
LONGEST = 2**52
"""No site's vector is longer."""
_LARGEST_SPREAD_SUM = 2**30
_AWAY_FROM_THE_CENTRE = 1 / 4
_MATRICES = "information", "score_products", "trend_information", "trend_squares"


class Layout(NamedTuple):
    """Where each sum lies in a part's vector."""

    size: int
    places: dict[str, Integers]


def layout(progress: Progress) -> Layout:
    design, part = progress.design, progress.part
    numeric, size = len(design.first_centres), design.coefficients
    by_exponent = (len(grids.SPREAD_EXPONENTS), numeric)
    shapes: dict[str, tuple[int, ...]]
    if part in ("screen", "last screen"):
        shapes = {
            "events": (design.cells,),
            "non_events": (design.cells,),
            "counts": (len(Counts()),),
            "known": (numeric,),
            "deviations": by_exponent,
            "squared_deviations": by_exponent,
        }
    elif part == "collinearity":
        shapes = {"away": (numeric,), "information": (size, size)}
        if design.follow_up:
            shapes |= dict.fromkeys(("interval_events", "interval_times"), (design.intervals,))
    else:
        shapes = {"clipped": (1,), "gradient": (size,), "information": (size, size)}
        if design.uses_sandwich(part):
            shapes["score_products"] = (size, size)
        if design.follow_up and part == "report":
            shapes["trend_gradient"] = (size,)
            shapes |= dict.fromkeys(("trend_information", "trend_squares"), (size, size))
    places, used = {}, 0
    for name, shape in shapes.items():
        if name in _MATRICES:  # symmetric, so a triangle is enough
            upper = np.zeros(shape, np.int64)
            upper[np.triu_indices(size)] = np.arange(size * (size + 1) // 2)
            own = np.maximum(upper, upper.T)
        else:
            own = np.arange(int(np.prod(shape))).reshape(shape)
        places[name] = used + own
        used += int(own.max(initial=-1)) + 1
    return Layout(used, places)


def _tells_nothing(design: Design, outcomes: Floats) -> bool:
    """Whether the site's own intercept would fit its rows perfectly, whatever the effects."""
    if not design.by_site:
        return False
    if design.link == "identity":
        return len(outcomes) < 2
    if design.link == "log":
        return len(outcomes) < 2 or not outcomes.any()
    return not outcomes.any() or bool(outcomes.all())


def _screening_sums(progress: Progress, rows: Rows, counts: Counts) -> dict[str, Floats]:
    design = progress.design
    events: Floats = np.ones(len(rows))
    non_events = events
    if design.follow_up:
        events = rows.outcomes
    elif design.event is not None:
        events, non_events = rows.outcomes, 1 - rows.outcomes
    by_cell = np.zeros((2, design.cells))
    for cells in rows.cells(design):
        by_cell += [np.bincount(cells, each, design.cells) for each in (events, non_events)]
    known, firsts, seconds = np.zeros((3, len(rows.numbers)))
    for number, (position, column) in enumerate(rows.numbers.items()):
        deviations = column[np.isfinite(column)] - progress.scales[position].centre
        deviations = np.clip(deviations, -1e100, 1e100)
        known[number], firsts[number] = len(deviations), deviations.sum()
        seconds[number] = deviations @ deviations
    spreads, most = 2.0 ** grids.SPREAD_EXPONENTS[:, None], _LARGEST_SPREAD_SUM
    return {
        "events": by_cell[0],
        "non_events": by_cell[1],
        "counts": np.array(counts, np.float64),
        "known": known * 2**SPREAD_BITS,
        "deviations": np.clip(firsts / spreads, -most, most) * 2**SPREAD_BITS,
        "squared_deviations": np.minimum(seconds / spreads**2, most) * 2**SPREAD_BITS,
    }


def _derivatives(progress: Progress, rows: Rows) -> Derivatives:
    """For the part on collinearity, every row has the same weight."""
    design, size = progress.design, progress.design.coefficients
    if progress.stopped or not len(rows):
        return Derivatives(np.zeros(size), np.zeros((size, size)), np.zeros((size, size)))
    link = "identity" if progress.part == "collinearity" else design.link
    batches, (centre, unit) = rows.batches(), progress.outcome_scale
    outcomes = np.clip((rows.outcomes - centre) / unit, -1e9, 1e9)
    predictors = np.concatenate(
        [design_matrix(progress, rows.only(batch)) @ progress.values for batch in batches]
    )
    if design.by_site:
        predictors += likelihoods.own_intercept(link, predictors, outcomes)
        if link == "logit" and len(rows) <= SMALL_SITE_ROWS:
            return likelihoods.conditional(design_matrix(progress, rows), predictors, outcomes)
    whole = likelihoods.summed(
        link,
        ((design_matrix(progress, rows.only(b)), predictors[b], outcomes[b]) for b in batches),
    )
    return likelihoods.profiled(whole, len(rows)) if design.by_site else whole


def _unscaled_sums(progress: Progress, rows: Rows) -> tuple[dict[str, Floats], bool]:
    design = progress.design
    if design.follow_up and progress.part != "collinearity":
        return hazard_sums(progress, rows)
    if design.follow_up and design.by_site and len(rows) and not progress.stopped:
        return {"information": spread_in_risk_sets(progress, rows)}, False
    *sums, clipped = _derivatives(progress, rows)
    return dict(zip(Derivatives._fields, sums, strict=False)), clipped


def _fitting_sums(progress: Progress, rows: Rows, wanted: Layout) -> dict[str, Floats]:
    """Sums that would be too long to share are shrunk, and count as clipped."""
    (unscaled, clipped), factor = (
        _unscaled_sums(progress, rows),
        2**SUM_BITS / 4**progress.row_exponent,
    )
    sums = {name: each * factor for name, each in unscaled.items() if name in wanted.places}
    excess = np.linalg.norm([np.linalg.norm(each) for each in sums.values()]) / (0.99 * LONGEST)
    if excess > 1:
        sums = {name: each / excess for name, each in sums.items()}
    if progress.part == "collinearity":
        distances = (np.abs(scaled(progress, rows, position)) for position in rows.numbers)
        away = [np.sum(each >= _AWAY_FROM_THE_CENTRE) for each in distances]
        if progress.design.follow_up:
            sums |= interval_sums(progress, rows)
        return sums | {"away": np.array(away, np.float64)}
    return sums | {"clipped": np.array([clipped or excess > 1], np.float64)}


def site_sums(progress: Progress, rows: Rows) -> Integers:
    """One site's vector for the next part."""
    design, wanted = progress.design, layout(progress)
    is_rare = np.any([progress.rare[cells] for cells in rows.cells(design)], axis=0)
    used = rows.only(~is_rare)
    telling = used.only(slice(0)) if _tells_nothing(design, used.outcomes) else used
    if progress.part in ("screen", "last screen"):
        events = 0 if design.event is None else round(used.outcomes.sum())
        left_out = rows.missing_outcome, rows.missing_value, len(rows) - len(used)
        sums = _screening_sums(progress, telling, Counts(len(used), events, *left_out))
    else:
        sums = _fitting_sums(progress, telling, wanted)
    vector = np.zeros(wanted.size, np.int64)
    for name, places in wanted.places.items():
        vector[places] = np.rint(sums[name])
    return vector
