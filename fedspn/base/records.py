"""The plain, read-only results that the SDK returns."""

from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any

from fedspn.base import notebook
from fedspn.base.wire.manifests import circuit_of, recorded_options, schema_from
from fedspn.v1 import common_pb2, job_pb2, model_pb2


@dataclass(frozen=True)
class Traffic:
    rounds: int = 0
    """Message delays between parties that had to pass one after another."""
    bytes_per_party: int = 0
    """What the busiest party sent."""


@dataclass(frozen=True)
class Stage:
    name: str
    state: str
    seconds: float
    traffic: Traffic
    waiting_for: dict[str, str]
    """Sites that have not finished the stage, each with the reason if one is known."""
    parts: int = 1
    parts_done: int = 0


@dataclass(frozen=True)
class Job:
    id: str
    kind: str
    model: str
    version: int
    state: str
    """pending, running, succeeded, failed or cancelled."""
    requester: str
    created: datetime
    stages: tuple[Stage, ...]
    traffic: Traffic
    error: str
    purpose: str = ""

    @property
    def done(self) -> bool:
        return self.state not in ("pending", "running")

    def _repr_html_(self) -> str:
        lines = ((s.name, s.state, s.seconds, ", ".join(s.waiting_for)) for s in self.stages)
        caption = f"{self.kind} {self.model}: {self.state}. {self.error}"
        return notebook.table(caption, ("Stage", "State", "Seconds", "Waiting for"), lines)


@dataclass(frozen=True)
class ModelInfo:
    """What is public about one version of a model."""

    name: str
    version: int
    created: datetime
    dataset: str
    method: str
    components: int
    options: dict[str, Any]
    columns: dict[str, tuple[bool | int | str, ...]]
    """The values that each column can take."""
    trained_by: tuple[str, ...]
    parties: tuple[str, ...]
    threshold: int
    generation: int
    holdout_log_density: float | None
    shares: dict[str, str]
    """From `Client.model_info` only: whether each party's shares are in order."""
    outcome: str | None = None
    validation: dict[str, Any] | None = None
    """With an outcome and a holdout: `rows`, `auc`, `brier` and `calibration`, all coarse.

    A figure is None if too few rows stand behind it. Each group of `calibration` has `predicted`,
    `observed`, `events` and `rows`.
    """
    privacy: dict[str, Any] | None = None
    """After training with an epsilon: `epsilon`, `delta`, `threshold`, `exportable` and `note`."""
    purpose: str = ""
    queriers: tuple[str, ...] = ("*",)
    """MEMBER/NAME patterns of who may query, among the clients of `members`."""
    members: tuple[str, ...] = ()
    """Empty for a model of release 0.1, for which each holder keeps its own list."""
    datasets: dict[str, str] = field(default_factory=dict)
    """The data set that each site gave, where that is recorded."""

    def _repr_html_(self) -> str:
        noise, scores = self.privacy, self.validation or {}
        facts = {
            "Purpose": self.purpose,
            "Trained": f"{self.created:%Y-%m-%d}, by {', '.join(self.trained_by)}",
            "Method": f"{self.method}, with {self.components} components",
            "Privacy": f"epsilon {noise['epsilon']:g}, delta {noise['delta']:g}"
            if noise
            else "no noise, so answers can tell of single patients",
            "Outcome": self.outcome,
            "Held-out AUC": scores.get("auc"),
            "Held-out Brier score": scores.get("brier"),
        }
        lines = ((name, ", ".join(map(str, values))) for name, values in self.columns.items())
        columns = notebook.table("", ("Column", "Values"), lines)
        return (
            notebook.facts(f"Model {self.name}@{self.version}", facts)
            + f"<details><summary>{len(self.columns)} columns</summary>{columns}</details>"
        )


@dataclass(frozen=True)
class Evaluation:
    rows: int
    mean_log_density: float
    target: str | None = None
    labelled_rows: int = 0
    auc: float | None = None
    """With more than two values: the mean over values of one against the rest."""
    brier: float | None = None
    calibration: tuple[dict[str, float], ...] = ()
    """For each tenth of predicted probability that has rows: `predicted`, `observed`, `rows`."""
    calibration_error: float | None = None

    def _repr_html_(self) -> str:
        facts = {"Mean log-density": self.mean_log_density, "Target": self.target}
        facts |= {"AUC": self.auc, "Brier score": self.brier}
        lines = ((g["predicted"], g["observed"], int(g["rows"])) for g in self.calibration)
        groups = notebook.table("Calibration", ("Predicted", "Observed", "Rows"), lines)
        return notebook.facts(f"{self.rows:,} rows", facts) + groups * bool(self.calibration)


def _word(enum: Any, number: int) -> str:
    known = number in enum.values()  # a newer service may know more
    return str(enum.Name(number)).rpartition("_")[2].lower() if known else "unknown"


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
        kind=_word(job_pb2.JobKind, job.request.kind),
        model=job.request.model,
        version=job.version,
        state=state_name(job.state),
        requester=job.requester,
        created=datetime.fromtimestamp(job.request.created_at, UTC),
        stages=stages,
        traffic=traffic_record(job.traffic),
        error=job.error,
        purpose=job.request.purpose,
    )


def _validation_record(validation: model_pb2.Validation) -> dict[str, Any]:
    present = {each.name: value for each, value in validation.ListFields()}
    groups = [
        {
            "predicted": g.predicted,
            "observed": g.events / g.rows,
            "events": g.events,
            "rows": g.rows,
        }
        for g in validation.calibration
    ]
    return {key: present.get(key) for key in ("rows", "auc", "brier")} | {"calibration": groups}


def model_record(manifest: model_pb2.Manifest, shares: dict[str, str] | None = None) -> ModelInfo:
    options, schema = recorded_options(manifest), schema_from(manifest.schema_json)
    outcome = schema.position(options["outcome"]) if "outcome" in options else None
    names = list(manifest.datasets) or [manifest.dataset] * len(manifest.trained_by)
    scored = manifest.HasField("holdout_log_density")
    privacy = {
        f.name: getattr(manifest.privacy, f.name) for f in manifest.privacy.DESCRIPTOR.fields
    }
    return ModelInfo(
        privacy=privacy if manifest.HasField("privacy") else None,
        name=manifest.name,
        version=manifest.version,
        created=datetime.fromtimestamp(manifest.created_at, UTC),
        dataset=manifest.dataset,
        method="private" if manifest.HasField("privacy") else options["method"],
        components=circuit_of(manifest).components,
        options=options,
        columns={c.name: c.values for c in schema.fields},
        trained_by=tuple(manifest.trained_by),
        parties=tuple(manifest.sharing.holders),
        threshold=manifest.sharing.threshold,
        generation=manifest.sharing.generation,
        holdout_log_density=manifest.holdout_log_density if scored else None,
        shares=shares or {},
        purpose=manifest.purpose,
        queriers=tuple(manifest.queriers) or ("*",),
        members=tuple(manifest.members),
        datasets=dict(zip(manifest.trained_by, names, strict=False)) if any(names) else {},
        outcome=None if outcome is None else schema.names[outcome],
        validation=_validation_record(manifest.validation)
        if manifest.HasField("validation")
        else None,
    )
