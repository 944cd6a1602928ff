"""`joint` under protocol version 2, for jobs with a party of release 0.2. Its messages must stay.

Rounds: about 140 for each step. Opens: masked values only.
"""

import numpy as np

from smpc.functions.log import log, log_chunked
from smpc.functions.softmax import Exponentials, exponentiate, inverse_sums
from smpc.limits import FRACTION_BITS
from smpc.protocols.comparison import max2
from smpc.protocols.inputs import Inputs
from smpc.protocols.multiplication import local_matmul, mul, to_leaders
from smpc.protocols.truncation import mul_fixed, truncate
from smpc.session import Session
from smpc.shares import Shared
from spn.learning.methods import joint
from spn.learning.methods.joint import Schedule
from spn.learning.plan import Plan
from spn.limits import ROW_BITS
from spn.secure.learning.frequencies import log_normalised
from spn.secure.learning.methods.joint_state import JointState
from spn.secure.model.evaluation import SharedParameters

_PART_BITS = 27
"""Fraction bits of a row's weight, as a fraction of all rows.

Together with a term's 52 bits, a sum of such products can still be truncated.
"""
_COUNT_BITS, _FINE_BITS = 16, 30
"""Fraction bits of counts, and of counts that a tiny probability has multiplied."""
_LOWEST_LOG = -40
"""A lower bound on any log-probability or log-weight."""


class JointFitV2(JointState):
    def __init__(self, plan: Plan, schedule: Schedule) -> None:
        super().__init__(plan, schedule, _COUNT_BITS)
        self._lowest = _LOWEST_LOG * (len(plan.sizes) + 1)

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

    async def _first_log_leaves(self, session: Session, leaves: Shared) -> Shared:
        return await log_normalised(session, leaves, self._sizes, -24, 3, FRACTION_BITS)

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

    async def _maximise(
        self, session: Session, counts: Shared, smoothing: Shared
    ) -> SharedParameters:
        """The M-step. Returns the smoothed and normalised counts as log-parameters."""
        wide = self._smoothed(counts, smoothing)
        leaves = await truncate(session, wide, FRACTION_BITS + _COUNT_BITS - _FINE_BITS)
        both, sizes = self._with_weights(leaves, counts, _FINE_BITS)
        return self._as_model(
            await log_normalised(session, both, sizes, -17, ROW_BITS + 1, _FINE_BITS)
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
        await self._adopt(session, blend_weights)
