"""Who takes part in a job, and in each of its steps."""

from dataclasses import dataclass

from fedspn.base.trust.roster import Roster
from fedspn.v1.job_pb2 import JobRequest
from services.jobs.kinds import kind_of
from services.jobs.steps import Step


@dataclass(frozen=True)
class Cast:
    sites: tuple[str, ...]
    holders: tuple[str, ...]
    threshold: int

    @classmethod
    def of(cls, request: JobRequest, roster: Roster) -> "Cast":
        sites = roster.parties if kind_of(request).reads_data else ()
        return cls(sites, roster.parties, roster.threshold)

    def computing(self, step: Step) -> tuple[str, ...]:
        count = {"none": 0, "quorum": 2 * self.threshold + 1, "all": len(self.holders)}
        return self.holders[: count[step.holders]]

    def taking_part(self, step: Step) -> tuple[str, ...]:
        """Those that compute come first."""
        return tuple(dict.fromkeys(self.computing(step) + self.sites * step.sites))
