"""What all jobs that read a site's table do alike."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable
from functools import cached_property, partial
from typing import TypeVar

from fedspn.base.errors import InputError, JobError
from fedspn.base.schemas.lookup import column_position
from fedspn.base.tables.selection import SelectedRows, Selection
from fedspn.base.wire.manifests import schema_from
from services.party.datasets import Dataset, unordered_digest
from services.party.state.data_provenance import begin_use
from services.party.state.fit_store import Snapshot
from services.party.study_snapshot import pinned
from services.party.work.base import Computation, PartyJob, StageCall
from smpc.algebra.field import Elements
from smpc.errors import ImplausibleInputError
from smpc.protocols.inputs import InputParty, Inputs
from smpc.session import Session
from spn.disclosure.rounding import WITHHELD_UP_TO
from spn.limits import MAX_POOLED_ROWS
from spn.schema import Schema
from spn.secure.disclosure import cohort_floor

T = TypeVar("T")
_FOLLOW_UP_RULES = ", which also refuses a negative time, entry after exit, and dates as times"
"""It is said of any failure in a job with a time, so it does not tell which rule was broken."""


class ReadingJob(PartyJob):
    _reading: asyncio.Task[Snapshot] | None = None

    @cached_property
    def _dataset(self) -> Dataset:
        return self._party.dataset(self._request.dataset)

    @property
    def _dataset_name(self) -> str:
        return self._party.dataset_name(self._request.dataset)

    @property
    def _schema(self) -> Schema:
        return schema_from(self._spec.schema_json)

    @property
    def _gives(self) -> bool:
        return self._party.name in self._participants.sites

    @cached_property
    def _positions(self) -> list[int]:
        """Where the data set has each column of the job's schema."""
        return self._dataset.schema.positions_of(self._schema)

    @cached_property
    def _selection(self) -> Selection:
        numbers = tuple(
            self._positions[column_position(self._schema, name, "the schema")]
            for name in self._kind.number_columns
        )
        follow_up = self._kind.follow_up_columns(self._spec)
        return Selection(tuple(self._request.options.where), numbers=numbers, follow_up=follow_up)

    @property
    def _has_follow_up(self) -> bool:
        return bool(self._kind.follow_up_columns(self._spec))

    async def check(self, call: StageCall) -> None:
        self._kind.check_schema(self._schema, len(self._participants.sites))
        if self._gives:
            await self._party.sources.unless_stalled(self._dataset_name, self._reading_task())

    async def cohort(self, call: StageCall) -> None:
        """Fails the job if the cohort is too small over all sites together."""
        rows = await self._rows_that_count() if self._gives else 0
        floor = self._party.config.policy.min_rows
        if not self._request.options.exact:  # or this would show a count that a table withholds
            floor = max(floor, WITHHELD_UP_TO + 1)
        results = await self._pool(
            call,
            lambda run: cohort_floor.reaches_floor(run.session, run.inputs),
            lambda copy: cohort_floor.give(rows, floor),
        )
        if results and not self._party.peers.agreed(results):
            raise JobError(self._too_small())

    async def _rows_that_count(self) -> int:
        """How many of this site's rows count towards the cohort's floor."""
        return len((await self._snapshot()).codes)

    def _too_small(self) -> str:
        return (
            "the cohort has too few patients over all sites together: fewer than a site's "
            "`min_rows`, or than a table would show; widen its conditions"
        )

    async def _read(self, read: Callable[[], T]) -> T:
        """Why a table fails stays at the site, and even out of its log."""
        try:
            return await self._party.sources.read(self._dataset_name, read)
        except InputError:
            rules = _FOLLOW_UP_RULES if self._has_follow_up else ""
            raise JobError(
                f"the data of site {self._party.name} failed its check{rules}; "
                "`fedspn site check` shows its administrator why"
            ) from None

    async def _require_unchanged(self, fingerprint: bytes | None = None) -> None:
        fingerprint = fingerprint or await self._read(
            partial(self._dataset.fingerprint, self._selection)
        )
        if not await asyncio.to_thread(self._party.state.pin_data, self._id, fingerprint):
            raise JobError(
                f"the table of site {self._party.name} changed during the job; train again"
            )

    def _begin_use(self, selected: SelectedRows) -> Snapshot:
        party, request, rows = self._party, self._request, selected.narrowed(self._positions)
        names = party.dataset_name(request.dataset), self._kind.subject(self._spec.version)
        used = self._dataset.describe(rows.remaining[0], self._positions)
        if request.options.where:
            used["cohort_rows"] = len(rows.codes)
        key = begin_use(party.state.database, self._id, *names, unordered_digest(rows.codes), used)
        return Snapshot(rows.codes, key, numbers=rows.numbers, remaining=rows.remaining)

    def _pinned_snapshot(self) -> Snapshot:
        """For a job with noise, where failing on a changed table would tell of the change."""
        if (snapshot := self._party.fits.load_snapshot(self._id)) is None:
            snapshot = self._begin_use(self._dataset.select(self._selection, row_by_row=True))
            self._checkpoint()
            self._party.fits.save_snapshot(self._id, snapshot)
        return snapshot

    async def _snapshot_from_source(self) -> Snapshot:
        """A study's step reads the study's snapshot wherever another job reads the table."""
        if study_id := self._request.step_of.study_id:
            self._dataset = await asyncio.to_thread(pinned, self._party, self._dataset, study_id)
        return await self._take_snapshot()

    async def _take_snapshot(self) -> Snapshot:
        if self._options.epsilon:
            return await self._read(self._pinned_snapshot)
        most = MAX_POOLED_ROWS // len(self._participants.sites)
        fewest = self._party.config.policy.min_rows
        read = partial(self._dataset.snapshot, self._selection, fewest, most)
        rows, fingerprint = await self._read(read)
        await self._require_unchanged(fingerprint)
        return await asyncio.to_thread(self._begin_use, rows)

    def _reading_task(self) -> asyncio.Task[Snapshot]:
        """The table is read once, however often the coordinator's call breaks."""
        if self._reading is None:
            self._reading = self._party.runtime.background.start(self._snapshot_from_source())
        return self._reading

    async def _snapshot(self) -> Snapshot:
        return await asyncio.shield(self._reading_task())

    async def _pool(
        self,
        call: StageCall,
        program: Callable[[Computation], Awaitable[T]],
        give: Callable[[int], Iterable[Elements]],
        after_giving: Callable[[InputParty], Awaitable[None]] | None = None,
    ) -> list[T]:
        """A protocol's two halves: what those that compute do, and what a site gives to it.

        Both run in two copies, and `give` takes the copy's number. A site that does not compute
        goes on with `after_giving`, and gets an empty list.
        """
        run, peers = await self._claimed(call, self._participants.sites), self._party.peers

        async def at_site(giver: InputParty, copy: int) -> None:
            for array in give(copy):
                giver.give(array)
            if after_giving:
                await after_giving(giver)

        def at_holder(session: Session, copy: int) -> Awaitable[T]:
            inputs = Inputs(
                session, give(copy) if self._gives else (), run.places(self._participants.sites)
            )
            return program(Computation(session, inputs, copy, call.attempt))

        if not self._computes(call.stage):
            await peers.give(run, call.response.traffic, at_site)
            return []
        try:
            return await peers.compute(run, call.response.traffic, at_holder)
        except ImplausibleInputError as error:
            name = self._participants.sites[error.site]
            message = f"site {name} gave sums that its rows cannot add up to; check its machine"
            raise JobError(message, party=name) from None
