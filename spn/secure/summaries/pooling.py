"""The holders' program for a table's summaries and its flow of patients.

The opened counts decide which quartiles and means follow, and how finely. So the decision to
withhold a figure tells nothing more. The same rows always give the same result, so a retry opens
nothing new.
"""

import numpy as np

from spn.secure.disclosure.rounding import open_counts
from spn.secure.summaries.moments import open_moments
from spn.secure.summaries.quartiles import open_quartiles
from spn.secure.summaries.questions import Sites
from spn.summaries.moments import centre_of
from spn.summaries.plan import Summaries, Summary, SummaryPlan


async def summarise(sites: Sites, plan: SummaryPlan) -> Summaries:
    """Opens the same as `spn.summaries.reference.summarise`."""
    flow, cells = plan.flow_steps, len(plan.cells)
    totals = await sites.total(np.zeros(0), (flow + 2 * cells,))
    opened = (await open_counts(sites.session, totals, exact=plan.exact)).tolist()
    remaining, patients, censored = opened[:flow], opened[flow:][:cells], opened[flow:][cells:]
    if not cells:
        return Summaries(tuple(remaining), ())
    counts = totals[flow : flow + cells]
    quartiles = await open_quartiles(sites, plan, counts, patients)
    centres = [centre_of(c.scale, own[1]) for c, own in zip(plan.cells, quartiles, strict=True)]
    moments = await open_moments(sites, plan, counts, patients, centres)
    summaries = (
        Summary(patients[place], censored[place], *moments[place], quartiles[place])
        for place in range(cells)
    )
    return Summaries(tuple(remaining), tuple(summaries))
