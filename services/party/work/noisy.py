"""What all jobs with differential privacy do alike: prepare a noisy sum, and open it only once."""

import asyncio
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray

from fedspn.base.errors import JobError, RefusedError
from fedspn.base.trust.signing import decode
from fedspn.v1.measurement_pb2 import MeasurementRecord
from services.party.state import measurements, privacy_ledger
from services.party.state.fit_store import Snapshot
from services.party.work.base import Computation, StageCall
from services.party.work.reading import ReadingJob
from smpc.algebra import field
from smpc.algebra.field import Elements
from smpc.channel import MessageKind
from smpc.errors import CorruptionError
from smpc.functions.range_check import bounded_total, with_rows
from smpc.protocols.opening import open_result
from smpc.session import Session
from spn.dp.mechanism import Mechanism, Noisy
from spn.dp.statistics import Statistic
from spn.encoding import Codes
from spn.secure.noise import open_noisy

_MOST_ROWS = 60_000_000
"""Far above what a site can hold, as no row of an honest site may make the job fail."""
_NO_REFUND = "Its epsilon stays spent; start a new job"


@dataclass(frozen=True, repr=False)
class Contribution:
    """What a party adds to one noisy sum. It is in memory only, and belongs to one attempt."""

    size: int
    given: list[Elements]
    """A site's sums, and with a holdout its snapshot's id. Empty at a party that is no site."""
    noise: NDArray[np.int64]
    """Empty at a party that is no holder."""


def noisy_sum(record: MeasurementRecord, cost: Mechanism) -> Noisy:
    return cost.read(np.frombuffer(record.noisy_sum, "<i8"))


async def _all_records(session: Session, own: MeasurementRecord) -> list[MeasurementRecord]:
    for peer in session.to_peer:
        session.channel.send(peer, MessageKind.OPEN, own.SerializeToString())
    theirs = [await session.channel.receive(peer, MessageKind.OPEN) for peer in session.from_peer]
    return [own, *(decode(MeasurementRecord, payload) for payload in theirs)]


def _already_opened(records: Sequence[MeasurementRecord]) -> MeasurementRecord | None:
    """None if no holder has begun. Raises if one has, and the sum is lost."""
    opened = [record for record in records if record.noisy_sum]
    if any(record != opened[0] for record in opened):
        raise CorruptionError("the holders' records of a noisy sum do not agree")
    if not opened and any(record.begun for record in records):
        raise JobError(
            "the job was interrupted while a noisy sum was being opened, and a second opening "
            f"could reveal a patient. {_NO_REFUND}"
        )
    return opened[0] if opened else None


class NoisyJob(ReadingJob):
    async def _contribution(
        self, statistic: Statistic, cost: Mechanism, rows: Callable[[Snapshot], Codes]
    ) -> list[Contribution]:
        """One for each copy of the computation. A site is charged here, before a share leaves."""
        party, options = self._party, self._options
        snapshot = await self._snapshot() if self._gives else None

        def work() -> list[Contribution]:
            assert options.epsilon is not None
            given, noise = [], np.zeros(0, np.int64)
            if snapshot:
                name = party.dataset_name(self._request.dataset)
                charge = privacy_ledger.Charge(
                    self._id, name, options.epsilon, options.privacy_delta
                )
                privacy_ledger.charge(party.state.database, party.config, charge)
                codes = rows(snapshot)
                sums = field.from_integers(cost.part(statistic, codes))
                given.append(with_rows(self._protocol, sums, len(codes)))
                if options.holdout:
                    given.append(field.from_integers([int.from_bytes(snapshot.id)]))
            if party.name in self._participants.holders:
                noise = cost.noise(statistic.size)
            return [
                Contribution(statistic.size, [array.copy() for array in given], noise.copy())
                for _ in range(2)
            ]

        try:
            return await asyncio.to_thread(work)
        except RefusedError as error:
            raise RefusedError(f"site {party.name} refuses the job: {error}") from None

    def _require_same_snapshots(self, first: bytes, now: bytes) -> None:
        """A site that draws its holdout anew would make some rows pay for the model and the scores.

        A snapshot's id is random, so this does not depend on whether the site's table has changed.
        """
        before, after = (np.frombuffer(ids, field.ELEMENT) for ids in (first, now))
        if len(changed := np.flatnonzero(before != after)):
            name = self._participants.sites[changed[0]]
            raise JobError(
                f"site {name} was restored or lost its disk during the job, and no longer knows "
                f"which rows it kept back. {_NO_REFUND}",
                party=name,
            )

    async def _open_once(
        self, call: StageCall, number: int, own: Sequence[Contribution], announcement: bytes = b""
    ) -> MeasurementRecord | None:
        """At the holders, the job's noisy sum with that number: now opened, or from before."""
        database = self._party.state.database
        stored, first = [
            await asyncio.to_thread(measurements.recorded, database, self._id, each)
            for each in (number, 0)
        ]

        @cache
        def begin() -> asyncio.Future[None]:
            """Both copies of the computation wait for the one write."""
            write = asyncio.to_thread(measurements.begin, database, self._id, number)
            return asyncio.ensure_future(write)

        def give(copy: int) -> Iterator[Elements]:
            return iter(own[copy].given)

        async def program(run: Computation) -> MeasurementRecord:
            session, mine, ids = run.session, own[run.copy], b""
            longest = Mechanism.sensitivity(mine.size)
            total = await bounded_total(session, run.inputs, mine.size, longest, _MOST_ROWS)
            if self._options.holdout:
                ids = (
                    await open_result(session, await run.inputs.each(1), "snapshot ids")
                ).tobytes()
            if earlier := _already_opened(await _all_records(session, stored)):
                return earlier
            if number:
                self._require_same_snapshots(first.snapshot_ids, ids)
            await begin()
            opened = await open_noisy(session, total, mine.noise)
            return MeasurementRecord(
                begun=True,
                noisy_sum=opened.astype("<i8").tobytes(),
                announcement=announcement,
                snapshot_ids=ids,
            )

        if not (results := await self._pool(call, program, give)):
            return None
        record = self._party.peers.agreed(results)
        await asyncio.to_thread(measurements.keep, database, self._id, number, record)
        return record
