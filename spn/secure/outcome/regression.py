"""`spn.outcome.regression` on shares. Opens: masked values only."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from smpc.algebra import field
from smpc.algebra.field import Elements
from smpc.functions.clipping import clip
from smpc.functions.division import QUOTIENT_FRACTION_BITS, reciprocal
from smpc.functions.linear_solve import SYSTEM_BITS, solve
from smpc.functions.range_check import bounded_total, with_rows
from smpc.limits import FRACTION_BITS
from smpc.protocol_version import ProtocolVersion
from smpc.protocols.comparison import at_least, max2
from smpc.protocols.inputs import Inputs
from smpc.protocols.multiplication import mul, reduce_degree
from smpc.protocols.truncation import mul_fixed, truncate
from smpc.session import Session
from smpc.shares import Shared
from spn.encoding import value_columns
from spn.learning.plan import Plan
from spn.limits import MAX_SITE_ROWS, ROW_BITS
from spn.outcome.regression import (
    LARGEST_EFFECT,
    Outcome,
    QuadraticApproximation,
)
from spn.secure.grouping import group_sums
from spn.secure.learning.frequencies import pooled_frequencies
from spn.secure.outcome.calibration import WEIGHT_BITS, calibrated


@dataclass(frozen=True)
class Regression:
    intercepts: Shared
    effects: Shared
    log_rates: Shared


def _row_length(outcome: Outcome) -> float:
    """The most that one row adds to the length of a site's slope and curvature, in fixed point."""
    cells = len(outcome.sizes)
    slope = math.sqrt(cells) * (math.sqrt(2) + 2 * math.log(outcome.classes))
    return math.hypot(slope, cells) * (1 << SYSTEM_BITS)


def give(
    outcome: Outcome, parabola: QuadraticApproximation, protocol: ProtocolVersion
) -> Iterator[Elements]:
    """Yield a site's inputs to `pool`: its counts, its approximation and its calibration sample."""
    yield field.from_integers(np.r_[parabola.all_counts, parabola.labelled_counts])
    upper = parabola.curvature[np.triu_indices(outcome.coefficients)]
    sums = field.from_floats(np.r_[parabola.slope, upper], SYSTEM_BITS)
    yield with_rows(protocol, sums, int(parabola.labelled_counts[outcome.own_values].sum()))
    weights = np.rint(parabola.spread_weights * 2**WEIGHT_BITS)
    rows = np.column_stack([outcome.design(parabola.spread)[:, 1:], weights])
    yield field.from_integers(rows.astype(np.int64))


async def _centred(session: Session, outcome: Outcome, x: Shared, frequencies: Shared) -> Shared:
    """`centring.T @ x`, for x with one entry for each coefficient along its first axis."""
    columns, by_feature = value_columns(outcome.predictor_sizes), x.reshape(outcome.features, -1)
    totals = group_sums(by_feature[1:], columns)[columns]
    centred = by_feature[1:] - await mul_fixed(session, totals, frequencies[:, None])
    return Shared.concatenate([by_feature[:1], centred]).reshape(*x.shape)


async def _coefficients(
    session: Session, inputs: Inputs, outcome: Outcome, frequencies: Shared, common: Shared
) -> Shared:
    """Solve the pooled system. Returns features by contrasts, for the uncentred design."""
    size, columns = outcome.coefficients, value_columns(outcome.predictor_sizes)
    count = size + size * (size + 1) // 2
    given = await bounded_total(session, inputs, count, _row_length(outcome), MAX_SITE_ROWS)
    places = np.zeros((size, size), np.intp)
    places[np.triu_indices(size)] = np.arange(size, len(given))
    both = given[np.column_stack([np.maximum(places, places.T), np.arange(size)])]
    both = await _centred(session, outcome, both, frequencies)
    system = await _centred(session, outcome, both[:, :-1].transpose(), frequencies)
    system += Shared.fixed(np.diag(outcome.ridge), SYSTEM_BITS)
    wanted = Shared.concatenate([Shared.constant([1]), common])[
        np.arange(size) // (outcome.classes - 1)
    ]
    centred = (await solve(session, system, both[:, -1], wanted)).reshape(outcome.features, -1)
    means = await truncate(
        session, group_sums(centred[1:] * frequencies[:, None], columns), FRACTION_BITS
    )
    return Shared.concatenate([centred[:1], centred[1:] - means[columns]])


async def _inverse_count(session: Session, count: Shared, most: int) -> Shared:
    """1 / count in fixed point, for a count from 2 to `most`. Under 2, it is at most 1."""
    inverse = Shared.fixed([0.5])
    if session.protocol < ProtocolVersion.V3:
        count_or_one = await max2(session, count, Shared.constant([1]), ROW_BITS)
        inverse = await reciprocal(session, count_or_one, most.bit_length())
        return await truncate(session, inverse, QUOTIENT_FRACTION_BITS - FRACTION_BITS)
    if most == 2:
        return inverse
    counts = np.arange(3, most + 1)
    reached = await at_least(session, count, Shared.constant(counts), most.bit_length())
    steps = np.diff(np.rint(2**FRACTION_BITS / np.r_[2, counts])).astype(np.int64)
    return inverse + reached.scale(steps).sum()


async def _logits(
    session: Session, outcome: Outcome, coefficients: Shared, common: Shared
) -> Shared:
    """Features by classes, against the mean of the common classes, and zero for the others."""
    logits = await truncate(session, coefficients @ Shared.fixed(outcome.contrasts), FRACTION_BITS)
    count = common.sum()[None]
    inverse = await _inverse_count(session, count, outcome.classes)
    # Dividing last leaves exactly nothing where only one class is common.
    scaled_differences = await reduce_degree(session, logits * count - logits @ common[:, None])
    logits = await mul(session, await mul_fixed(session, scaled_differences, inverse), common)
    if session.protocol >= ProtocolVersion.V3:
        limit = Shared.fixed(LARGEST_EFFECT)
        return await clip(session, logits, -limit, limit, 1000)
    for _ in range(2):  # clips from below and negates, twice, and so clips on both sides
        logits = -await max2(session, logits, Shared.fixed(-LARGEST_EFFECT), FRACTION_BITS + 10)
    return logits


async def pool(session: Session, inputs: Inputs, plan: Plan, outcome: Outcome) -> Regression:
    """Combine the sites' inputs from `give` into one regression, which stays shared."""
    if session.protocol >= ProtocolVersion.V3:
        session = session.in_few_rounds()
    values, own, predictors = sum(outcome.sizes), outcome.own_values, outcome.predictor_values
    pooled = await pooled_frequencies(session, await inputs.total(2 * values), 2 * outcome.sizes)
    common, log_rates = pooled.common[values:], pooled.log_frequencies[values:][own]
    frequencies = pooled.frequencies[predictors]
    coefficients = await _coefficients(session, inputs, outcome, frequencies, common[predictors])
    logits = await _logits(session, outcome, coefficients, common[own])
    sample = (await inputs.each(plan.sampled_rows, outcome.features)).reshape(-1, outcome.features)
    intercepts = await calibrated(session, outcome, sample, logits, log_rates)
    return Regression(intercepts, logits[1:].transpose(), log_rates)
