"""A party's part in training with differential privacy.

Floats differ between machines, so the first holder alone fits. It tells the others what to measure,
and in the end deals them the model.
"""

import asyncio
import io
from dataclasses import dataclass, fields
from functools import cached_property, partial
from typing import Any

import numpy as np

from fedspn.v1 import job_pb2 as pb
from fedspn.v1.model_pb2 import Privacy
from services.party.uses import note_held_out
from services.party.work.base import Turn
from services.party.work.modelling import ModelJob
from services.party.work.noisy import NoisyJob
from services.party.work.reading import Table
from smpc import field
from smpc.channel import Kind
from smpc.inputs import Inputs
from smpc.opening import open_value
from smpc.shares import Shared
from spn.dp import schedule, training
from spn.dp.mechanism import Mechanism, Noisy
from spn.dp.scoring import Scores
from spn.dp.statistics import Counts, Gradient, Pairs, Statistic
from spn.encoding import Codes
from spn.holdout import split_by_coins
from spn.secure.evaluation import SharedParameters

_STATISTICS: dict[str, Any] = {kind.__name__: kind for kind in (Counts, Pairs, Gradient, Scores)}


def _encoded(statistic: Statistic) -> bytes:
    arrays = {entry.name: getattr(statistic, entry.name) for entry in fields(statistic)}
    np.savez(buffer := io.BytesIO(), kind=type(statistic).__name__, **arrays)
    return buffer.getvalue()


def _decoded(payload: bytes) -> Statistic:
    with np.load(io.BytesIO(payload), allow_pickle=False) as arrays:
        values = {name: array if array.ndim else array.item() for name, array in arrays.items()}
    statistic: Statistic = _STATISTICS[values.pop("kind")](**values)
    return statistic


@dataclass(repr=False)
class _Lead:
    """The first holder's state in one attempt."""

    fitting: training.Fit
    measured: Noisy | None = None
    next: Statistic | training.Result | None = None
    exportable: bool = False


class PrivateTraining(NoisyJob, ModelJob):
    @cached_property
    def _costs(self) -> list[Mechanism]:
        return training.mechanisms(self._options, len(self._cast.holders), self._cast.threshold)

    async def check(self, turn: Turn) -> None:
        _ = self._plan
        if self._gives:
            await self._table()

    async def measure(self, turn: Turn) -> _Lead | None:
        number, phase = divmod(turn.part, schedule.PARTS)
        lead: _Lead | None = turn.attempt.results.get(pb.STAGE_MEASURE)
        if turn.part == 0 and self._site.name == self._cast.holders[0]:
            lead = _Lead(training.fit(self._plan, self._costs, self._checkpoint))
        if phase == 0 and lead:
            async with self._fitting:
                lead.next = await asyncio.to_thread(training.advance, lead.fitting, lead.measured)
        elif phase == 1:
            statistic = await self._announced(turn, lead)
            await self._promise(number, statistic, self._costs[number], partial(self._rows, number))
        elif phase == 2:
            measured = await self._open(turn, number, self._costs[number])
            if lead:
                lead.measured = measured
        return lead

    def _rows(self, number: int, table: Table) -> Codes:
        trained, kept = split_by_coins(table.codes, self._options.holdout, table.key)
        note_held_out(self._site.ledger.database, self._id, len(kept))
        return kept if schedule.measurements(self._options)[number].held_out else trained

    async def _announced(self, turn: Turn, lead: _Lead | None) -> Statistic:
        """The sites also say here whether they allow an export."""
        run, peers = await self._claimed(turn, self._cast.sites), self._site.peers
        forbids = field.from_integers([not self._site.config.policy.privacy.export])
        if not self._computes(turn.stage):
            async with peers.giving(run, turn.response.traffic) as (giver, channel):
                giver.give(forbids)
                return _decoded(await channel.receive(0, Kind.OPEN))
        async with peers.session(run, turn.response.traffic) as session:
            refusals = await Inputs(session, [forbids], run.places(self._cast.sites)).total(1)
            exportable = not field.to_integers(await open_value(session, refusals))[0]
            if lead is None:
                return _decoded(await session.channel.receive(0, Kind.OPEN))
            assert isinstance(lead.next, Statistic)
            lead.exportable, payload = exportable, _encoded(lead.next)
            for peer in range(1, len(run.parties)):
                session.channel.send(peer, Kind.OPEN, payload)
            return lead.next

    async def store(self, turn: Turn) -> None:
        if not self._computes(turn.stage):
            return
        lead, own = turn.attempt.results[pb.STAGE_MEASURE], None
        if lead:
            result, options = lead.next, self._options
            assert options.epsilon is not None
            manifest = self._manifest(result.holdout_log_density, result.validation)
            manifest.privacy.CopyFrom(
                Privacy(
                    epsilon=options.epsilon,
                    delta=options.privacy_delta,
                    threshold=self._cast.threshold,
                    exportable=lead.exportable,
                    note=result.note,
                )
            )
            own = manifest, SharedParameters(*map(Shared.fixed, vars(result.parameters).values()))
        await self._spread_and_store(turn, {0: 1}, own)
