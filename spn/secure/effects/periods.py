"""Joining a hazard regression's intervals into periods, as `spn.effects.periods` describes.

Rounds: one for each interval, and about 20. Opens: where each period ends and, for a piecewise
exponential model, each period's events over its time at risk, to within a factor of 1.5.
"""

import numpy as np

from smpc.protocols.comparison import at_least
from smpc.session import Session
from smpc.shares import Shared
from spn.effects.periods import LEVEL_BITS, LEVEL_THRESHOLDS, Periods
from spn.effects.progress import Opened, Progress
from spn.limits import ROW_BITS
from spn.secure.effects import opening
from spn.secure.effects.information import Totals, combined
from spn.secure.effects.opening import open_integers


async def find_periods(session: Session, progress: Progress, totals: Totals) -> Opened:
    """Every run of intervals is compared, but only those that start a period are opened."""
    design, events = progress.design, totals["interval_events"]
    count = len(events)
    before = combined(np.tri(count + 1, count, -1, np.int64), events[:, None])[:, 0]
    firsts, lasts = np.triu_indices(count)
    runs = before[lasts + 1] - before[firsts]
    enough = await at_least(session, runs, design.too_few + 1, ROW_BITS)
    ends, first = np.zeros(count, np.int64), 0
    for last in range(count):
        run = np.flatnonzero((firsts == first) & (lasts == last))
        (ends[last],) = await open_integers(session, enough[run], opening.PERIODS)
        if ends[last]:
            first = last + 1
    if design.by_site:
        return {"period_ends": ends}
    by_interval = Shared.stack([events, totals["interval_times"]]).transpose()
    sums = combined(Periods.ending_at(design, ends).members, by_interval)
    thresholds = Shared.constant(LEVEL_THRESHOLDS[:, None, None])
    levels = (await at_least(session, sums, thresholds, LEVEL_BITS + 1)).sum()
    rates = await open_integers(session, levels[:, 0] - levels[:, 1], opening.PERIODS)
    return {"period_ends": ends, "rate_levels": rates}
