"""`joint` on shares. The model stays shared from its start, and no score is ever opened.

Each step is a session of its own, so that a job can show its progress. Matrices here have values
first, and components or rows last.

Rounds: about 70 for each step, and 700 more for the start and the choice of the smoothing.
Opens: masked values only.
"""

from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise

import numpy as np

from smpc.algebra import field
from smpc.algebra.field import Elements
from smpc.functions.division import reciprocal_within
from smpc.functions.exp_truncated import exp_negative
from smpc.functions.group_exponentials import GroupExponentials, Levels, group_exponentials
from smpc.functions.log import log_chunked
from smpc.functions.rough_log import rough_log
from smpc.limits import FRACTION_BITS, VALUE_BITS
from smpc.protocol_version import ProtocolVersion
from smpc.protocols.comparison import coarse_maximum
from smpc.protocols.inputs import Inputs
from smpc.protocols.lanes import PackedMatrix
from smpc.protocols.multiplication import local_matmul, reduce_degree
from smpc.protocols.rotation import rotated
from smpc.protocols.truncation import mul_fixed, truncate
from smpc.session import Session
from smpc.shares import Shared
from spn.encoding import Codes, Floats, one_hot, value_columns
from spn.learning.methods import joint
from spn.learning.methods.joint import Sample, Schedule
from spn.learning.plan import Plan
from spn.limits import MAX_POOLED_ROWS
from spn.secure.grouping import group_sums
from spn.secure.learning.methods.joint_state import WEIGHT_BITS, JointState
from spn.secure.learning.methods.joint_v2 import JointFitV2
from spn.secure.model.evaluation import SharedParameters

_COUNT_BITS = 19
_COUNT_RANGE = -17, MAX_POOLED_ROWS.bit_length()
"""Powers of two between which smoothed counts and their totals lie."""
_LOWEST_LOG_LEAF, _LOWEST_LOG_WEIGHT = -19, -23
_RECIPROCAL_ERROR = 1e-4


def schedule_of(plan: Plan, protocol: ProtocolVersion) -> Schedule:
    return Schedule(plan, is_v2=protocol < ProtocolVersion.V3)


def _give_rows(plan: Plan, codes: Codes, weights: Floats) -> Elements:
    scaled = np.rint(weights * 2**WEIGHT_BITS).astype(np.int64)
    return field.from_integers(np.column_stack([one_hot(codes, plan.sizes, np.int64), scaled]))


def give_step(
    plan: Plan, fit: Sample, step: int, protocol: ProtocolVersion = ProtocolVersion.V3
) -> Iterator[Elements]:
    """Yield a site's inputs to one step of `JointFit`."""
    schedule = schedule_of(plan, protocol)
    if step == 0:
        yield field.from_integers(np.r_[fit.sample_counts, fit.table_rows])
        yield field.from_integers([fit.floor])
        yield field.from_integers(one_hot(fit.seeds, plan.sizes, np.int64))
    yield _give_rows(plan, *fit.batch(schedule, step))
    if step == schedule.choice:
        yield _give_rows(plan, *fit.aside(schedule))


def start(plan: Plan, protocol: ProtocolVersion) -> JointState:
    """Return a holder's state before the first step."""
    schedule = schedule_of(plan, protocol)
    return JointFitV2(plan, schedule) if schedule.is_v2 else JointFit(plan, schedule)


def _not_negative(session: Session, truncated: Shared) -> Shared:
    """Add the most that a truncation can take from a number, so that 0 stays at least 0."""
    return truncated + (session.threshold + 1) // 2


def _with_ones(indicators: Shared) -> Shared:
    """Values by rows, and last a 1 for each row."""
    ones = Shared.constant(np.ones((1, len(indicators)), np.int64))
    return Shared.concatenate([indicators.transpose(), ones])


def _with_totals(x: Shared, sizes: Sequence[int]) -> Shared:
    """x, and after it the total of each group along the first axis."""
    return Shared.concatenate([x, group_sums(x, value_columns(sizes))])


def _less_totals(logs: Shared, sizes: Sequence[int]) -> Shared:
    """From the logs of what `_with_totals` returns, those of x over its group's total."""
    return logs[: -len(sizes)] - logs[-len(sizes) :][value_columns(sizes)]


