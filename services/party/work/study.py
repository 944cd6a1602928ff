"""A party's part in a study itself: a site takes the snapshot that serves all of its steps."""

import asyncio
from functools import partial

from services.jobs.kinds.study import Study
from services.party import study_snapshot
from services.party.work.base import StageCall
from services.party.work.reading import ReadingJob


class StudyWork(ReadingJob):
    kind = Study
    _taking: asyncio.Task[None] | None = None

    @property
    def _has_follow_up(self) -> bool:
        return bool(Study(self._request).follow_ups_at(self._party.name, self._spec))

    async def _take(self) -> None:
        party, study = self._party, Study(self._request)
        jobs = study.jobs_reading_at(party.name, self._spec)
        models = [
            plan.source
            for job, plan in zip(study.jobs, self._spec.steps, strict=True)
            if job.request.options.held_out and party.name in plan.source.trained_by
        ]
        follow_ups = study.follow_ups_at(party.name, self._spec)
        await self._read(partial(study_snapshot.take, party, study, jobs, follow_ups, models))
        if self._stopped.is_set():  # the study ended while the table was being read
            party.fits.remove(self._id)

    async def check(self, call: StageCall) -> None:
        """The coordinator asks again before each step, and the table is read only once."""
        if not self._gives:
            return
        if self._taking is None:
            self._taking = self._party.runtime.background.start(self._take())
        await self._party.sources.unless_stalled(self._dataset_name, self._taking)
