"""What all jobs with differential privacy do alike: promise a release, and then open it."""

import asyncio
from collections.abc import Callable, Iterable

import numpy as np

from fedspn.base.errors import RefusedError, UnavailableError
from services.party import spending
from services.party.work.base import Turn
from services.party.work.reading import ReadingJob, Table
from smpc import field
from smpc.field import Elements
from smpc.inputs import Inputs
from smpc.session import Session
from spn.dp.mechanism import Mechanism, Noisy
from spn.dp.statistics import Statistic
from spn.encoding import Codes
from spn.secure.noise import open_noisy

_NOTHING = np.zeros(0, np.int64)


class NoisyJob(ReadingJob):
    async def _promise(
        self, number: int, statistic: Statistic, cost: Mechanism, rows: Callable[[Table], Codes]
    ) -> None:
        site, options, database = self._site, self._options, self._site.ledger.database
        if await asyncio.to_thread(spending.promised, database, self._id, number):
            return
        table = await self._table() if self._gives else None

        def work() -> None:
            assert options.epsilon is not None
            part, charge = _NOTHING, None
            if table:
                part, name = (
                    cost.part(statistic, rows(table)),
                    site.dataset_name(self._request.dataset),
                )
                charge = spending.Charge(self._id, name, options.epsilon, options.privacy_delta)
            noise = cost.noise(statistic.size) if site.name in self._cast.holders else _NOTHING
            release = spending.Release(part, noise)
            spending.promise(database, site.config, charge, self._id, number, release)

        try:
            await asyncio.to_thread(work)
        except RefusedError as error:
            raise RefusedError(f"site {site.name} refuses the job: {error}") from None

    async def _open(self, turn: Turn, number: int, cost: Mechanism) -> Noisy | None:
        """At the holders, the noisy sum."""
        database = self._site.ledger.database
        release = await asyncio.to_thread(spending.promised, database, self._id, number)
        if release is None:
            raise UnavailableError(f"site {self._site.name} has not worked out that measurement")

        async def give() -> Iterable[Elements]:
            return [field.from_integers(release.part)]

        async def program(session: Session, inputs: Inputs) -> Noisy:
            return cost.read(await open_noisy(session, inputs, release.noise))

        return await self._pool(turn, give, program)
