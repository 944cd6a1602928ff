"""A party's part in a refresh of many versions itself. Each version has a job of its own."""

from services.jobs.kinds.refreshes import Refreshes
from services.party.work.base import PartyJob, StageCall


class RefreshesWork(PartyJob):
    kind = Refreshes

    async def check(self, call: StageCall) -> None:
        """It reads no table, so the job's admission was all there is to check."""
