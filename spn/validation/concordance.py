"""Harrell's C-index from a table of patients by risk and time: the reference for that on shares.

Follow-up is cut at the model's last edge, and rounded up to a step. Two events in one step are
tied, and censoring in a step comes after its events. The variance is the infinitesimal jackknife's.
"""

import numpy as np
from numpy.typing import NDArray

from spn.encoding import Floats
from spn.survival.follow_up import EVENT, FollowUp
from spn.validation.design import BIN_BITS
from spn.validation.opened import Integers, Precision
from spn.validation.reference import Figure, bins_of

RISK_BITS, TIME_BITS = 9, 6
"""The risk's are the highest digits of the bin of its log cumulative hazard."""
SHAPE = 2**RISK_BITS, 2**TIME_BITS, 2
"""Risks, by steps, by those without the event and those with it."""


def _endings(follow_up: FollowUp, edges: tuple[float, ...]) -> tuple[Integers, NDArray[np.bool_]]:
    """Each patient's last step, and whether it had the event. Intervals share the steps equally."""
    places = np.interp(follow_up.exit, edges, np.linspace(0, SHAPE[1], len(edges)))
    steps: Integers = np.ceil(places).astype(np.int64) - 1
    return steps.clip(0), (follow_up.cause == EVENT) & (follow_up.exit <= edges[-1])


def labels(follow_up: FollowUp, edges: tuple[float, ...]) -> NDArray[np.bool_]:
    """Rows by bits: the event, and then the digits of the last step."""
    steps, had_event = _endings(follow_up, edges)
    return np.column_stack([had_event, steps[:, None] >> np.arange(TIME_BITS) & 1 == 1])


def table(follow_up: FollowUp, edges: tuple[float, ...], log_hazards: Floats) -> Floats:
    counts, (steps, had_event) = np.zeros(SHAPE), _endings(follow_up, edges)
    np.add.at(counts, (bins_of(log_hazards) >> BIN_BITS - RISK_BITS, steps, 1 * had_event), 1)
    return counts


def c_index(counts: Floats, precision: Precision) -> Figure:
    """None for too few patients, events or pairs."""
    events, every = counts[..., 1], counts.sum(axis=2)
    outlasting = np.cumsum(every[:, ::-1], axis=1)[:, ::-1] - events
    lower = np.cumsum(outlasting, axis=0) - outlasting / 2
    pairs = (events * outlasting.sum(axis=0)).sum()
    fewest = precision.fewest_of_each
    if every.sum() < precision.fewest_rows or events.sum() < fewest or pairs < fewest**2:
        return None
    index = (events * lower).sum() / pairs
    higher = np.cumsum(events[::-1], axis=0)[::-1] - events / 2
    in_step = higher - index * events.sum(axis=0)
    as_later = np.cumsum(in_step, axis=1)
    as_both = as_later - in_step + lower - index * outlasting.sum(axis=0)
    return index, (counts * np.dstack([as_later, as_both]) ** 2).sum() / pairs**2
