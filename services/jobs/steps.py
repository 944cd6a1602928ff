"""The terms in which a kind of job is declared."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeAlias

from fedspn.v1 import job_pb2 as pb

Stage: TypeAlias = pb.Stage.ValueType
Holders = Literal["none", "quorum", "all"]
"""Long work is left to the first 2t + 1 holders, as more would add cost and no safety."""


@dataclass(frozen=True)
class Step:
    stage: Stage
    after: tuple[Stage, ...] = ()
    sites: bool = True
    """Whether the sites take part."""
    holders: Holders = "all"
    on_shares: bool = True
    """Its result is in memory only, and belongs to one attempt."""
    parts: int = 1
    opens: str = ""
    """What becomes known, and to whom, in the words that an approver reads."""


@dataclass(frozen=True)
class JobKind:
    name: str
    action: str
    """As the audit log has it."""
    steps: Callable[[pb.JobRequest], list[Step]]
    """Each after those that it needs. Raises InputError if the request does not suit the kind."""
    reads_data: bool = True
    writes_model: bool = True
