"""A validation at given times in plain floats: the reference for the one on shares.

It is `spn.validation.censored`, on two public grids. The weights come from the Kaplan-Meier
estimate of all sites' rows together, with times rounded up to a step. Risks are rounded to a bin.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from spn.encoding import Floats
from spn.validation import concordance, weighted
from spn.validation.censored import EVENT, NON_EVENT, status_at
from spn.validation.design import BIN_LOGITS, BIN_RISKS, BINS, RISK_GROUPS
from spn.validation.opened import Integers, precision_of
from spn.validation.reference import bins_of, disclosed, risk_groups
from spn.validation.timed import (
    LARGEST_WEIGHT,
    LEAST_TOTAL_WEIGHT,
    LEAST_WEIGHT,
    STEP_BITS,
    STEPS,
    TimedDesign,
    TimedRows,
    observed_steps_in_one,
    shapes,
)

T = TypeVar("T")
_HAZARDS = np.exp(BIN_LOGITS)
LOGIT_BINS = bins_of(_HAZARDS + np.log(-np.expm1(-_HAZARDS)))
"""The bin of the risk's log-odds, for each bin of the log of the cumulative hazard."""
FEWEST_KNOWN_IF_EXACT = 2
"""For a group's observed risk."""


@dataclass(frozen=True, repr=False)
class Histograms(Generic[T]):
    """Each is bins by outcomes by what is scored. Non-events come before events."""

    counts: T
    """Its third outcome is all rows, whatever their status."""
    weights: T
    squares: T
    is_stable: T
    """A vector: whether no weight was over the largest."""
    is_late: T
    """A vector: whether anybody entered late. The mean risks are then weighted too."""
    by_risk_and_time: T
    """Of all rows, for the C-index."""


def _steps(times: Floats, until: float) -> Integers:
    """From 0, the step that each time falls in. A step includes its end."""
    return np.asarray(np.ceil(times.clip(0, until) / until * STEPS).astype(np.int64) - 1).clip(0)


def labels(design: TimedDesign, rows: TimedRows) -> NDArray[np.bool_]:
    """Rows by the design's `label_bits`."""
    columns = [rows.subgroups[:, None] == np.arange(design.parts)]
    columns.append(concordance.labels(rows.follow_up, design.edges))
    for time in design.times:
        digits = _steps(rows.follow_up.exit, time)[:, None] >> np.arange(STEP_BITS) & 1
        columns += [status_at(rows.follow_up, time)[:, None] == [NON_EVENT, EVENT], digits == 1]
    return np.hstack(columns)


def life_table(design: TimedDesign, rows: TimedRows) -> Integers:
    """Parts by times by steps, by those with the event and those at risk. Sites' tables add up.

    One more step has the non-events, and all rows.
    """
    table, follow_up = (
        np.zeros((design.parts, len(design.times), STEPS + 1, 2), np.int64),
        rows.follow_up,
    )
    for place, time in enumerate(design.times):
        status, last = status_at(follow_up, time), _steps(follow_up.exit, time)
        first = np.where(
            follow_up.entry > 0, np.minimum(_steps(follow_up.entry, time) + 1, last), 0
        )
        own, entered = table[:, place], (follow_up.entry < time).astype(np.int64)
        np.add.at(own[..., 1], (rows.subgroups, first), entered)
        np.add.at(own[..., 1], (rows.subgroups, last + 1), -entered)
        own[..., 1] = own[..., 1].cumsum(axis=1)
        np.add.at(own[..., 0], (rows.subgroups, last), status == EVENT)
        np.add.at(own[:, STEPS, 0], rows.subgroups, status == NON_EVENT)
        np.add.at(own[:, STEPS, 1], rows.subgroups, 1)
    return table


def _weights(table: Integers) -> Floats:
    """Of an event in each step, and then of a non-event, from one life table."""
    ended, rows = table[:, 0], table[STEPS, 1]
    at_risk = np.maximum([*table[:STEPS, 1], ended[STEPS]], 1)
    survival = np.cumprod([1.0, *(1 - ended / at_risk)[:STEPS]])
    weights = rows * survival / at_risk
    return np.where((ended > 0) & (weights >= LEAST_WEIGHT), weights, 0)


