"""What all jobs that read a site's table do alike."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

from fedspn.base.errors import InputError, JobError
from fedspn.base.wire.manifests import options_from, schema_from
from services.jobs.kinds import kind_of, subject
from services.party.config import FEWEST_POSSIBLE_ROWS
from services.party.datasets import Dataset, unordered_digest
from services.party.uses import begin_use
from services.party.work.base import SiteJob, Turn
from smpc.field import Elements
from smpc.inputs import Inputs
from smpc.session import Session
from spn.encoding import Codes
from spn.limits import MAX_POOLED_ROWS, MAX_SITE_ROWS
from spn.options import Options
from spn.schema import Schema

T = TypeVar("T")


@dataclass(frozen=True, repr=False)
class Table:
    codes: Codes
    key: bytes
    """Secret, and new for each job."""


class ReadingJob(SiteJob):
    _reading: asyncio.Task[Table] | None = None

    @cached_property
    def _dataset(self) -> Dataset:
        return self._site.dataset(self._request.dataset)

    @property
    def _schema(self) -> Schema:
        return schema_from(self._spec.schema_json)

    @cached_property
    def _options(self) -> Options:
        return options_from(self._request.options)

    @property
    def _gives(self) -> bool:
        return self._site.name in self._cast.sites

    @property
    def _min_rows(self) -> int:
        """With noise, nothing else may depend on the rows: not even whether there are enough."""
        alone = kind_of(self._request).writes_model and self._options.method != "joint"
        fewest = max(self._site.config.policy.min_rows, FEWEST_POSSIBLE_ROWS * alone)
        return 0 if self._options.epsilon else fewest

    async def _read(self, read: Callable[[], T]) -> T:
        """Why a table fails stays at the site, and even out of its log."""
        try:
            return await asyncio.to_thread(read)
        except InputError:
            raise JobError(
                f"the data of site {self._site.name} failed its check; "
                "`fedspn site check` shows its administrator why"
            ) from None

    async def _require_unchanged(self, fingerprint: bytes | None = None) -> None:
        fingerprint = fingerprint or await self._read(self._dataset.fingerprint)
        if not await asyncio.to_thread(self._site.ledger.pin_data, self._id, fingerprint):
            raise JobError(
                f"the table of site {self._site.name} changed during the job; train again"
            )

    async def _snapshot(self) -> Table:
        site, request = self._site, self._request
        most = MAX_SITE_ROWS if self._options.epsilon else MAX_POOLED_ROWS // len(self._cast.sites)
        codes, fingerprint = await self._read(lambda: self._dataset.snapshot(self._min_rows, most))
        await self._require_unchanged(fingerprint)

        def begin() -> bytes:
            names = site.dataset_name(request.dataset), subject(request, self._spec.version)
            used = unordered_digest(codes), self._dataset.describe(len(codes))
            return begin_use(site.ledger.database, self._id, *names, *used)

        return Table(codes, await asyncio.to_thread(begin))

    async def _table(self) -> Table:
        """The table is read once, however often the coordinator's call breaks."""
        if self._reading is None:
            self._reading = self._site.runtime.background.start(self._snapshot())
        return await asyncio.shield(self._reading)

    async def _pool(
        self,
        turn: Turn,
        give: Callable[[], Awaitable[Iterable[Elements]]],
        program: Callable[[Session, Inputs], Awaitable[T]],
    ) -> T | None:
        """A protocol's two halves: what a site gives, and what those that compute do with it."""
        own, peers = await give() if self._gives else (), self._site.peers
        run = await self._claimed(turn, self._cast.sites)
        if not self._computes(turn.stage):
            async with peers.giving(run, turn.response.traffic) as (giver, _):
                for array in own:
                    giver.give(array)
            return None
        async with peers.session(run, turn.response.traffic) as session:
            return await program(session, Inputs(session, own, run.places(self._cast.sites)))
