"""The check of proportional hazards: score tests that log hazard ratios have no trend in time.

This is the test of Grambsch and Therneau with the full information matrix, and with the number of
the period as the function of time. There is one for each column, and one for all together.
"""

from dataclasses import dataclass

import numpy as np

from spn.effects.progress import Flags, Progress

RIDGE = 2.0**-18
"""Against the information on a coefficient. A trend with less adds nothing to a statistic."""


@dataclass(frozen=True, eq=False)
class TrendTest:
    term: int | None
    """None for the test of all terms together."""
    tested: Flags
    """By coefficient."""


def trend_tests(progress: Progress, reported: Flags) -> list[TrendTest]:
    """Each term's, and then that of all. With one period, no coefficient is tested."""
    terms = np.full(len(reported), -1)
    terms[1 : 1 + len(progress.coefficients)] = [each.term for each in progress.coefficients]
    tested = reported & (len(progress.periods) > 1)
    own = [TrendTest(term, tested & (terms == term)) for term in range(len(progress.design.terms))]
    return [*own, TrendTest(None, tested)]