def histograms(design: TimedDesign, rows: TimedRows, log_hazards: Floats) -> Histograms[Floats]:
    """`log_hazards` is rows by times: the log of the cumulative hazard."""
    tables, times = life_table(design, rows), len(design.times)
    sums, (is_stable, is_late) = np.zeros((3, BINS, 3, design.scored)), np.zeros((2, design.scored))
    for place in range(design.scored):
        population, at = divmod(place, times)
        own = rows.subgroups == population - 1 if population else np.ones(len(rows.codes), bool)
        table = tables[population - 1, at] if population else tables[:, at].sum(axis=0)
        by_step, follow_up, time = _weights(table), rows.follow_up[own], design.times[at]
        is_stable[place] = by_step.max() <= LARGEST_WEIGHT
        is_late[place] = table[0, 1] < table[STEPS, 1]
        status, bins = status_at(follow_up, time), LOGIT_BINS[bins_of(log_hazards[own, at])]
        weights = by_step[np.where(status == EVENT, _steps(follow_up.exit, time), STEPS)]
        for power in range(3):
            np.add.at(sums[power, ..., place], (bins, status), weights**power)
    sums[0, :, 2] = sums[0].sum(axis=1)
    joint = concordance.table(rows.follow_up, design.edges, log_hazards[:, 0])
    return Histograms(sums[0], sums[1, :, :2], sums[2, :, :2], is_stable, is_late, joint)


def _open_groups(
    design: TimedDesign, sums: Histograms[Floats], place: int, opened: dict[str, Integers]
) -> None:
    precision, counts = precision_of(design), sums.counts[..., place].astype(np.int64)
    groups = risk_groups(counts[:, 2])
    for group, bins in enumerate([groups >= 0, *(groups == n for n in range(RISK_GROUPS))]):
        totals, at = counts[bins].sum(axis=0), (group, place)
        weights, squares = sums.weights[bins, :, place], sums.squares[bins, :, place]
        opened["counts"][:, group, place] = shown = disclosed(design, totals)
        if weights.sum() < LEAST_TOTAL_WEIGHT:
            continue
        known = totals[:2].sum()
        if (known if sums.is_late[place] else totals[2]) >= precision.fewest_rows:
            each = weights.sum(axis=1) if sums.is_late[place] else counts[bins, 2]
            mean = each @ BIN_RISKS[bins] / each.sum()
            opened["has_mean_risk"][at] = 1
            opened["mean_risk_steps"][at] = round(mean / precision.risk_step)
        if known >= FEWEST_KNOWN_IF_EXACT if design.exact else shown[:2].all():
            risk, variance = weighted.mean(np.arange(2.0), weights, squares)
            opened["has_observed"][at] = 1
            opened["observed_steps"][at] = round(risk * observed_steps_in_one(design, shown[2]))
            opened["observed_levels"][at] = precision.level(variance)


def validate(design: TimedDesign, sums: Histograms[Floats], without_outcome: int) -> Sequence[int]:
    """What is opened, for `spn.validation.timed.read`."""
    precision = precision_of(design)
    opened = {name: np.zeros(shape, np.int64) for name, shape in shapes(design).items()}
    opened["without_outcome"][:] = disclosed(design, np.array(without_outcome))
    if (index := concordance.c_index(sums.by_risk_and_time, precision)) and not sums.is_late[0]:
        level = precision.level(index[1])
        opened["c_index"][:] = 1, round(index[0] / precision.step(level)), level
    for place in range(design.scored):
        totals = sums.counts[..., place].sum(axis=0).astype(np.int64)
        weights, squares = sums.weights[..., place], sums.squares[..., place]
        if place < design.counted:
            opened["counts"][:, 0, place] = disclosed(design, totals)
        if (
            totals[:2].min() < precision.fewest_of_each
            or totals[:2].sum() < precision.fewest_rows
            or weights.sum(axis=0).min() < LEAST_TOTAL_WEIGHT
            or not sums.is_stable[place]
        ):
            continue
        opened["enough_rows"][place] = 1
        for figure, found in enumerate(weighted.figures(BIN_LOGITS, weights, squares).values()):
            if found is not None:
                level = precision.level(found[1])
                opened["has_estimate"][figure, place] = 1
                opened["error_levels"][figure, place] = level
                opened["estimate_steps"][figure, place] = round(found[0] / precision.step(level))
        if place < design.counted:
            _open_groups(design, sums, place, opened)
    return [int(value) for array in opened.values() for value in array.ravel()]
