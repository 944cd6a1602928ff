"""The cleartext reference: what the protocol opens, worked out directly on the pooled rows."""

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from spn.disclosure.rounding import ROUNDED_TO, WITHHELD_UP_TO
from spn.encoding import Floats
from spn.summaries import grids, moments
from spn.summaries.plan import Estimate, Scale, Summaries, Summary
from spn.summaries.site import SiteNumbers


def _opened_count(count: int, *, exact: bool) -> int:
    if exact:
        return count
    return ROUNDED_TO * round(count / ROUNDED_TO) if count > WITHHELD_UP_TO else 0


def _interval_of(grid: grids.Grid, number: float) -> int:
    """The index of the last interval that starts at or below the number, byte by byte."""
    index = 0
    for shift in range(56, -1, -8):
        starts = grid.starts(index + (np.arange(1, 256).astype(object) << shift))
        index += int((starts <= number).sum()) << shift
    return index


def _quartile(grid: grids.Grid, ordered: Floats, quarter: int) -> Estimate | None:
    place = quarter * (len(ordered) - 1) / 4
    lower, upper = (_interval_of(grid, ordered[i]) for i in (math.floor(place), math.ceil(place)))
    return grid.quartile(quarter, lower, upper)


def _mean_and_sd(
    encoding: moments.Encoding, ordered: Floats, patients: int
) -> tuple[Estimate, Estimate | None]:
    encoded, n = encoding.encode(ordered).tolist(), len(ordered)
    total, squares = sum(encoded), sum(each**2 for each in encoded)
    if encoding.exact:
        return moments.exact_moments(encoding, n, total, squares)
    variance = Fraction(n * squares - total**2, n * (n - 1))
    steps = encoding.steps(patients)
    step = next(each for each in steps if variance < moments.largest_sd(each, patients) ** 2)
    mean = math.floor((encoding.origin + Fraction(total, n)) / step + Fraction(1, 2))
    sd = (math.isqrt(math.floor(variance)) + step // 2) // step
    return encoding.rounded(mean, step), moments.rounded_sd(encoding, sd, step)


def summary_of(scale: Scale, ordered: Floats, censored: int = 0, *, exact: bool) -> Summary:
    patients = _opened_count(len(ordered), exact=exact)
    grid = grids.grid_for(scale, patients, exact=exact)
    shown = zip(grids.QUARTERS, grids.shown_quartiles(patients, exact=exact), strict=True)
    quartiles = tuple(_quartile(grid, ordered, q) if is_shown else None for q, is_shown in shown)
    centre = moments.centre_of(scale, quartiles[1])
    windows = (moments.Encoding(scale, centre, each, exact) for each in range(moments.WINDOWS))
    encoding = next((each for each in windows if each.reaches(ordered)), None)
    mean, sd = _mean_and_sd(encoding, ordered, patients) if encoding and patients else (None, None)
    return Summary(patients, _opened_count(censored, exact=exact), mean, sd, quartiles)


def summarise(sites: Sequence[SiteNumbers]) -> Summaries:
    plan, cells = sites[0].plan, []
    for place, cell in enumerate(plan.cells):
        ordered = np.sort(np.concatenate([site.numbers[place] for site in sites]))
        censored = sum(site.censored[place] for site in sites)
        cells.append(summary_of(cell.scale, ordered, censored, exact=plan.exact))
    flow = (sum(step) for step in zip(*(site.remaining for site in sites), strict=True))
    return Summaries(tuple(_opened_count(each, exact=plan.exact) for each in flow), tuple(cells))
