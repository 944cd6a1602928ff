"""`spn.learning.validation` on shares, for a model whose components are ordered by class.

Opens: the rounded figures, and zero in place of those that are withheld. Never an exact count.
"""

from dataclasses import replace

import numpy as np

from smpc.algebra import field
from smpc.functions.division import QUOTIENT_FRACTION_BITS, reciprocal
from smpc.functions.exp import exp
from smpc.functions.logsumexp import logsumexp
from smpc.functions.rounding import nearest_integer, nearest_multiple
from smpc.limits import FRACTION_BITS
from smpc.protocol_version import ProtocolVersion
from smpc.protocols.comparison import at_least, max2
from smpc.protocols.inputs import Inputs
from smpc.protocols.multiplication import matmul, mul, reduce_degree
from smpc.protocols.opening import open_result
from smpc.protocols.truncation import mul_fixed, truncate
from smpc.session import Session
from smpc.shares import Shared
from spn.learning import validation as v
from spn.learning.plan import Plan
from spn.outcome.regression import Outcome
from spn.secure.learning.holdout import batches
from spn.secure.model.evaluation import SharedParameters, root_terms

_COUNT_BITS = 24
_STEP_BITS = 8


async def _risks(
    session: Session, plan: Plan, outcome: Outcome, parameters: SharedParameters, indicators: Shared
) -> Shared:
    """Return the risks as classes by rows.

    The rows' own cells in the outcome's column are ignored.
    """
    others, lowest = outcome.predictor_values, plan.circuit.lowest_log_value
    predictors = replace(parameters, log_leaves=parameters.log_leaves[:, others])
    rows = indicators[:, others]
    if session.protocol >= ProtocolVersion.V3:
        by_copy = await root_terms(session, plan.circuit, predictors, rows, outcome.classes)
    else:  # release 0.2 reduces the degree at every party here
        leaves = await matmul(session, predictors.log_leaves, rows.transpose())
        terms = (leaves + parameters.log_weights[:, None]).reshape(outcome.classes, -1, len(rows))
        by_copy = terms.transpose(1, 0, 2).reshape(terms.shape[1], -1)
    joint = (await logsumexp(session, by_copy, lowest)).reshape(outcome.classes, -1)
    return await exp(session, joint - await logsumexp(session, joint, lowest), lowest)


async def _tally(session: Session, risks: Shared, labels: Shared) -> tuple[Shared, Shared]:
    """Rows, cases and the sum of risks at or above each threshold, by class; and squared errors."""
    classes = v.scored_classes(len(risks))
    labelled, cases = labels.sum(), labels[classes]
    risks = await mul(session, risks[classes], labelled)
    thresholds = Shared.fixed(v.THRESHOLDS)[:, None, None]
    above = await at_least(session, risks, thresholds, FRACTION_BITS + 1)
    tallies = [(above * weights).transpose().sum() for weights in (labelled, cases, risks)]
    errors = risks - cases.scale(1 << FRACTION_BITS)
    squares = await mul_fixed(session, errors, errors)
    return Shared.stack(tallies).transpose(0, 2, 1), squares.reshape(-1).sum()[None]


def _between(above: Shared) -> Shared:
    """Turn totals at or above each threshold into totals between it and the next."""
    return above - Shared.concatenate([above[1:], above[:1].scale(0)])


async def _ratios(session: Session, a: Shared, counts: Shared, fraction_bits: int = 0) -> Shared:
    """Return a / counts in fixed point.

    The ratio must be at most 2, and a must be 0 if counts is.
    """
    divisors = await max2(session, counts, Shared.constant(1), _COUNT_BITS)
    inverses = await reciprocal(session, divisors, _COUNT_BITS)
    dropped_bits = QUOTIENT_FRACTION_BITS - FRACTION_BITS
    if fraction_bits:
        kept_bits = 20
        a = await truncate(session, a, fraction_bits - kept_bits)
        dropped_bits += kept_bits
    return await mul_fixed(session, a, inverses, dropped_bits)


async def _auc(session: Session, rows: Shared, cases: Shared) -> tuple[Shared, Shared]:
    """Return the mean AUC of the classes that have enough rows, and whether any class has."""
    sides = Shared.stack([cases, rows - cases])
    enough = await at_least(session, sides[:, 0], v.FEWEST_CASES, _COUNT_BITS)
    scored = await mul(session, enough[0], enough[1])
    rates = await _ratios(session, sides, sides[:, :1])
    heights = rates[0].scale(2) - _between(rates[0])
    areas = await truncate(session, (heights * _between(rates[1])).sum(), FRACTION_BITS + 1)
    total, count = (await mul(session, areas, scored)).sum()[None], scored.sum()[None]
    mean_area = await _ratios(session, total, count, FRACTION_BITS)
    return mean_area, await at_least(session, count, 1, _COUNT_BITS)


