"""A party's part in a regression.

The holders keep what each part opens on disk, and a retry repeats that and computes nothing. Or a
value that lies near the edge between two roundings could be opened both ways.
"""

import asyncio
from collections.abc import Iterator
from dataclasses import dataclass

from fedspn.base.effects.request import design_of
from fedspn.base.effects.wire import part_bytes, part_from, result_message
from fedspn.base.errors import UnavailableError
from fedspn.v1 import job_pb2 as pb
from fedspn.v1.measurement_pb2 import MeasurementRecord
from services.jobs.kinds.regression import Regression
from services.jobs.steps import Stage
from services.party.state import measurements
from services.party.work.base import Computation, StageCall
from services.party.work.reading import ReadingJob
from smpc.algebra.field import Elements
from smpc.channel import MessageKind
from smpc.errors import CorruptionError
from smpc.protocols.inputs import InputParty
from smpc.session import Session
from spn.effects.design import Integers
from spn.effects.estimates import fit_of
from spn.effects.progress import Progress
from spn.effects.rows import Rows
from spn.effects.sums import site_sums
from spn.secure.effects import parts


@dataclass(frozen=True, repr=False)
class _Ready:
    """What a party has for the next part. Only a site has rows and sums."""

    progress: Progress
    rows: Rows | None = None
    sums: Integers | None = None


def _ready(progress: Progress, rows: Rows | None) -> _Ready:
    return _Ready(progress, rows, None if rows is None else site_sums(progress, rows))


def _the_same(records: list[bytes]) -> bytes:
    """Empty if there are none."""
    if len(set(records)) > 1:
        raise CorruptionError("the holders' records of a step of the regression do not agree")
    return records[0] if records else b""


async def _opened_before(session: Session, own: bytes) -> bytes:
    """What any holder has kept of this part from an earlier attempt. One round."""
    for peer in session.to_peer:
        session.channel.send(peer, MessageKind.OPEN, own)
    theirs = [await session.channel.receive(peer, MessageKind.OPEN) for peer in session.from_peer]
    return _the_same([record for record in (own, *theirs) if record])


class RegressionWork(ReadingJob):
    """A site adds up its rows before it answers the call that comes before the part that needs
    them. So a large site keeps only the coordinator waiting, and never a run on shares."""

    kind = Regression

    async def check(self, call: StageCall) -> _Ready:  # type: ignore[override]
        await super().check(call)
        design, rows = design_of(self._schema, Regression(self._request).asked), None
        if self._gives:
            snapshot = await self._snapshot()
            rows = await asyncio.to_thread(Rows.of, design, snapshot.codes, snapshot.numbers)
        return await asyncio.to_thread(_ready, Progress.start(design), rows)

    async def screen(self, call: StageCall) -> _Ready:
        return await self._advance(call, pb.STAGE_CHECK)

    async def estimate(self, call: StageCall) -> _Ready:
        return await self._advance(call, pb.STAGE_SCREEN)

    async def report(self, call: StageCall) -> None:
        """The sites that do not compute are not told what it opens."""
        ready = self._ready_for(call, pb.STAGE_ESTIMATE)
        if opened := await self._run_part(call, ready, tell_sites=False):
            fit = fit_of(ready.progress, part_from(opened))
            message = result_message(fit, self._spec.schema_json, self._participants.sites)
            call.response.result = message.SerializeToString()

    def _ready_for(self, call: StageCall, stage_before: Stage) -> _Ready:
        """Raises UnavailableError unless this party has done every earlier part, and only those."""
        done, source = call.attempt.parts_done, call.stage if call.part else stage_before
        if done[stage_before] != self._steps[stage_before].parts or done[call.stage] != call.part:
            raise UnavailableError(f"site {self._party.name} restarted, and lost this attempt")
        ready: _Ready = call.attempt.results[source]
        return ready

    async def _advance(self, call: StageCall, stage_before: Stage) -> _Ready:
        ready = self._ready_for(call, stage_before)
        opened = await self._run_part(call, ready, tell_sites=True)
        return await asyncio.to_thread(_ready, ready.progress.after(part_from(opened)), ready.rows)

    async def _run_part(self, call: StageCall, ready: _Ready, *, tell_sites: bool) -> bytes:
        """What the part opens, or nothing at a site that is not told."""
        database, number = self._party.state.database, ready.progress.parts_done
        holders = self._participants.points(self._steps[call.stage])
        parties = len({*holders, *self._participants.sites})
        kept = await asyncio.to_thread(measurements.recorded, database, self._id, number)
        told: list[bytes] = []

        async def at_holder(run: Computation) -> bytes:
            if opened := await _opened_before(run.session, kept.opened):
                await parts.skip_part(run.inputs, ready.progress)
            else:
                opened = part_bytes(await parts.run_part(run.session, run.inputs, ready.progress))
            for site in range(len(holders), parties):
                run.session.channel.send(site, MessageKind.OPEN, opened if tell_sites else b"")
            return opened

        async def after_giving(giver: InputParty) -> None:
            receive = giver.channel.receive
            told.append(
                _the_same([await receive(h, MessageKind.OPEN) for h in range(len(holders))])
            )

        def give(copy: int) -> Iterator[Elements]:
            assert ready.sums is not None
            return parts.give(ready.sums, self._protocol)

        results = await self._pool(call, at_holder, give, after_giving)
        opened = self._party.peers.agreed(results or told)
        if results:
            record = MeasurementRecord(opened=opened)
            await asyncio.to_thread(measurements.keep, database, self._id, number, record)
        return opened
