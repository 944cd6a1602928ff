"""A party's part in counting the values of every column."""

import asyncio
from collections.abc import Iterable
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from fedspn.base.wire.manifests import checked_table
from fedspn.v1.job_pb2 import Counts
from services.party.work.base import Turn
from services.party.work.noisy import NoisyJob
from smpc import field
from smpc.field import Elements
from smpc.inputs import Inputs
from smpc.session import Session
from spn.dp.mechanism import Mechanism, rho_for
from spn.dp.statistics import Table
from spn.secure.rounding import open_rounded


class Tabulating(NoisyJob):
    _own: NDArray[np.int64] | None = None

    @cached_property
    def _counted(self) -> Table:
        return checked_table(self._schema, self._request.by)

    async def check(self, turn: Turn) -> None:
        _ = self._counted
        if self._gives:
            await self._table()

    async def count(self, turn: Turn) -> None:
        """The first part is each site's own work, which may be long. The second opens."""
        epsilon = self._options.epsilon
        opened = await (self._with_noise(turn, epsilon) if epsilon else self._rounded(turn))
        if opened is not None:
            opened.schema_json = self._spec.schema_json
            turn.response.counts.CopyFrom(opened)

    async def _with_noise(self, turn: Turn, epsilon: float) -> Counts | None:
        rho, counted = rho_for(epsilon, self._options.privacy_delta), self._counted
        cost = Mechanism(rho, len(self._cast.holders), self._cast.threshold)
        if turn.part == 0:
            await self._promise(0, counted, cost, lambda table: table.codes)
        elif noisy := await self._open(turn, 0, cost):
            counts = np.rint(noisy.values * counted.length).astype(np.int64)
            return Counts(counts=counts, deviation=round(noisy.deviation * counted.length, 6))
        return None

    async def _rounded(self, turn: Turn) -> Counts | None:
        if self._gives and self._own is None:
            self._own = await asyncio.to_thread(self._counted.counts, (await self._table()).codes)

        async def give() -> Iterable[Elements]:
            assert self._own is not None
            return [field.from_integers(self._own)]

        async def program(session: Session, inputs: Inputs) -> Counts:
            return Counts(
                counts=await open_rounded(session, await inputs.total(self._counted.size))
            )

        return await self._pool(turn, give, program) if turn.part else None
