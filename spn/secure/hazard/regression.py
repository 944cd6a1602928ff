"""`spn.hazard.regression` and `spn.hazard.support` on shares.

Opens: masked values, the bits of `Support`, and whether each site's sums are within bounds.
The coefficients stay on shares throughout.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from smpc.algebra import field
from smpc.algebra.field import Elements
from smpc.functions.exp_truncated import exp_negative
from smpc.functions.linear_solve import SYSTEM_BITS, solve
from smpc.functions.log import log
from smpc.functions.logaddexp import group_logsumexps
from smpc.functions.range_check import bounded_total, with_rows
from smpc.limits import FRACTION_BITS
from smpc.protocol_version import ProtocolVersion
from smpc.protocols.comparison import at_least, max2
from smpc.protocols.inputs import Inputs
from smpc.protocols.multiplication import local_matmul, matmul, mul
from smpc.protocols.opening import open_result
from smpc.protocols.truncation import mul_fixed, truncate
from smpc.session import Session
from smpc.shares import Shared
from spn.encoding import Floats, value_columns
from spn.hazard import regression as clear
from spn.hazard.layout import SurvivalLayout
from spn.hazard.regression import LARGEST_LOG_FACTOR, LEAST_EVENTS, LOWEST_LOG_BASELINE, SiteHazards
from spn.hazard.support import SiteSupport, count_size, observed_intervals
from spn.learning.frequencies import COMMON_FROM
from spn.limits import MAX_SITE_ROWS, ROW_BITS
from spn.outcome.regression import LARGEST_EFFECT
from spn.secure.grouping import group_sums
from spn.secure.hazard.arithmetic import BOUND, capped_exp, clipped
from spn.secure.learning.frequencies import pooled_frequencies

_FACTOR_BITS, _SCALE_BITS, _COEFFICIENT_BITS = 28, 12, 20
_SOLVER_STEPS = 64
"""For a system too large to invert. Each Newton step corrects what the one before left short."""


@dataclass(frozen=True)
class HazardRegression:
    log_baseline: Shared
    effects: Shared
    log_mean_hazards: Shared


@dataclass(frozen=True)
class _Cases:
    """All sites' cases, one site after another."""

    design: Shared
    events: Shared
    exposure: Shared
    weights: Shared

    async def factors(
        self, session: Session, by_interval: Shared, effects: Shared
    ) -> tuple[Shared, Shared]:
        """Return the exponentials of a log for each interval, and as a column those of the sum of
        each case's effects. They have _FACTOR_BITS, so that their products can be truncated."""
        scores = (await matmul(session, self.design, effects[:, None]))[:, 0]
        both = await capped_exp(
            session, Shared.concatenate([by_interval, scores]), LARGEST_LOG_FACTOR
        )
        both = await truncate(session, both, FRACTION_BITS - _FACTOR_BITS)
        return both[: len(by_interval)], both[len(by_interval) :, None]


def _row_length(layout: SurvivalLayout) -> float:
    """The most that one patient adds to the length of a site's curvature and slope, in fixed point.

    A site's own fit expects about as many events as it has, so at most one for each patient. The
    slope has each of them times its log-hazard, which is under 8, and x |log x| <= 1 for x <= 1.
    """
    cells = len(layout.predictor_sizes) + 1
    slope = math.sqrt(cells) * (64 + layout.intervals)
    return 4 * math.hypot(slope, cells) * (1 << SYSTEM_BITS)


def give(layout: SurvivalLayout, site: SiteHazards, support: SiteSupport) -> Iterator[Elements]:
    """Yield a site's inputs to `open_support`, and then those to `pool`."""
    yield field.from_integers(support.support_counts)
    yield field.from_integers(site.patient_counts[layout.predictor_values])
    yield field.from_floats(np.r_[site.interval_events, site.interval_exposure], FRACTION_BITS)
    upper = site.rest_curvature[np.triu_indices(layout.coefficients)]
    sums = field.from_floats(np.r_[site.rest_slope, upper], SYSTEM_BITS)
    yield with_rows(ProtocolVersion.V3, sums, site.patients)
    yield field.from_floats(layout.design(site.cases), 0)
    yield field.from_floats(site.case_events, FRACTION_BITS)
    yield field.from_floats(site.case_exposure, FRACTION_BITS)
    yield field.from_floats(site.case_weights, _SCALE_BITS)
    yield field.from_floats(site.expected_scales, _SCALE_BITS)


