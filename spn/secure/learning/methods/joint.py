"""`joint` on shares. The model stays shared from its start, and no score is ever opened.

Each step is a session of its own, so that a job can show its progress. Matrices here have values
first, and components or rows last.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from smpc.algebra import field
from smpc.algebra.field import Elements
from smpc.functions.division import QUOTIENT_FRACTION_BITS, reciprocal
from smpc.functions.exp import exp
from smpc.functions.log import log, log_chunked
from smpc.functions.softmax import Exponentials, exponentiate, inverse_sums
from smpc.limits import FRACTION_BITS
from smpc.protocols.comparison import at_least, max2, max_exact
from smpc.protocols.inputs import Inputs
from smpc.protocols.multiplication import local_matmul, mul, to_leaders
from smpc.protocols.truncation import mul_fixed, truncate
from smpc.session import Session
from smpc.shares import Shared
from spn.encoding import Codes, Floats, one_hot, value_columns
from spn.learning.methods import joint
from spn.learning.methods.joint import Sample, Schedule
from spn.learning.plan import Plan
from spn.limits import ROW_BITS
from spn.secure.grouping import group_sums
from spn.secure.learning.frequencies import Frequencies, log_normalised, pooled_frequencies
from spn.secure.model.evaluation import SharedParameters

_WEIGHT_BITS = 8
_PART_BITS = 27
"""Fraction bits of a row's weight, as a fraction of all rows.

Together with a term's 52 bits, a sum of such products can still be truncated.
"""
_COUNT_BITS = 16
_FINE_BITS = 14
"""Extra fraction bits, for counts that are multiplied by a tiny probability."""
_TERMS_AT_ONCE = 2**20
_LOWEST_LOG = -40
"""A lower bound on any log-probability or log-weight."""


def _give_rows(plan: Plan, codes: Codes, weights: Floats) -> Elements:
    scaled = np.rint(weights * 2**_WEIGHT_BITS).astype(np.int64)
    return field.from_integers(np.column_stack([one_hot(codes, plan.sizes, np.int64), scaled]))


def give_step(plan: Plan, fit: Sample, step: int) -> Iterator[Elements]:
    """Yield a site's inputs to one step of `JointFit`."""
    schedule = Schedule(plan)
    if step == 0:
        yield field.from_integers(np.r_[fit.sample_counts, fit.table_rows])
        yield field.from_integers([fit.floor])
        yield field.from_integers(one_hot(fit.seeds, plan.sizes, np.int64))
    yield _give_rows(plan, *fit.batch(schedule, step))
    if step == schedule.choice:
        yield _give_rows(plan, *fit.aside(schedule))


@dataclass(frozen=True)
class _PooledTotals:
    """What is known of all rows together before the first step."""

    pooled: Frequencies
    rows: Shared
    inverse_rows: Shared
    """With QUOTIENT_FRACTION_BITS."""
    floor: Shared
    rare: Shared
    """The part of each value's probability that does not depend on a component's counts."""


