"""Quartiles of the pooled rows, by a search over a public grid.

Each site shares how many of its numbers lie below each point. The holders compare the totals with
the secret ranks. Opens: the grid's interval of each of the two order statistics around a quartile.
"""

from collections.abc import Sequence

import numpy as np

from smpc.protocols.comparison import at_least
from smpc.shares import Shared
from spn.limits import ROW_BITS
from spn.secure.summaries.questions import Sites
from spn.secure.summaries.search import Integers, last_index
from spn.summaries.grids import QUARTERS, grid_for, search_steps, shown_quartiles
from spn.summaries.plan import Estimate, SummaryPlan


async def open_quartiles(
    sites: Sites, plan: SummaryPlan, counts: Shared, opened_counts: Sequence[int]
) -> list[tuple[Estimate | None, ...]]:
    """For each cell. The searches' axes are cell, quartile, and lower or upper order statistic."""
    session, exact = sites.session, plan.exact
    pairs = zip(plan.cells, opened_counts, strict=True)
    grids = [grid_for(cell.scale, patients, exact=exact) for cell, patients in pairs]
    shown = np.array([shown_quartiles(patients, exact=exact) for patients in opened_counts])
    # Counted from 0, quartile q is at place q (n - 1) / 4. Adding 3/4 rounds that place up.
    places = (counts - 1).reshape(-1, 1, 1, 1).scale(np.reshape(QUARTERS, (-1, 1, 1)))
    places = places + Shared.constant([[0], [3]])

    async def starts_at_or_below(indices: Integers) -> Shared:
        points = np.stack([grid.starts(own) for grid, own in zip(grids, indices, strict=True)])
        below = await sites.total(points, points.shape)
        return await at_least(session, places, below.scale(4), ROW_BITS)

    wanted, steps = np.stack([shown, shown], axis=-1), search_steps(exact=exact)
    found = await last_index(session, starts_at_or_below, wanted, steps, "quartiles")
    return [
        tuple(
            grid.quartile(quarter, lower, upper) if is_shown else None
            for quarter, is_shown, (lower, upper) in zip(QUARTERS, own_shown, own, strict=True)
        )
        for grid, own_shown, own in zip(grids, shown, found, strict=True)
    ]
