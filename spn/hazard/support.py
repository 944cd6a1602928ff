"""Which times a survival model may speak of: those at which enough patients were followed.

Every count here is of patients, and only whether it reaches COMMON_FROM over all sites is opened.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from spn.encoding import Floats
from spn.hazard.layout import SurvivalLayout
from spn.hazard.regression import Patients
from spn.learning.frequencies import COMMON_FROM

POINTS_PER_INTERVAL = 4


class TooLittleFollowUpError(ValueError):
    """No survival model can be fitted. All holders reach this verdict together."""


def horizon_points(layout: SurvivalLayout) -> Floats:
    """Return the times that can be a horizon: the ends of each interval's quarters."""
    steps = np.arange(1, POINTS_PER_INTERVAL * layout.intervals + 1) / POINTS_PER_INTERVAL
    return np.asarray(np.interp(steps, np.arange(len(layout.edges)), layout.edges))


@dataclass(frozen=True, repr=False)
class SiteSupport:
    support_counts: NDArray[np.int64]
    """The patients with the event, those at risk in each interval, and those followed to each of
    the `horizon_points`."""

    @classmethod
    def of(cls, layout: SurvivalLayout, patients: Patients) -> Self:
        with_event, at_risk = 0, np.zeros(layout.intervals, np.int64)
        for chunk in patients.chunks(layout):
            events, exposure = chunk.by_interval(layout)
            with_event += int(events.sum())
            at_risk += (events + exposure > 0).sum(axis=0)
        exits = np.sort(patients.follow_up.exit)
        followed = len(exits) - np.searchsorted(exits, horizon_points(layout))
        return cls(np.r_[with_event, at_risk, followed])


def count_size(layout: SurvivalLayout) -> int:
    return 1 + (1 + POINTS_PER_INTERVAL) * layout.intervals


def observed_intervals(layout: SurvivalLayout, is_enough: Sequence[bool]) -> Sequence[bool]:
    """Return `Support.is_observed`, even where there can be no model."""
    return is_enough[1 : 1 + layout.intervals]


@dataclass(frozen=True)
class Support:
    """It is public."""

    horizon: float
    """The model gives no estimate for a later time."""
    is_observed: tuple[bool, ...]
    """For each interval, whether enough patients were at risk in it. Before the horizon, only
    delayed entry makes this false."""

    @classmethod
    def read(cls, layout: SurvivalLayout, is_enough: Sequence[bool]) -> Self:
        """From whether each pooled count reaches COMMON_FROM. Raises TooLittleFollowUpError."""
        (has_events,), observed, followed = np.split(np.array(is_enough), [1, 1 + layout.intervals])
        points = horizon_points(layout)
        if not has_events:
            raise TooLittleFollowUpError(
                f"all sites together have no events, or fewer than {COMMON_FROM}, up to the time "
                "column's last bin edge; check which value --event names, and the bins"
            )
        followed = followed & np.repeat(observed, POINTS_PER_INTERVAL)
        if not followed.any():
            raise TooLittleFollowUpError(
                f"fewer than {COMMON_FROM} patients of all sites together were followed for "
                f"1/{POINTS_PER_INTERVAL} of any interval; check the unit of the time column's bins"
            )
        return cls(float(points[followed][-1]), tuple(observed.tolist()))
