"""A job's public record: its stages, its state and what it cost."""

from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any

from fedspn.base.presentation.content import Presentation, Table
from fedspn.base.presentation.facts import date_text
from fedspn.base.presentation.result import Result
from fedspn.base.wire.options import describe_request
from fedspn.base.wire.studies import step_requests
from fedspn.v1 import common_pb2, job_pb2


@dataclass(frozen=True)
class Traffic:
    """What a job or a question cost.

    Attributes:
        rounds: Message delays between parties that had to pass one after another.
        bytes_per_party: What the busiest party sent.

    Example:
        >>> _ = model.log_density(rows)
        >>> model.traffic.rounds > 0
        True
    """

    rounds: int = 0
    bytes_per_party: int = 0


@dataclass(frozen=True)
class Stage:
    """One step of a job.

    Attributes:
        name: Such as `check`, `fit` or `store`.
        state: As for a `Job`.
        seconds: Its wall time, once it has succeeded.
        traffic: Its cost, once it has succeeded.
        waiting_for: Sites that have not finished it, each with the reason if one is known.
        parts: How many parts it has, such as steps of EM.
        parts_done: How many of them are finished.

    Example:
        >>> client.list_jobs()[0].stages[0].name
        'check'
    """

    name: str
    state: str
    seconds: float
    traffic: Traffic
    waiting_for: dict[str, str]
    parts: int = 1
    parts_done: int = 0


@dataclass(frozen=True)
class Job(Result):
    """A job, as it stood when the coordinator was asked.

    Attributes:
        id: 32 hex digits. Calls that take an id also take its first eight.
        kind: Such as `train`, `reshare` or `tabulate`.
        model: The name of its model, if it has one.
        version: That model's version.
        state: `pending`, `running`, `succeeded`, `failed` or `cancelled`.
        requester: Who asked for it.
        created: When they asked.
        stages: Its stages, each after those that it depends on.
        traffic: Its cost so far.
        error: Why it failed, if it did.
        purpose: What its operator said it is for.
        warnings: What its operator should know. More may be added while it runs.
        terms: What it was asked to do, in words for people: its sites and options, by their labels.
        study: For a study's step: the id of the study's job.
        steps: For a study: the ids of its steps' jobs, each of which exists once it has begun.

    Example:
        >>> any(job.model == "m" and job.state == "succeeded" for job in client.list_jobs())
        True
    """

    id: str
    kind: str
    model: str
    version: int
    state: str
    requester: str
    created: datetime
    stages: tuple[Stage, ...]
    traffic: Traffic
    error: str
    purpose: str = ""
    warnings: tuple[str, ...] = ()
    terms: dict[str, str] = field(default_factory=dict)
    study: str = ""
    steps: tuple[str, ...] = ()

    @property
    def done(self) -> bool:
        """Whether it has succeeded, failed or been cancelled."""
        return self.state not in ("pending", "running")

    def presentation(self) -> Presentation:
        facts = {
            "Kind": self.kind,
            "Model": f"{self.model}@{self.version}" if self.model else "",
            "State": self.state,
            "Error": self.error,
            "Asked": f"{date_text(self.created)}, by {self.requester}",
            "Purpose": self.purpose,
            **self.terms,
        }
        rows = [
            [s.name, s.state, f"{s.seconds:.2f}", ", ".join(s.waiting_for)] for s in self.stages
        ]
        return Presentation(
            f"Job {self.id[:8]}",
            {name: text for name, text in facts.items() if text},
            tables=[Table("", ("Stage", "State", "Seconds", "Waiting for"), rows)],
            warnings=self.warnings,
        )


def _word(enum: Any, number: int) -> str:
    known = number in enum.values()  # a newer service may know more
    return str(enum.Name(number)).rpartition("_")[2].lower() if known else "unknown"


def kind_name(kind: int) -> str:
    return _word(job_pb2.JobKind, kind)


def stage_name(stage: int) -> str:
    return _word(job_pb2.Stage, stage)


def state_name(state: int) -> str:
    return _word(job_pb2.State, state)


def traffic_record(traffic: common_pb2.Traffic) -> Traffic:
    return Traffic(traffic.rounds, max(traffic.bytes_sent.values(), default=0))


def job_record(job: job_pb2.Job) -> Job:
    stages = tuple(
        Stage(
            stage_name(stage.stage),
            state_name(stage.state),
            stage.seconds,
            traffic_record(stage.traffic),
            dict(sorted(stage.waiting_for.items())),
            parts := stage.parts or 1,
            parts if stage.state == job_pb2.STATE_SUCCEEDED else stage.parts_done,
        )
        for stage in job.stages
    )
    return Job(
        id=job.request.job_id,
        kind=kind_name(job.request.kind),
        model=job.request.model,
        version=job.version,
        state=state_name(job.state),
        requester=job.requester,
        created=datetime.fromtimestamp(job.request.created_at, UTC),
        stages=stages,
        traffic=traffic_record(job.traffic),
        error=job.error,
        purpose=job.request.purpose,
        terms=describe_request(job.request),
        study=job.request.step_of.study_id,
        steps=tuple(step.job_id for step in step_requests(job.request)),
        warnings=tuple(dict.fromkeys(job.warnings)),
    )
