"""The plain, read-only results that the SDK returns."""

from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from typing import Any

from fedspn.base import notebook
from fedspn.base.errors import InputError
from fedspn.base.events import Event
from fedspn.base.wire.manifests import circuit_of, recorded_options, schema_from
from fedspn.v1 import common_pb2, job_pb2, model_pb2
from spn.schema import Schema, Value

FAILED_SITE_CHECK = (
    "at least one site's own rows contradict this model's risks, as when a site codes the outcome "
    "the other way round or gives absurd statistics; do not rely on the model until every site has "
    "run `fedspn site models`, which tells only the site concerned"
)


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
    warnings: tuple[str, ...] = ()
    """What its operator should know. More may be added while it runs."""

    @property
    def done(self) -> bool:
        return self.state not in ("pending", "running")

    def _repr_html_(self) -> str:
        lines = ((s.name, s.state, s.seconds, ", ".join(s.waiting_for)) for s in self.stages)
        caption = f"{self.kind} {self.model}: {self.state}. {self.error}"
        stages = notebook.table(caption, ("Stage", "State", "Seconds", "Waiting for"), lines)
        return notebook.warnings(self.warnings) + stages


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
    `observed`, `events` and `rows`. `event` and `event_text` say what the figures are for: the
    model's event, unless the outcome has three or more values, which are all scored together.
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
    event: Value | None = None
    """The outcome's value whose risk is meant. None if it has three or more, and none was named."""
    event_text: str | None = None
    """The event in words, as in `status = 1 (died)`."""
    warnings: tuple[str, ...] = ()
    """Reasons not to rely on the model."""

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
            "Event": self.event_text,
            f"Held-out AUC for {scores.get('event_text')}": scores.get("auc"),
            f"Held-out Brier score for {scores.get('event_text')}": scores.get("brier"),
        }
        lines = ((name, ", ".join(map(str, values))) for name, values in self.columns.items())
        columns = notebook.table("", ("Column", "Values"), lines)
        return (
            notebook.warnings(self.warnings)
            + notebook.facts(f"Model {self.name}@{self.version}", facts)
            + f"<details><summary>{len(self.columns)} columns</summary>{columns}</details>"
        )


@dataclass(frozen=True)
class Evaluation:
    rows: int
    mean_log_density: float
    target: str | None = None
    labelled_rows: int = 0
    auc: float | None = None
    """If `event` is None: the mean over values of one against the rest."""
    brier: float | None = None
    calibration: tuple[dict[str, float], ...] = ()
    """For each tenth of predicted probability that has rows: `predicted`, `observed`, `rows`."""
    calibration_error: float | None = None
    event: Value | None = None
    """The target's value that the figures are for. None if each of three or more is scored."""
    event_text: str | None = None
    """The event in words, as in `status = 1 (died)`."""

    def _repr_html_(self) -> str:
        facts = {"Mean log-density": self.mean_log_density, "Target": self.target}
        facts |= {"Event": self.event_text, "AUC": self.auc, "Brier score": self.brier}
        lines = ((g["predicted"], g["observed"], int(g["rows"])) for g in self.calibration)
        caption = f"Calibration for {self.event_text}"
        groups = notebook.table(caption, ("Predicted", "Observed", "Rows"), lines)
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
        warnings=tuple(dict.fromkeys(job.warnings)),
    )


def validation_record(manifest: model_pb2.Manifest) -> dict[str, Any] | None:
    """As the holders opened it, which takes no account of the event."""
    if not manifest.HasField("validation"):
        return None
    validation = manifest.validation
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


def _for_the_other_value(group: dict[str, Any]) -> dict[str, Any]:
    rows = group["rows"]
    events = max(0, rows - group["events"])  # the two counts are rounded separately
    predicted = round(1 - group["predicted"], 6)
    return {"predicted": predicted, "observed": events / rows, "events": events, "rows": rows}


def _validation_for(event: Event, opened: dict[str, Any]) -> dict[str, Any]:
    """Holders score the second of two values. The first has the same AUC and Brier score."""
    if len(event.column.values) > 2:
        event = replace(event, chosen=None)
    elif len(event.column.values) == 2 and event.chosen == 0:
        groups = [_for_the_other_value(group) for group in reversed(opened["calibration"])]
        opened = opened | {"calibration": groups}
    return opened | {"event": event.value, "event_text": event.text}


def outcome_fields(
    schema: Schema, options: dict[str, Any], validation: dict[str, Any] | None
) -> dict[str, Any]:
    """The fields of a ModelInfo that concern its outcome. `validation` is as holders opened it."""
    if "outcome" not in options:
        return {}
    event = Event.of(schema, options["outcome"], options.get("event"))
    return {
        "outcome": event.column.name,
        "event": event.value,
        "event_text": event.text,
        "validation": None if validation is None else _validation_for(event, validation),
    }


def event_asked(
    info: ModelInfo, schema: Schema, target: str | None, event: Value | None
) -> Event | None:
    """What a question to a model is about. None if it has neither a target nor an event.

    An event alone is a value of the model's outcome. That outcome alone has the model's event.
    """
    if target is None:
        if event is None:
            return None
        if info.outcome is None:
            raise InputError(
                f"{info.name}@{info.version} was trained without an outcome, so an event needs a "
                "target"
            )
        target = info.outcome
    if event is None and Event.of(schema, target).column.name == info.outcome:
        event = info.options.get("event")
    return Event.of(schema, target, event)


def model_record(manifest: model_pb2.Manifest, shares: dict[str, str] | None = None) -> ModelInfo:
    options, schema = recorded_options(manifest), schema_from(manifest.schema_json)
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
        warnings=(FAILED_SITE_CHECK,) if manifest.failed_site_check else (),
        **outcome_fields(schema, options, validation_record(manifest)),
    )
