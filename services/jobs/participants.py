"""Who takes part in a job, and in each of its steps."""

from collections.abc import Collection
from dataclasses import dataclass

from fedspn.base.trust.roster import Roster
from fedspn.v1.model_pb2 import Manifest
from services.jobs.steps import Step

KNOWS_PARTICIPANTS, MAKES_CHECKS = 1, 2
"""The revisions of `GetInventoryResponse.revision`, which are those of releases 0.2 and 0.3."""
REVISION = MAKES_CHECKS
"""This release's."""


@dataclass(frozen=True)
class Participants:
    sites: tuple[str, ...]
    holders: tuple[str, ...]
    threshold: int
    numbered: tuple[str, ...] = ()
    """If the job computes on a stored sharing: all of that sharing's holders, in its order."""

    @property
    def parties(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.holders + self.sites))

    def computing(self, step: Step) -> tuple[str, ...]:
        count = {"none": 0, "quorum": 2 * self.threshold + 1, "all": len(self.holders)}
        return self.holders[: count[step.holders]]

    def points(self, step: Step) -> dict[str, int]:
        """Where the shares of each holder that computes lie on the polynomials."""
        order = self.numbered or self.holders
        return {name: order.index(name) + 1 for name in self.computing(step)}

    def taking_part(self, step: Step) -> tuple[str, ...]:
        """Those that compute come first."""
        sites = self.sites if step.sites else ()
        return tuple(dict.fromkeys(self.computing(step) + sites))


def enough_holders(wanted: Collection[str], spare: Collection[str], roster: Roster) -> list[str]:
    """Those wanted, and as many of the spare ones as it takes to make 2t + 1."""
    chosen = [name for name in roster.holders if name in wanted]
    others = [name for name in roster.holders if name in spare and name not in wanted]
    return sorted(chosen + others[: max(0, 2 * roster.threshold + 1 - len(chosen))])


def due_holders(manifest: Manifest, roster: Roster) -> list[str]:
    """Who should hold a model today: not those that its job left out on purpose."""
    left_out = set(manifest.members) - set(manifest.sharing.holders)
    return [name for name in roster.holders if name not in left_out]