async def open_support(
    session: Session, inputs: Inputs, layout: SurvivalLayout
) -> tuple[bool, ...]:
    """Open what `Support.read` takes."""
    counts = await inputs.total(count_size(layout))
    is_enough = await at_least(session, counts, COMMON_FROM, ROW_BITS)
    opened = field.to_integers(await open_result(session, is_enough, "follow-up"))
    return tuple(map(bool, opened))


async def _rest(session: Session, inputs: Inputs, layout: SurvivalLayout) -> tuple[Shared, Shared]:
    """The pooled curvature and slope of the patients who are no cases."""
    size = layout.coefficients
    count = size + size * (size + 1) // 2
    given = await bounded_total(session, inputs, count, _row_length(layout), MAX_SITE_ROWS)
    places = np.zeros((size, size), np.intp)
    places[np.triu_indices(size)] = np.arange(size, count)
    return given[np.maximum(places, places.T)], given[:size]


async def _log_counts(session: Session, x: Shared) -> Shared:
    """For fixed-point counts from LEAST_EXPOSURE up."""
    return await log(session, x, -13, 37, FRACTION_BITS)


async def _derivatives(
    session: Session, cases: _Cases, rest: tuple[Shared, Shared], plain: Shared
) -> Shared:
    """Return a Newton step's matrix with the gradient as one more column, with SYSTEM_BITS."""
    intervals, (curvature, slope) = cases.events.shape[1], rest
    baseline, ratios = await cases.factors(session, plain[:intervals], plain[intervals:])
    expected = await mul_fixed(session, cases.exposure, baseline, _FACTOR_BITS)
    expected = await mul_fixed(session, expected, ratios, _FACTOR_BITS)
    twice_weights, residuals = cases.events + expected, cases.events - expected
    weighted = await mul(session, cases.design, twice_weights.transpose().sum()[:, None])
    twice_residuals = residuals.scale(2).transpose().sum()[None]
    left = Shared.concatenate([twice_weights.transpose(), weighted.transpose(), twice_residuals])
    of_effects = (await local_matmul(left, cases.design)).transpose()
    of_baseline = Shared.concatenate(
        [
            twice_weights.sum()[None].scale(np.eye(intervals, dtype=np.int64)),
            of_effects[:, :intervals],
            residuals.sum().scale(2)[None],
        ]
    ).transpose()
    both = Shared.concatenate([of_baseline, of_effects])
    both = await truncate(session, both, FRACTION_BITS + 1 - SYSTEM_BITS)

    short = await truncate(session, plain, FRACTION_BITS - _COEFFICIENT_BITS)
    pull = slope - await truncate(session, (curvature @ short[:, None])[:, 0], _COEFFICIENT_BITS)
    return both + Shared.concatenate([curvature, pull[None]]).transpose()


async def _newton(
    session: Session,
    layout: SurvivalLayout,
    cases: _Cases,
    rest: tuple[Shared, Shared],
    counts: Shared,
    start: Shared,
) -> Shared:
    """Return the coefficients of the plain indicators. `start` is the first baseline."""
    intervals, columns = layout.intervals, value_columns(layout.predictor_sizes)
    pooled = await pooled_frequencies(session, counts, layout.predictor_sizes)
    frequencies, (ridge, diagonal) = pooled.frequencies, clear.penalties(layout)
    wanted = Shared.concatenate([Shared.constant([1] * intervals), pooled.common])

    async def centred_rows(x: Shared) -> Shared:
        """`centring.T @ x`."""
        totals = group_sums(x[intervals:], columns)[columns]
        means = await mul_fixed(session, totals, frequencies[:, None])
        return Shared.concatenate([x[:intervals], x[intervals:] - means])

    centred = plain = Shared.concatenate([start, Shared.constant([0] * len(columns))])
    for _ in range(clear.NEWTON_STEPS):
        both = await centred_rows(await _derivatives(session, cases, rest, plain))
        matrix = await centred_rows(both[:, :-1].transpose())
        matrix += Shared.fixed(np.diag(diagonal), SYSTEM_BITS)
        penalty = centred * Shared.fixed(ridge, SYSTEM_BITS)
        gradient = both[:, -1] - await truncate(session, penalty, FRACTION_BITS)
        centred += await solve(session, matrix, gradient, wanted, _SOLVER_STEPS)
        means = group_sums(centred[intervals:] * frequencies, columns)
        means = await truncate(session, means, FRACTION_BITS)
        plain = Shared.concatenate([centred[:intervals], centred[intervals:] - means[columns]])
    return plain