class JointFit:
    """One holder's state between the steps."""

    _table: _PooledTotals
    _model: SharedParameters

    def __init__(self, plan: Plan) -> None:
        self._plan, self._schedule, self._sizes = plan, Schedule(plan), plan.sizes
        self._mixture = plan.base_circuit.edge_structure
        self._widths: list[int] = np.bincount(self._mixture).tolist()
        self._lowest = _LOWEST_LOG * (len(plan.sizes) + 1)
        self._smoothing = Shared.fixed([joint.FIRST_SMOOTHING] * len(self._widths), _COUNT_BITS)
        self._log_mixture_weights = Shared.fixed([0.0] * len(self._widths))
        # Each value's count, and last the rows, for each component.
        self._counts = Shared.fixed(np.zeros((sum(plan.sizes) + 1, len(self._mixture))))

    @property
    def parameters(self) -> SharedParameters:
        weights = self._model.log_weights + self._log_mixture_weights[self._mixture]
        return SharedParameters(self._model.log_leaves, weights)

    async def step(self, session: Session, inputs: Inputs, step: int) -> None:
        schedule = self._schedule
        if step == 0:
            await self._start(session, inputs)
        indicators, parts = await self._take_rows(session, inputs, schedule.site_rows)
        counts = await self._expect(session, indicators, parts)
        rate = round(schedule.rate(step) * 2**joint.RATE_BITS)
        kept = self._counts.scale((2**joint.RATE_BITS - rate) << (FRACTION_BITS - _COUNT_BITS))
        blend = kept + (counts * self._table.rows).scale(rate)
        blend = await truncate(session, blend, FRACTION_BITS - _COUNT_BITS + joint.RATE_BITS)
        # Rounding can leave a count of nothing just below zero, where it has no logarithm.
        self._counts = await max2(session, blend, Shared.constant(0), ROW_BITS + _COUNT_BITS + 1)
        counts = await self._floored(session) if step >= schedule.choice else self._counts
        if step == schedule.choice:
            await self._choose(session, inputs, counts)
        self._model = await self._maximise(session, counts, self._smoothing)

    async def _start(self, session: Session, inputs: Inputs) -> None:
        values, schedule = sum(self._sizes), self._schedule
        totals = await inputs.total(values + 1)
        pooled, rows = await pooled_frequencies(session, totals[:-1], self._sizes), totals[-1:]
        floor = await max_exact(session, await inputs.each(1), ROW_BITS)
        rare = await mul(session, pooled.frequencies, -pooled.common + 1)
        inverse_rows = await reciprocal(session, rows, ROW_BITS)
        rare += Shared.fixed(joint.LEAST_PROBABILITY)
        self._table = _PooledTotals(pooled, rows, inverse_rows, floor, rare)

        by_site = await inputs.each(schedule.seed_rows, values)
        seeds = by_site.transpose(1, 0, 2).reshape(-1, values)[: len(self._mixture)]
        seed_weights = seeds.scale(joint.SEED_LEAN << FRACTION_BITS)
        leaves = pooled.frequencies + seed_weights + Shared.fixed(schedule.start_noise())
        log_leaves = await log_normalised(
            session, leaves.transpose(), self._sizes, -24, 3, FRACTION_BITS
        )
        even = Shared.fixed(-np.log(self._widths)[self._mixture])
        self._model = SharedParameters(log_leaves.transpose(), even)

    async def _take_rows(
        self, session: Session, inputs: Inputs, count: int
    ) -> tuple[Shared, Shared]:
        """Every site's rows, and the part of all rows that each stands for."""
        width = sum(self._sizes) + 1
        given = (await inputs.each(count, width)).reshape(-1, width)
        parts = given[:, -1] * self._table.inverse_rows
        dropped = _WEIGHT_BITS + QUOTIENT_FRACTION_BITS - FRACTION_BITS
        return given[:, :-1], await truncate(session, parts, dropped)

    def _slices(self, rows: int) -> list[slice]:
        count = -(-rows * len(self._mixture) // _TERMS_AT_ONCE)
        return [slice(rows * i // count, rows * (i + 1) // count) for i in range(count)]

    async def _exponentials(
        self, session: Session, model: SharedParameters, indicators: Shared
    ) -> Exponentials:
        product = await local_matmul(model.log_leaves, indicators.transpose())
        leaves = await to_leaders(session, product)
        weighted = leaves + model.log_weights[:, None]
        return await exponentiate(session, weighted, self._widths, self._lowest)

    async def _weighted(self, session: Session, terms: Exponentials, parts: Shared) -> Shared:
        """Return, for each group and row, the row's weight divided by the sum of the
        group's terms.
        """
        inverses = await inverse_sums(session, terms)
        return await mul_fixed(session, inverses, parts, 2 * FRACTION_BITS - _PART_BITS)

    async def _expect(self, session: Session, indicators: Shared, parts: Shared) -> Shared:
        """The E-step. Returns this batch's counts as fractions of all rows, in fixed point."""
        ones, counts = Shared.constant(np.ones((1, len(indicators)), np.int64)), []
        by_value = Shared.concatenate([indicators.transpose(), ones])
        for rows in self._slices(len(indicators)):
            terms = await self._exponentials(session, self._model, indicators[rows])
            factors = await self._weighted(session, terms, parts[rows])
            responsibilities = await mul(session, terms.terms, factors[self._mixture])
            counts.append(await local_matmul(by_value[:, rows], responsibilities.transpose()))
        dropped = terms.fraction_bits + _PART_BITS - FRACTION_BITS
        return await truncate(session, Shared.stack(counts).sum(), dropped)

    async def _floored(self, session: Session) -> Shared:
        """The counts, without those of a column or a component that too few rows reach."""
        groups = value_columns([*self._sizes, 1])
        floor = self._table.floor.scale(1 << _COUNT_BITS)
        totals = group_sums(self._counts, groups)
        enough = await at_least(session, totals, floor, ROW_BITS + _COUNT_BITS + 1)
        return await mul(session, self._counts, enough[groups])

    async def _maximise(
        self, session: Session, counts: Shared, smoothing: Shared
    ) -> SharedParameters:
        """The M-step. Returns the smoothed and normalised counts as log-parameters."""
        table, columns = self._table, value_columns(self._sizes)
        prior = table.pooled.frequencies + Shared.fixed(joint.LEAST_PROBABILITY)
        leaves = (
            counts[:-1] * table.pooled.common.scale(1 << FRACTION_BITS)[:, None]
            + group_sums(counts[:-1], columns)[columns] * table.rare[:, None]
            + prior[:, None] * smoothing[self._mixture]
        )
        leaves = await truncate(session, leaves, FRACTION_BITS - _FINE_BITS)
        leaves += Shared.fixed(joint.LEAST_COUNT, _COUNT_BITS + _FINE_BITS)
        weights = (counts[-1] + Shared.fixed(joint.SPARE_WEIGHT, _COUNT_BITS)).scale(
            1 << _FINE_BITS
        )
        both = Shared.concatenate([leaves.transpose().reshape(-1), weights])
        sizes = [*self._sizes * len(weights), *self._widths]
        log_both = await log_normalised(
            session, both, sizes, -17, ROW_BITS + 1, _COUNT_BITS + _FINE_BITS
        )
        return SharedParameters(
            log_both[: -len(weights)].reshape(len(weights), -1), log_both[-len(weights) :]
        )

    async def _log_densities(
        self, session: Session, model: SharedParameters, indicators: Shared
    ) -> Shared:
        """Return each mixture's log-density of each row, as rows by mixtures."""
        results = []
        for rows in self._slices(len(indicators)):
            terms = await self._exponentials(session, model, indicators[rows])
            log_sums = await log_chunked(session, terms.sums, -2, 14, FRACTION_BITS)
            results.append((terms.peaks + log_sums).transpose())
        return Shared.concatenate(results)

    async def _choose(self, session: Session, inputs: Inputs, counts: Shared) -> None:
        """Set each mixture's smoothing and weight, by EM on the rows that were kept aside."""
        indicators, parts = await self._take_rows(session, inputs, self._schedule.aside_rows)
        mixtures, scores = len(self._widths), []
        for smoothing in joint.SMOOTHINGS:
            model = await self._maximise(
                session, counts, Shared.fixed([smoothing] * mixtures, _COUNT_BITS)
            )
            scores.append((await self._log_densities(session, model, indicators)).transpose())
        candidates = Shared.concatenate(scores)
        log_blend = Shared.fixed(np.zeros(len(candidates)))
        for _ in range(joint.CHOICE_STEPS):
            weighted = candidates + log_blend[:, None]
            terms = await exponentiate(session, weighted, [len(candidates)], self._lowest - 16)
            wide = (terms.terms * await self._weighted(session, terms, parts)).transpose().sum()
            blend_weights = await truncate(
                session, wide, terms.fraction_bits + _PART_BITS - FRACTION_BITS
            )
            blend_weights += Shared.fixed(joint.LEAST_CHOICE)
            log_blend = await log(session, blend_weights, -13, 1, FRACTION_BITS)
        by_mixture = blend_weights.reshape(-1, mixtures).transpose().reshape(-1)
        tried = len(joint.SMOOTHINGS)
        both = Shared.concatenate([by_mixture, blend_weights.reshape(-1, mixtures).sum()])
        sizes = [tried] * mixtures + [mixtures]
        log_both = await log_normalised(session, both, sizes, -13, 1, FRACTION_BITS)
        self._log_mixture_weights = log_both[-mixtures:]
        within = (
            (await exp(session, log_both[:-mixtures], -16)).reshape(mixtures, tried).transpose()
        )
        most = max(joint.SMOOTHINGS)
        below = Shared.fixed(np.log(np.array(joint.SMOOTHINGS) / most))[:, None]
        blend = await exp(
            session, await truncate(session, (within * below).sum(), FRACTION_BITS), -16
        )
        self._smoothing = await mul_fixed(session, blend, Shared.fixed([most], _COUNT_BITS))
