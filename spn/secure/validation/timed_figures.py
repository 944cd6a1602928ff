"""`spn.validation.timed_reference.validate` on shares: from the histograms to what may be opened.

Every figure is rounded here, and one that is withheld becomes zero.
Range: under 2^20 rows, with weights of at most 2^10. Opens: masked values only.
"""

import numpy as np

from smpc.algebra import field
from smpc.functions.division import QUOTIENT_FRACTION_BITS, reciprocal
from smpc.functions.rounding import nearest_integer
from smpc.protocols.comparison import at_least, max2
from smpc.protocols.multiplication import mul, product, reduce_degree
from smpc.protocols.truncation import mul_fixed, truncate
from smpc.session import Session
from smpc.shares import Shared
from spn.disclosure.rounding import ROUNDED_TO
from spn.secure.validation import calibration, concordance, figures
from spn.secure.validation.arithmetic import zeros
from spn.secure.validation.calibration import WEIGHT_BITS
from spn.secure.validation.figures import COUNT_BITS, MEAN_BITS, STEP_COUNT_BITS, VARIANCE_BITS
from spn.validation.design import BIN_RISKS
from spn.validation.opened import precision_of
from spn.validation.reference import squared_errors
from spn.validation.timed import LEAST_TOTAL_WEIGHT, TimedDesign, observed_steps_in_one, shapes
from spn.validation.timed_reference import FEWEST_KNOWN_IF_EXACT, Histograms

_TOTAL_BITS = COUNT_BITS + WEIGHT_BITS
_LEAST_TOTAL = round(LEAST_TOTAL_WEIGHT * 2**WEIGHT_BITS)
_INFLUENCE_BITS, _HALFWAY_BITS = 40, 34


async def _inverse(session: Session, totals: Shared) -> Shared:
    """Of total weights as integers, or of the least total if that is more."""
    floored = await max2(session, totals, Shared.constant(_LEAST_TOTAL), _TOTAL_BITS)
    return await reciprocal(session, floored, _TOTAL_BITS)


async def _mean(
    session: Session, values: Shared, weights: Shared, squares: Shared, inverse: Shared
) -> tuple[Shared, Shared]:
    """`spn.validation.weighted.mean` along the first axis, of values from 0 to 1."""
    total = await reduce_degree(session, (weights * values).sum())
    average = await figures.mean_of(session, total, inverse)
    dropped = MEAN_BITS + QUOTIENT_FRACTION_BITS - WEIGHT_BITS - _INFLUENCE_BITS
    influences = await mul_fixed(session, values - average, inverse, dropped)
    dropped = WEIGHT_BITS + _INFLUENCE_BITS - _HALFWAY_BITS
    halfway = await mul_fixed(session, squares, influences, dropped)
    dropped = _HALFWAY_BITS + _INFLUENCE_BITS - VARIANCE_BITS
    return average, await truncate(session, (halfway * influences).sum(), dropped)


async def _all_of(session: Session, margins: list[Shared]) -> Shared:
    """Whether no margin is negative."""
    passed = await at_least(session, Shared.stack(margins), 0, _TOTAL_BITS)
    return await product(session, [passed[place] for place in range(len(passed))])


async def _estimates(
    session: Session, design: TimedDesign, sums: Histograms[Shared], enough: Shared
) -> dict[str, Shared]:
    weights, squares, totals = sums.weights, sums.squares, sums.weights.sum()
    inverses = await _inverse(session, Shared.concatenate([totals, totals.sum()[None]]))
    placements = await figures.placements_of(session, weights, inverses[:2])
    areas, area_variances = await _mean(session, placements, weights, squares, inverses[:2])
    errors = Shared.fixed(squared_errors().reshape(-1, 1), MEAN_BITS)
    flat = (each.reshape(-1, design.scored) for each in (weights, squares))
    brier, brier_variance = await _mean(session, errors, next(flat), next(flat), inverses[2])
    return await figures.four_figures(
        session,
        precision_of(design),
        Shared.stack([areas[1], brier]),
        Shared.stack([area_variances.sum(), brier_variance]),
        await calibration.fit(session, weights, squares),
        enough,
    )


