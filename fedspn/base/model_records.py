"""Building a model's public record from its manifest."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

from fedspn.base.calibration import of_groups
from fedspn.base.cohorts import known_conditions
from fedspn.base.events import Event
from fedspn.base.model_limits import (
    limit_fields,
)
from fedspn.base.model_times import (
    gap_warnings,
    model_times,
)
from fedspn.base.results import ModelInfo
from fedspn.base.schemas.titles import column_title, value_labels
from fedspn.base.survival.request import follow_up_spec
from fedspn.base.survival.wording import event_warnings
from fedspn.base.wire.manifests import (
    circuit_of,
    layout_of,
    recorded_options,
    schema_from,
    survival_layout,
)
from fedspn.v1 import model_pb2
from spn.hazard.support import Support
from spn.options.common import TimeOptions
from spn.schema import Schema

FAILED_SITE_CHECK = (
    "at least one site's own rows contradict this model's risks, as when a site codes the outcome "
    "the other way round or gives absurd statistics; do not rely on the model until every site has "
    "run `fedspn site models`, which tells only the site concerned"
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
        | ({"value": g.value} if g.HasField("value") else {})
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
    groups, by_value = [], []
    for group in opened["calibration"]:
        code = group.get("value")
        groups.append(group if code is None else group | {"value": event.column.values[code]})
    for code in event.codes:  # release 0.2 pooled three or more values, so none has groups there
        value = event.column.values[code]
        if own := [group for group in groups if group.get("value", event.value) == value]:
            by_value.append({"value": value, "label": event.label_of(code)} | of_groups(own))
    names = {"event": event.value, "event_text": event.text, "event_label": event.label}
    return opened | {"calibration": groups, "by_value": by_value} | names


def column_fields(schema: Schema) -> dict[str, Any]:
    """The fields of a ModelInfo that describe its columns."""
    return {
        "columns": {column.name: column.values for column in schema.fields},
        "titles": {column.name: column_title(column) for column in schema.fields},
        "labels": {column.name: value_labels(column) for column in schema.fields},
    }


def model_cohort(schema: Schema, options: dict[str, Any]) -> str | None:
    """A model's cohort in words, which say of each condition that no query is checked against."""
    known = known_conditions(schema, options.get("where", ()))
    words = [
        condition.words if condition else f"{text} (not checked in queries)"
        for text, condition in known.items()
    ]
    return "; ".join(words) or None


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
        "event_label": event.label,
        "validation": None if validation is None else _validation_for(event, validation),
    }


def survival_fields(
    schema: Schema,
    options: TimeOptions | model_pb2.TrainingOptions,
    support: Support,
    warnings: Sequence[str],
) -> dict[str, Any]:
    """The `times` of a ModelInfo, and its `warnings`, which begin with those given."""
    if (layout := survival_layout(schema, options)) is None:
        return {"warnings": tuple(warnings)}
    times = model_times(schema, layout, support)
    doubts = event_warnings(schema, follow_up_spec(schema, options))
    return {"times": times, "warnings": (*warnings, *doubts, *gap_warnings(times))}


def model_record(manifest: model_pb2.Manifest, shares: dict[str, str] | None = None) -> ModelInfo:
    options, schema = recorded_options(manifest), schema_from(manifest.schema_json)
    names = list(manifest.datasets) or [manifest.dataset] * len(manifest.trained_by)
    scored = manifest.HasField("holdout_log_density")
    rare = None
    if manifest.HasField("rare_values"):
        rare = [place for place, flag in enumerate(manifest.rare_values.is_rare) if flag]
    privacy = {
        f.name: getattr(manifest.privacy, f.name) for f in manifest.privacy.DESCRIPTOR.fields
    }
    layout, warnings = (
        layout_of(manifest),
        [FAILED_SITE_CHECK] if manifest.failed_site_check else [],
    )
    support = Support(manifest.follow_up.horizon, tuple(manifest.follow_up.is_observed))
    return ModelInfo(
        privacy=privacy if manifest.HasField("privacy") else None,
        name=manifest.name,
        version=manifest.version,
        created=datetime.fromtimestamp(manifest.created_at, UTC),
        dataset=manifest.dataset,
        method="private" if manifest.HasField("privacy") else options["method"],
        components=circuit_of(manifest).components,
        options=options,
        **column_fields(schema),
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
        **survival_fields(schema, manifest.options, support, warnings),
        cohort=model_cohort(schema, options),
        **outcome_fields(schema, options, validation_record(manifest)),
        **limit_fields(schema, options.get("outcome"), rare, layout, options.get("where") or ()),
    )