class JointFit(JointState):
    def __init__(self, plan: Plan, schedule: Schedule) -> None:
        super().__init__(plan, schedule, _COUNT_BITS)
        self._lowest = _LOWEST_LOG_LEAF * len(plan.sizes) + _LOWEST_LOG_WEIGHT

    async def step(self, session: Session, inputs: Inputs, step: int) -> None:
        schedule, session = self._schedule, rotated(session.in_few_rounds(), step)
        if step == 0:
            await self._start(session, inputs)
        indicators, parts = await self._take_rows(session, inputs, schedule.site_rows)
        counts = await self._expect(session, _with_ones(indicators), _not_negative(session, parts))
        rate = round(schedule.rate(step) * 2**joint.RATE_BITS)
        kept = self._counts.scale((2**joint.RATE_BITS - rate) << (FRACTION_BITS - _COUNT_BITS))
        blend = kept + (counts * self._table.rows).scale(rate)
        blend = await truncate(session, blend, FRACTION_BITS - _COUNT_BITS + joint.RATE_BITS)
        self._counts = _not_negative(session, blend)
        counts = await self._floored(session) if step >= schedule.choice else self._counts
        if step == schedule.choice:
            await self._choose(session, inputs, counts)
        is_last = step == schedule.steps - 1
        self._model = await self._maximise(session, counts, self._smoothing, precise=is_last)

    async def _first_log_leaves(self, session: Session, leaves: Shared) -> Shared:
        logs = await rough_log(session, _with_totals(leaves, self._sizes), -29, 3, FRACTION_BITS)
        return _less_totals(logs, self._sizes)

    def _levels(self, session: Session) -> Levels:
        return Levels(self._widths, self._lowest, session.threshold)

    async def _exponentials(
        self, session: Session, model: SharedParameters, by_value: Shared
    ) -> GroupExponentials:
        levels = self._levels(session)
        logs = Shared.concatenate([model.log_leaves.transpose(), model.log_weights[None]])
        angles = await PackedMatrix(session, logs.transpose(), levels.period).times(by_value)
        return await group_exponentials(session, angles, levels)

    async def _weighted_counts(
        self, session: Session, by_value: Shared, terms: Shared, factors: Shared
    ) -> Shared:
        """Return by_value @ (terms * each mixture's factors)' at degree 2t.

        For each mixture, the factors multiply whichever of the two matrices is the smaller.
        """
        mixtures = [
            terms[start:end] for start, end in pairwise(accumulate(self._widths, initial=0))
        ]
        pairs = [sorted((own, by_value), key=len) for own in mixtures]
        products = [smaller * factors[place] for place, (smaller, _) in enumerate(pairs)]
        reduced = await reduce_degree(session, Shared.concatenate(products))
        counts, spans = [], pairwise(accumulate(map(len, products), initial=0))
        for (start, end), (_, larger) in zip(spans, pairs, strict=True):
            product = await local_matmul(reduced[start:end], larger.transpose())
            counts.append(product if larger is by_value else product.transpose())
        return Shared.concatenate(counts).transpose()

    async def _expect(self, session: Session, by_value: Shared, parts: Shared) -> Shared:
        """The E-step. Returns this batch's counts as fractions of all rows, in fixed point."""
        levels, counts, sum_bits = self._levels(session), [], VALUE_BITS - 1
        dropped = 2 * FRACTION_BITS - (sum_bits - levels.fraction_bits)
        for rows in self._slices(len(parts)):
            own = await self._exponentials(session, self._model, by_value[:, rows])
            inverse = await own.inverse_sums(session)
            factors = _not_negative(
                session, await mul_fixed(session, inverse, parts[rows], dropped)
            )
            counts.append(
                await self._weighted_counts(session, by_value[:, rows], own.terms, factors)
            )
        total = await truncate(session, Shared.stack(counts).sum(), sum_bits - FRACTION_BITS)
        return _not_negative(session, total)

    async def _maximise(
        self, session: Session, counts: Shared, smoothing: Shared, *, precise: bool = False
    ) -> SharedParameters:
        """The M-step. Only the model that is kept needs `precise` logarithms."""
        bits = _COUNT_BITS + FRACTION_BITS
        leaves = await reduce_degree(session, self._smoothed(counts, smoothing))
        smoothed, sizes = self._with_weights(leaves, counts, bits)
        logarithm = log_chunked if precise else rough_log
        logs = await logarithm(session, _with_totals(smoothed, sizes), *_COUNT_RANGE, bits)
        return self._as_model(_less_totals(logs, sizes))

    async def _scores(self, session: Session, counts: Shared, by_value: Shared) -> Shared:
        """Return each mixture's log-density of each row, for each smoothing in turn."""
        scores = []
        for smoothing in joint.SMOOTHINGS:
            session = rotated(session, 1)
            each = Shared.fixed([smoothing] * len(self._widths), _COUNT_BITS)
            model, by_row = await self._maximise(session, counts, each), []
            for rows in self._slices(by_value.shape[1]):
                own = await self._exponentials(session, model, by_value[:, rows])
                by_row.append((own.log_sums + await own.log_scales(session)).transpose())
            scores.append(Shared.concatenate(by_row).transpose())
        return Shared.concatenate(scores)

    async def _choose(self, session: Session, inputs: Inputs, counts: Shared) -> None:
        """Set each mixture's smoothing and weight, by EM on the rows that were kept aside."""
        indicators, parts = await self._take_rows(session, inputs, self._schedule.aside_rows)
        parts = _not_negative(session, parts)
        scores = await self._scores(session, counts, _with_ones(indicators))
        peaks = await coarse_maximum(session, scores, self._lowest)
        densities = await exp_negative(session, scores - peaks, self._lowest - 2)
        # A row's largest density is from 1 / e to e, and the blend adds up to just over 1.
        least, most = joint.LEAST_CHOICE / 2.8, 2.8 * (1.01 + len(scores) * joint.LEAST_CHOICE)
        blend = Shared.fixed(np.full(len(scores), 1 / len(scores)))
        for _ in range(joint.CHOICE_STEPS):
            mixed = await truncate(session, (densities * blend[:, None]).sum(), FRACTION_BITS)
            inverse = await reciprocal_within(session, mixed, least, most, _RECIPROCAL_ERROR)
            factors = await mul_fixed(session, inverse, parts)
            gains = await truncate(session, (densities * factors).transpose().sum(), FRACTION_BITS)
            blend = await mul_fixed(session, blend, gains) + Shared.fixed(joint.LEAST_CHOICE)
        await self._adopt(session, blend)