async def _group_sums(session: Session, design: TimedDesign, sums: Histograms[Shared]) -> Shared:
    """Sums by groups by what is counted.

    The sums are the histograms' seven, and then the sum of the risks: plain, and weighted.
    """
    rows, groups = sums.counts[:, 2], []
    each = Shared.stack([rows.scale(1 << WEIGHT_BITS), sums.weights[:, 0] + sums.weights[:, 1]])
    risks = figures.weighted_by(each, BIN_RISKS[:, None])
    planes = [part.transpose(1, 0, 2) for part in (sums.counts, sums.weights, sums.squares)]
    summed = Shared.concatenate([*planes, risks]).transpose()
    for place in range(design.counted):
        groups.append(await figures.risk_group_sums(session, rows[:, place], summed[place]))
    return Shared.stack(groups).transpose()


async def _groups(
    session: Session, design: TimedDesign, histograms: Histograms[Shared], enough: Shared
) -> dict[str, Shared]:
    precision, every = precision_of(design), await _group_sums(session, design, histograms)
    sums = await mul(session, every, enough)
    counts, weights, squares = sums[:3], sums[3:5], sums[5:7]
    with_totals = Shared.concatenate(
        [every[:3, :1].transpose(1, 0, 2), counts[:, 1:].transpose(1, 0, 2)]
    )
    shown = await figures.disclosed(session, design, with_totals.transpose(1, 0, 2))
    known, has_weight = counts[:2].sum(), weights.sum() - _LEAST_TOTAL

    # The mean risk's rows, its divisor and its dividend.
    plain = Shared.stack([counts[2], counts[2].scale(1 << WEIGHT_BITS), sums[7]])
    weighted = Shared.stack([known, weights.sum(), sums[8]])
    chosen = plain + await mul(session, weighted - plain, histograms.is_late[: design.counted])
    inverses = await _inverse(session, Shared.stack([weights.sum(), chosen[1]]))
    has_mean = await _all_of(session, [has_weight, chosen[0] - precision.fewest_rows])
    means = await figures.mean_of(session, chosen[2], inverses[1])
    in_steps = means.scale(round(1 / precision.risk_step))
    mean_steps = await nearest_integer(session, in_steps, MEAN_BITS, STEP_COUNT_BITS)

    if design.exact:
        margins = [known - FEWEST_KNOWN_IF_EXACT]
        steps_in_one = zeros(*known.shape) + observed_steps_in_one(design, 0)
    else:
        margins = [counts[side] - precision.fewest_of_each for side in range(2)]
        steps_in_one = shown[2].scale(field.power(ROUNDED_TO, -1))  # it is a multiple of that
    has_observed = await _all_of(session, [has_weight, *margins])
    outcomes = Shared.fixed(np.arange(2)[:, None, None], MEAN_BITS)
    risks, variances = await _mean(session, outcomes, weights, squares, inverses[0])
    in_steps = await mul(session, risks, steps_in_one)
    steps = await nearest_integer(session, in_steps, MEAN_BITS, STEP_COUNT_BITS)
    logs = await figures.log_of_variances(session, variances)
    levels = await figures.error_levels(session, precision, logs)
    observed = await mul(session, Shared.stack([steps, levels]), has_observed)
    return {
        "counts": shown,
        "has_mean_risk": has_mean,
        "mean_risk_steps": await mul(session, mean_steps, has_mean),
        "has_observed": has_observed,
        "observed_steps": observed[0],
        "observed_levels": observed[1],
    }


async def to_open(
    session: Session, design: TimedDesign, sums: Histograms[Shared], without_outcome: Shared
) -> Shared:
    """The vector for `spn.validation.timed.read`. `without_outcome` is a vector of one."""
    precision, counts, weights = precision_of(design), sums.counts.sum(), sums.weights.sum()
    margins = [counts[:2].sum() - precision.fewest_rows, sums.is_stable - 1]
    for side in range(2):
        margins += [counts[side] - precision.fewest_of_each, weights[side] - _LEAST_TOTAL]
    enough = await _all_of(session, margins)
    arrays = {
        "without_outcome": await figures.disclosed(session, design, without_outcome),
        "c_index": await concordance.to_open(
            session, precision, sums.by_risk_and_time, sums.is_late[0]
        ),
        "enough_rows": enough,
        **await _estimates(session, design, sums, enough),
        **await _groups(session, design, sums, enough[: design.counted]),
    }
    return Shared.concatenate([arrays[name].reshape(-1) for name in shapes(design)])
