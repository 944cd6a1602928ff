"""One stage of a job, as its kind declares it."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

from fedspn.v1 import job_pb2 as pb
from services.jobs.openings import Opening

Stage: TypeAlias = pb.Stage.ValueType
Holders = Literal["none", "quorum", "all"]
"""Long work is left to the first 2t + 1 holders, as more would add cost and no safety."""


@dataclass(frozen=True)
class Step:
    stage: Stage
    after: tuple[Stage, ...] = ()
    """The stages that must finish first."""
    sites: bool = True
    """Whether the sites take part."""
    holders: Holders = "all"
    on_shares: bool = True
    """Whether its result is in memory only, and so belongs to one attempt."""
    parts: int = 1
    """The coordinator asks for each part in turn."""
    opens: tuple[Opening, ...] = ()
    """The only results that the stage may open."""


CHECK = Step(pb.STAGE_CHECK, on_shares=False)
"""The first step of every job. Each party admits the job, and each site reads its table."""


def storing_steps(*after: Stage, opens: tuple[Opening, ...] = ()) -> list[Step]:
    """The last two steps of a job that writes shares."""
    return [
        Step(pb.STAGE_STORE, after, on_shares=False, opens=opens),
        Step(pb.STAGE_PUBLISH, (pb.STAGE_STORE,), sites=False, on_shares=False),
    ]