async def _above_deciles(session: Session, above: Shared) -> Shared:
    """Return the totals at or above the threshold that is nearest to each decile of the risks.

    `above` is thresholds by (rows, events, sum of risks) by classes. The result has deciles in
    place of thresholds.
    """
    rows = above[:, 0]
    wanted = Shared.stack([rows[0].scale(2 * tenths) for tenths in range(v.DECILES, 0, -1)])
    surplus = (rows[:-1] + rows[1:]).scale(v.DECILES)[:, None] - wanted
    reached = await at_least(session, surplus, Shared.constant(v.TIE_BREAKS), _COUNT_BITS)
    changes = reached[:, :, None] * (above[1:] - above[:-1])[:, None]
    return await reduce_degree(session, changes.sum()) + above[0]


async def _merged(session: Session, above: Shared, fewest: int) -> Shared:
    """Merge neighbouring tenths into groups of at least `fewest` rows, for each class.

    Returns tenths by (rows, events, sum of risks) by classes. A group's totals stand at its last
    tenth, and its other tenths are zero.
    """
    tenths, groups = _between(above), []
    rest = Shared.concatenate([above[1:, 0], Shared.constant([[fewest] * above.shape[-1]])])
    leaves_enough = await at_least(session, rest, fewest, _COUNT_BITS)
    open_group = tenths[0].scale(0)
    for place in range(len(tenths)):
        open_group += tenths[place]
        has_enough = await at_least(session, open_group[:1], fewest, _COUNT_BITS)
        closes = await mul(session, has_enough, leaves_enough[place : place + 1])
        groups.append(await mul(session, open_group, closes))
        open_group -= groups[-1]
    return Shared.stack(groups)


async def validate(
    session: Session, inputs: Inputs, plan: Plan, outcome: Outcome, parameters: SharedParameters
) -> v.Validation:
    """The sites give their rows as for the mean log-density."""
    values, parts = sum(plan.sizes), []
    for count in batches(plan, session.threshold):
        indicators = (await inputs.each(count, values)).reshape(-1, values)
        risks = await _risks(session, plan, outcome, parameters, indicators)
        parts.append(await _tally(session, risks, indicators[:, outcome.own_values].transpose()))
    above = await reduce_degree(session, Shared.stack([part[0] for part in parts]).sum())
    errors, rows = Shared.stack([part[1] for part in parts]).sum(), above[0, 0, :1]

    auc, has_auc = await _auc(session, above[0], above[1])
    classes, values_scored = above.shape[-1], list[int | None]([None])
    if session.protocol >= ProtocolVersion.V3:
        deciles = await _above_deciles(session, above.transpose(1, 0, 2))
        groups = await _merged(session, deciles, v.FEWEST_ROWS)
        if classes > 1:
            values_scored = list(range(classes))
    else:
        pooled = above[:, v.TENTHS].transpose().sum()[..., None]
        groups = await _merged(session, pooled, v.FEWEST_ROWS * classes)
    groups = groups.transpose(2, 0, 1).reshape(-1, 3)
    sums = Shared.concatenate([errors, groups[:, 2]])
    counts = Shared.concatenate([rows, groups[:, 0]])
    means = Shared.concatenate([auc, await _ratios(session, sums, counts, FRACTION_BITS)])
    steps = np.array([v.AUC_STEP, v.BRIER_STEP] + [v.RISK_STEP] * len(groups))
    scaled = means.scale(np.rint(1 / steps).astype(np.int64))
    figures = await nearest_integer(session, scaled, FRACTION_BITS, _STEP_BITS + 1)
    coarse = await nearest_multiple(
        session, Shared.concatenate([counts, groups[:, 1]]), v.COUNT_STEP, _COUNT_BITS
    )
    enough = await at_least(session, rows, v.FEWEST_ROWS, _COUNT_BITS)
    shown = await mul(session, Shared.concatenate([has_auc, figures, coarse]), enough)

    opened = field.to_integers(await open_result(session, shown, "validation")).astype(np.int64)
    flag, units, sizes, events = np.split(opened, np.cumsum([1, len(figures), len(counts)]))
    area, brier, *predicted = (units * steps).round(6).tolist()
    if not sizes[0]:
        return v.Validation(None, None, None, ())
    owners = [value for value in values_scored for _ in range(v.DECILES)]
    table = map(v.Group, predicted, events.tolist(), sizes[1:].tolist(), owners)
    calibration = v.in_order(group for group in table if group.rows)
    return v.Validation(int(sizes[0]), area if flag[0] else None, brier, calibration)