async def log_cumulative(session: Session, log_baseline: Shared, parts: Floats) -> Shared:
    """Return log(parts @ exp(log_baseline)), for public parts from 0 to 1."""
    log_parts = np.log(np.maximum(parts, math.exp(-64)))
    terms = log_baseline[:, None] + Shared.fixed(log_parts.T)
    return (await group_logsumexps(session, terms, [len(terms)], 128))[0]


async def _log_mean_hazards(
    session: Session, baseline: Shared, ratios: Shared, weights: Shared
) -> Shared:
    cumulative = await log_cumulative(session, baseline, np.tri(len(baseline)))
    cumulative = await capped_exp(session, cumulative, LARGEST_LOG_FACTOR)
    hazards = await mul_fixed(session, cumulative, ratios, _FACTOR_BITS)
    curves = await exp_negative(session, -hazards, -(2**20))
    survivors = await truncate(session, (curves * weights[:, None]).sum(), _SCALE_BITS)
    everyone = weights.sum()[None].scale(1 << (FRACTION_BITS - _SCALE_BITS))
    survivors = Shared.concatenate([everyone, survivors]) + Shared.fixed(clear.LEAST_SURVIVAL)
    logs = await log(session, survivors, -17, ROW_BITS, FRACTION_BITS)
    # Exactly, as even a slightly negative hazard would have no logarithm.
    hazards = await max2(session, logs[:-1] - logs[1:], Shared.constant(0), FRACTION_BITS + 7)
    hazards += Shared.fixed(clear.LEAST_MEAN_HAZARD)
    return await log(session, hazards, -17, BOUND.bit_length(), FRACTION_BITS)


async def pool(
    session: Session,
    inputs: Inputs,
    layout: SurvivalLayout,
    site_cases: int,
    is_enough: Sequence[bool],
) -> HazardRegression:
    """Combine the sites' inputs into one regression, which stays shared.

    `site_cases` is how many cases each site gives, and `is_enough` is from `open_support`.
    """
    session = session.in_few_rounds()
    intervals, values = layout.intervals, sum(layout.predictor_sizes)
    counts, totals = await inputs.total(values), await inputs.total(2 * intervals)
    rest = await _rest(session, inputs, layout)
    design, events, exposure = [
        (await inputs.each(site_cases, width)).reshape(-1, width)
        for width in (values, intervals, intervals)
    ]
    cases = _Cases(design, events, exposure, (await inputs.each(site_cases)).reshape(-1))
    scales = await inputs.each(intervals)

    log_totals = await _log_counts(
        session, totals + Shared.fixed(np.repeat([LEAST_EVENTS, 1], intervals))
    )
    log_events = log_totals[:intervals]
    start = log_events - log_totals[intervals:]
    plain = await _newton(session, layout, cases, rest, counts, start)
    effects = await clipped(session, plain[intervals:], -LARGEST_EFFECT, LARGEST_EFFECT)

    _, ratios = await cases.factors(session, start, effects)
    by_site = (exposure * ratios).reshape(-1, site_cases, intervals).transpose(1, 0, 2).sum()
    by_site = await mul(session, await truncate(session, by_site, _FACTOR_BITS), scales)
    weighted = await truncate(session, by_site.sum(), _SCALE_BITS)
    log_weighted = await _log_counts(session, weighted + Shared.fixed(clear.LEAST_EXPOSURE))
    baseline = await clipped(
        session, log_events - log_weighted, LOWEST_LOG_BASELINE, LARGEST_LOG_FACTOR
    )
    lowest = Shared.fixed(LOWEST_LOG_BASELINE)
    baseline = (baseline - lowest).scale(
        np.array(observed_intervals(layout, is_enough), np.int64)
    ) + lowest
    means = await _log_mean_hazards(session, baseline, ratios, cases.weights)
    return HazardRegression(baseline, effects, means)
