"""A party's part in counting every column's values and any life table, and in summarising."""

import asyncio
import math
from functools import cached_property
from typing import Any

import numpy as np

from fedspn.base.curves.request import checked_life_table
from fedspn.base.errors import UnavailableError
from fedspn.base.table1.wire import checked_summaries, result_message
from fedspn.base.wire.manifests import checked_table
from fedspn.v1.job_pb2 import Counts, LifeTable
from fedspn.v1.tabulation_pb2 import TableResult
from services.jobs.kinds.tabulation import Tabulation
from services.party.work.base import Computation, StageCall
from services.party.work.noisy import Contribution, NoisyJob, noisy_sum
from smpc.algebra import field
from smpc.algebra.field import Elements
from smpc.functions.range_check import bounded_total, with_rows
from spn.dp.life_table import TableAndTally
from spn.dp.mechanism import Mechanism, rho_for
from spn.dp.statistics import CrossTabulation
from spn.limits import MAX_SITE_ROWS
from spn.secure.disclosure.rounding import open_counts
from spn.secure.summaries.pooling import summarise
from spn.secure.summaries.questions import Answers, Sites
from spn.summaries.plan import Summaries
from spn.summaries.site import SiteNumbers
from spn.survival.life_table import LifeTablePlan


class TabulationWork(NoisyJob):
    kind = Tabulation

    @cached_property
    def _counted(self) -> CrossTabulation:
        return checked_table(self._schema, self._request.by)

    @cached_property
    def _life_table(self) -> LifeTablePlan | None:
        return checked_life_table(self._schema, self._request)

    @cached_property
    def _with_tally(self) -> TableAndTally | None:
        """What a job with noise and a time measures."""
        table, plan = self._counted, self._life_table
        return TableAndTally(table.sizes, table, plan) if plan else None

    @cached_property
    def _cost(self) -> Mechanism:
        rho = rho_for(self._request.options.epsilon, self._options.privacy_delta)
        return Mechanism(rho, len(self._participants.holders), self._participants.threshold)

    async def count(self, call: StageCall) -> list[Contribution] | list[Elements] | None:
        """The first part is each site's own work, which may be long. The second opens."""
        if call.part == 0 and self._options.epsilon:
            return await self._own_noisy_part()
        if call.part == 0:
            return await self._own_counts()
        own = self._first_part(call)
        opening = self._open_noisy if self._options.epsilon else self._open_without_noise
        if opened := await opening(call, own):
            opened.schema_json = self._spec.schema_json
            call.response.counts.CopyFrom(opened)
            call.response.result = TableResult(sites=self._participants.sites).SerializeToString()
        return None

    async def summarize(self, call: StageCall) -> list[SiteNumbers] | None:
        """In the first part, each site sorts its numbers. The second opens."""
        plan = checked_summaries(self._schema, self._request)
        if call.part == 0 and not self._gives:
            return []
        if call.part == 0:
            rows = await self._snapshot()
            table = rows.codes, rows.numbers, rows.remaining
            return [await asyncio.to_thread(SiteNumbers, plan, *table) for _ in range(2)]
        # A helper has no answers. A site has them twice, for the two copies of the computation.
        answers = [Answers(own, self._protocol) for own in self._first_part(call)]

        async def program(run: Computation) -> Summaries:
            own = answers[run.copy] if answers else None
            return await summarise(Sites(run.session, run.inputs, own), plan)

        unstarted = iter(answers)
        results = await self._pool(
            call,
            program,
            lambda copy: answers[copy].prepared(),
            lambda giver: next(unstarted).give_all(giver),
        )
        if results:
            result = result_message(self._participants.sites, self._party.peers.agreed(results))
            call.response.result = result.SerializeToString()
        return None

    def _first_part(self, call: StageCall) -> Any:
        """What the stage's first part returned. It is used once."""
        if (own := call.attempt.results.pop(call.stage, None)) is None:
            raise UnavailableError(f"site {self._party.name} restarted, and lost this attempt")
        return own

    async def _own_noisy_part(self) -> list[Contribution]:
        if (both := self._with_tally) is None:
            return await self._contribution(self._counted, self._cost, lambda rows: rows.codes)
        return await self._contribution(
            both, self._cost, lambda rows: both.rows(rows.codes, rows.numbers)
        )

    async def _own_counts(self) -> list[Elements]:
        """For each copy of the computation."""
        if not self._gives:
            return []
        rows, plan = await self._snapshot(), self._life_table
        counts = await asyncio.to_thread(self._counted.counts, rows.codes)
        if plan:
            more = await asyncio.to_thread(
                lambda: plan.counts(plan.coded(rows.codes, rows.numbers))
            )
            counts = np.concatenate([counts, more])
        return [
            with_rows(self._protocol, field.from_integers(counts), len(rows.codes))
            for _ in range(2)
        ]

    async def _open_noisy(self, call: StageCall, own: list[Contribution]) -> Counts | None:
        if (record := await self._open_once(call, 0, own)) is None:
            return None
        noisy, size, both = noisy_sum(record, self._cost), self._counted.size, self._with_tally
        scale = both.table_scale if both else self._counted.length
        counts = np.rint(noisy.values[:size] * scale).astype(np.int64)
        opened = Counts(counts=counts, deviation=round(noisy.deviation * scale, 6))
        if both:
            table = both.plan.from_tally(noisy.values[size:] * both.tally_scale)
            opened.life_table.counts.extend(table.flat().round(3))
            opened.life_table.deviation = noisy.deviation * both.tally_scale
        return opened

    async def _open_without_noise(self, call: StageCall, own: list[Elements]) -> Counts | None:
        size, length = self._counted.size, self._counted.length
        if plan := self._life_table:
            size, length = size + plan.size, math.hypot(length, plan.length)
        exact = self._request.options.exact

        async def program(run: Computation) -> Counts:
            total = await bounded_total(run.session, run.inputs, size, length, MAX_SITE_ROWS)
            opened = await open_counts(run.session, total, exact=exact)
            counts, more = np.split(opened, [self._counted.size])
            return Counts(counts=counts, life_table=LifeTable(counts=more) if plan else None)

        results = await self._pool(call, program, lambda copy: [own[copy]])
        return self._party.peers.agreed(results) if results else None
