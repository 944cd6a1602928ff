"""What a holder keeps between the steps of `joint`, and the parts that all versions share.

Matrices here have values first, and components or rows last. Opens: masked values only.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from smpc.functions.division import QUOTIENT_FRACTION_BITS, reciprocal
from smpc.functions.exp import exp
from smpc.limits import FRACTION_BITS
from smpc.protocols.comparison import at_least, max_exact
from smpc.protocols.inputs import Inputs
from smpc.protocols.multiplication import mul
from smpc.protocols.truncation import mul_fixed, truncate
from smpc.session import Session
from smpc.shares import Shared
from spn.encoding import value_columns
from spn.learning.methods import joint
from spn.learning.methods.joint import Schedule
from spn.learning.plan import Plan
from spn.limits import ROW_BITS
from spn.secure.grouping import group_sums
from spn.secure.learning.frequencies import Frequencies, log_normalised, pooled_frequencies
from spn.secure.model.evaluation import SharedParameters

WEIGHT_BITS = 8
_TERMS_AT_ONCE = 2**20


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


class JointState(ABC):
    """One holder's state between the steps. Counts have `count_bits` fraction bits."""

    _table: _PooledTotals
    _model: SharedParameters

    def __init__(self, plan: Plan, schedule: Schedule, count_bits: int) -> None:
        self._schedule, self._sizes, self._count_bits = schedule, plan.sizes, count_bits
        self._mixture = plan.base_circuit.edge_structure
        self._widths: list[int] = np.bincount(self._mixture).tolist()
        self._smoothing = Shared.fixed(
            [joint.FIRST_SMOOTHING] * len(self._widths), self._count_bits
        )
        self._log_mixture_weights = Shared.fixed([0.0] * len(self._widths))
        # Each value's count, and last the rows, for each component.
        self._counts = Shared.fixed(np.zeros((sum(plan.sizes) + 1, len(self._mixture))))

    @property
    def parameters(self) -> SharedParameters:
        weights = self._model.log_weights + self._log_mixture_weights[self._mixture]
        return SharedParameters(self._model.log_leaves, weights)

    @abstractmethod
    async def step(self, session: Session, inputs: Inputs, step: int) -> None:
        """Take one step of EM, on what `give_step` yields at the sites."""

    @abstractmethod
    async def _first_log_leaves(self, session: Session, leaves: Shared) -> Shared:
        """Normalise the starting leaves, which are in fixed point, and take their logs."""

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
        seed_weights = seeds.scale(round(schedule.seed_lean * 2**FRACTION_BITS))
        leaves = pooled.frequencies + seed_weights + Shared.fixed(schedule.start_noise())
        log_leaves = await self._first_log_leaves(session, leaves.transpose())
        even = Shared.fixed(-np.log(self._widths)[self._mixture])
        self._model = SharedParameters(log_leaves.transpose(), even)

    async def _take_rows(
        self, session: Session, inputs: Inputs, count: int
    ) -> tuple[Shared, Shared]:
        """Every site's rows, and the part of all rows that each stands for."""
        width = sum(self._sizes) + 1
        given = (await inputs.each(count, width)).reshape(-1, width)
        parts = given[:, -1] * self._table.inverse_rows
        dropped = WEIGHT_BITS + QUOTIENT_FRACTION_BITS - FRACTION_BITS
        return given[:, :-1], await truncate(session, parts, dropped)

    def _slices(self, rows: int) -> list[slice]:
        count = -(-rows * len(self._mixture) // _TERMS_AT_ONCE)
        return [slice(rows * i // count, rows * (i + 1) // count) for i in range(count)]

    async def _floored(self, session: Session) -> Shared:
        """The counts, without those of a column or a component that too few rows reach."""
        groups = value_columns([*self._sizes, 1])
        floor = self._table.floor.scale(1 << self._count_bits)
        totals = group_sums(self._counts, groups)
        enough = await at_least(session, totals, floor, ROW_BITS + self._count_bits + 1)
        return await mul(session, self._counts, enough[groups])

    def _smoothed(self, counts: Shared, smoothing: Shared) -> Shared:
        """Return the leaves' smoothed counts at degree 2t, with FRACTION_BITS more bits."""
        table, columns = self._table, value_columns(self._sizes)
        prior = table.pooled.frequencies + Shared.fixed(joint.LEAST_PROBABILITY)
        return (
            counts[:-1] * table.pooled.common.scale(1 << FRACTION_BITS)[:, None]
            + group_sums(counts[:-1], columns)[columns] * table.rare[:, None]
            + prior[:, None] * smoothing[self._mixture]
        )

    def _with_weights(self, leaves: Shared, counts: Shared, bits: int) -> tuple[Shared, list[int]]:
        """Return what the M-step normalises, with the leaves' `bits`, and the groups' sizes."""
        leaves += Shared.fixed(joint.LEAST_COUNT, bits)
        weights = counts[-1] + Shared.fixed(joint.SPARE_WEIGHT, self._count_bits)
        parts = [leaves.transpose().reshape(-1), weights.scale(1 << (bits - self._count_bits))]
        return Shared.concatenate(parts), [*self._sizes * len(weights), *self._widths]

    def _as_model(self, logs: Shared) -> SharedParameters:
        """From the logs of what `_with_weights` returns, once they are normalised."""
        components = len(self._mixture)
        return SharedParameters(logs[:-components].reshape(components, -1), logs[-components:])

    async def _adopt(self, session: Session, blend_weights: Shared) -> None:
        """Set each mixture's smoothing and weight, from a weight for each smoothing and mixture."""
        mixtures = len(self._widths)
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
        self._smoothing = await mul_fixed(session, blend, Shared.fixed([most], self._count_bits))
