"""Means and standard deviations of the pooled rows.

Opens: the first window that reaches all of a cell's numbers. Then, for an exact table, the pooled
sums. Otherwise only the step, and the nearest multiples of it. Those come from exact comparisons
of the sums with public thresholds, so nothing is divided and no root is taken on shares.
"""

from collections.abc import Sequence

import numpy as np

from smpc.algebra import field
from smpc.functions.wide_comparison import is_nonnegative
from smpc.protocols.comparison import at_least
from smpc.protocols.multiplication import reduce_degree
from smpc.protocols.opening import open_result
from smpc.session import Session
from smpc.shares import Shared
from spn.limits import ROW_BITS
from spn.secure.summaries.questions import Sites
from spn.secure.summaries.search import Integers, last_index
from spn.summaries.grids import BRANCHES
from spn.summaries.moments import (
    LARGEST_SD,
    WINDOWS,
    Encoding,
    exact_moments,
    largest_sd,
    rounded_sd,
)
from spn.summaries.plan import Estimate, SummaryPlan
from spn.summaries.site import LIMB_BITS, SQUARE_LIMBS, TOTAL_LIMBS

MeanAndSd = tuple[Estimate | None, Estimate | None]
_NAME = "means"
_MEAN_SEARCH_STEPS, _SD_SEARCH_STEPS = 6, 2


async def _encodings(
    sites: Sites, plan: SummaryPlan, centres: Sequence[float], opened_counts: Sequence[int]
) -> list[Encoding]:
    async def earlier_window_is_too_small(windows: Integers) -> Shared:
        sites_outside = await sites.total(np.array(centres), windows.shape)
        return await at_least(sites.session, sites_outside, 1, ROW_BITS)

    wanted = np.array(opened_counts) > 0
    found = await last_index(sites.session, earlier_window_is_too_small, wanted, 1, "magnitudes")
    windows = np.where(wanted, found, WINDOWS).tolist()
    return [
        Encoding(cell.scale, centre, window, plan.exact)
        for cell, centre, window in zip(plan.cells, centres, windows, strict=True)
    ]


def _joined(limbs: Shared) -> Shared:
    """The numbers whose limbs run along the first axis, lowest first."""
    return Shared.stack([limbs[i].scale(1 << (LIMB_BITS * i)) for i in range(len(limbs))]).sum()


async def _open_rounded(
    session: Session, encodings: Sequence[Encoding], opened_counts: Sequence[int], sums: Shared
) -> list[MeanAndSd]:
    """`sums` has the cells' counts, totals and squares."""
    counts, totals, squares = (sums[place][:, None] for place in range(3))
    wanted = [encoding.window < WINDOWS for encoding in encodings]
    # The variance is spread / pairs.
    products = Shared.stack([counts * squares - totals * totals, counts * (counts - 1)])
    reduced = await reduce_degree(session, products)
    spread, pairs = reduced[0], reduced[1]

    async def sd_reaches(thresholds: Integers) -> Shared:
        return await is_nonnegative(session, spread - pairs.scale(thresholds**2))

    choices = [e.steps(patients) for e, patients in zip(encodings, opened_counts, strict=True)]
    limits = [
        [largest_sd(step, patients) for step in own[:-1]]
        for own, patients in zip(choices, opened_counts, strict=True)
    ]
    levels = await last_index(
        session, lambda _: sd_reaches(np.array(limits, object)), wanted, 1, _NAME
    )
    steps = np.array([[own[level]] for own, level in zip(choices, levels, strict=True)], object)

    async def sd_rounds_to_at_least(multiples: Integers) -> Shared:
        return await sd_reaches(np.minimum(multiples * steps - steps // 2, LARGEST_SD))

    origins = np.array([[encoding.origin] for encoding in encodings], object)
    lowest = origins // steps - BRANCHES**_MEAN_SEARCH_STEPS // 2

    async def mean_rounds_to_at_least(indices: Integers) -> Shared:
        thresholds = (lowest + indices) * steps - steps // 2 - origins
        return await is_nonnegative(session, totals - counts.scale(thresholds))

    sds = await last_index(session, sd_rounds_to_at_least, wanted, _SD_SEARCH_STEPS, _NAME)
    means = await last_index(session, mean_rounds_to_at_least, wanted, _MEAN_SEARCH_STEPS, _NAME)
    found = zip(encodings, wanted, lowest[:, 0] + means, sds, steps[:, 0], strict=True)
    return [
        (encoding.rounded(mean, step), rounded_sd(encoding, sd, step)) if has else (None, None)
        for encoding, has, mean, sd, step in found
    ]


async def open_moments(
    sites: Sites,
    plan: SummaryPlan,
    counts: Shared,
    opened_counts: Sequence[int],
    centres: Sequence[float],
) -> list[MeanAndSd]:
    """For each cell. One whose count is withheld has neither figure."""
    encodings = await _encodings(sites, plan, centres, opened_counts)
    question = np.array([(encoding.centre, encoding.window) for encoding in encodings])
    shape = len(encodings), TOTAL_LIMBS + SQUARE_LIMBS
    limbs = (await sites.total(question, shape, 2**LIMB_BITS)).transpose()
    sums = Shared.stack([counts, _joined(limbs[:TOTAL_LIMBS]), _joined(limbs[TOTAL_LIMBS:])])
    if not plan.exact:
        return await _open_rounded(sites.session, encodings, opened_counts, sums)
    opened = field.to_integers(await open_result(sites.session, sums, _NAME)).transpose()
    return [
        exact_moments(encoding, *own) if encoding.window < WINDOWS else (None, None)
        for encoding, own in zip(encodings, opened, strict=True)
    ]
