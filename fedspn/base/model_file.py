"""The JSON file of an exported model. docs/privacy.md describes it. A file may be hostile."""

import hashlib
import json
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AwareDatetime, ConfigDict, Field, model_validator

from fedspn.base.document_kinds import Kind
from fedspn.base.documents import refuse_other_kinds
from fedspn.base.errors import InputError
from fedspn.base.events import Event
from fedspn.base.files import Settings, parse, unreadable
from fedspn.base.model_limits import limit_fields
from fedspn.base.model_records import (
    FAILED_SITE_CHECK,
    column_fields,
    model_cohort,
    model_record,
    outcome_fields,
    survival_fields,
    validation_record,
)
from fedspn.base.model_times import ModelTimes
from fedspn.base.results import ModelInfo
from fedspn.base.wire.manifests import MODEL_NAME, recorded_options, schema_from, survival_layout
from fedspn.base.wire.options import options_message
from fedspn.v1.model_pb2 import Manifest
from spn.encoding import column_starts
from spn.hazard.layout import SurvivalLayout, entry_mixture
from spn.hazard.support import Support
from spn.learning.options import Options
from spn.limits import MAX_COMPONENTS, MAX_LEAF_PARAMETERS
from spn.model.circuit import Parameters
from spn.schema import Schema

FORMAT, VERSION = "fedspn-model", 3
"""Version 2 adds `failed_site_check`, the options `event`, `where` and `columns`, a calibration
group's `value`, and a column's `predictor` and `withheld`. A reader that passed over one of them
would mislead. A file that needs none is written as version 1, for release 0.2.

Version 3 is a survival model, with the options `time` and `entry`, and `follow_up`."""
_MOST_BYTES = 64_000_000
_Text = Annotated[str, Field(max_length=500, pattern=r"^[^\x00-\x1f\x7f-\x9f]*$")]
_Log = Annotated[float, Field(ge=-200, le=1e-6, strict=True)]
_Part = Annotated[float, Field(ge=0, le=2)]


class _Section(Settings):
    model_config = ConfigDict(allow_inf_nan=False)


class _Guarantee(_Section):
    epsilon: float = Field(gt=0)
    delta: float = Field(gt=0, lt=1)
    unit: Literal["one row, added or removed"] = "one row, added or removed"
    threshold: int = Field(ge=1)
    note: _Text


class _Provenance(_Section):
    name: str = Field(pattern=f"^{MODEL_NAME}$")
    version: int = Field(ge=1)
    job: _Text
    created: AwareDatetime
    dataset: _Text
    sites: tuple[_Text, ...]
    holders: tuple[_Text, ...]
    options: Options


class _Group(_Section):
    predicted: _Part
    observed: _Part
    events: int
    rows: int = Field(ge=1)
    value: int | None = Field(default=None, ge=0)


class _Validation(_Section):
    rows: int | None
    auc: _Part | None
    brier: _Part | None
    calibration: list[_Group]


class _FollowUp(_Section):
    horizon: float = Field(gt=0)
    is_observed: tuple[bool, ...]


class ModelFile(_Section):
    format: str
    version: int
    table_schema: Schema = Field(alias="schema")
    privacy: _Guarantee
    provenance: _Provenance
    holdout_log_density: float | None
    validation: _Validation | None
    """As the holders opened it: for the second of two values, whatever the event."""
    failed_site_check: bool = False
    follow_up: _FollowUp | None = None
    log_weights: list[_Log] = Field(min_length=1, max_length=MAX_COMPONENTS, fail_fast=True)
    log_probabilities: list[Annotated[list[_Log], Field(fail_fast=True)]] = Field(fail_fast=True)

    @model_validator(mode="after")
    def _is_a_distribution(self) -> Self:
        sizes, count = self.table_schema.sizes, len(self.log_weights)
        shapes = {(len(self.log_probabilities), len(line)) for line in self.log_probabilities}
        if shapes != {(count, sum(sizes))} or count * sum(sizes) > MAX_LEAF_PARAMETERS:
            raise ValueError("the probabilities do not fit the schema and the weights")
        sums = np.add.reduceat(np.exp(self.log_probabilities), column_starts(sizes), axis=1)
        if np.abs(np.append(sums, np.exp(self.log_weights).sum()) - 1).max() > 1e-4:
            raise ValueError("the probabilities or the weights do not add up to 1")
        return self

    @model_validator(mode="after")
    def _has_its_outcome(self) -> Self:
        options = self.provenance.options
        if options.outcome is not None:
            column = Event.of(self.table_schema, options.outcome, options.event).column
            groups = self.validation.calibration if self.validation else []
            if any((group.value or 0) >= len(column.values) for group in groups):
                raise ValueError("a calibration group is for a value that the outcome lacks")
        return self

    @model_validator(mode="after")
    def _has_its_blocks(self) -> Self:
        layout, support = self.layout, self.follow_up
        if (layout is None) != (support is None):
            raise ValueError("`follow_up` and the option `time` go together")
        if layout and support:
            if len(support.is_observed) != layout.intervals or support.horizon > layout.edges[-1]:
                raise ValueError("`follow_up` does not fit the time column's bins")
            if len(self.log_weights) % layout.blocks:
                raise ValueError("the components do not make equal blocks")
            at_entry = entry_mixture(layout, self.parameters).log_weights
            if abs(np.exp(at_entry).sum() - 1) > 1e-4:
                raise ValueError("the first block's weights do not add up to a half")
        return self

    @property
    def layout(self) -> SurvivalLayout | None:
        return survival_layout(self.table_schema, self.provenance.options)

    @property
    def parameters(self) -> Parameters:
        return Parameters(np.array(self.log_probabilities), np.array(self.log_weights))

    @property
    def info(self) -> ModelInfo:
        source, schema = self.provenance, self.table_schema
        options = recorded_options(Manifest(options=options_message(source.options)))
        validation = self.validation.model_dump(exclude_defaults=True) if self.validation else None
        support = Support(**dict(self.follow_up)) if self.follow_up else Support(0, ())
        warnings = [FAILED_SITE_CHECK] if self.failed_site_check else []
        return ModelInfo(
            name=source.name,
            version=source.version,
            created=source.created,
            dataset=source.dataset,
            method="private",
            components=len(self.log_weights),
            options=options,
            **column_fields(schema),
            trained_by=source.sites,
            parties=source.holders,
            threshold=self.privacy.threshold,
            generation=0,
            holdout_log_density=self.holdout_log_density,
            shares={},
            privacy=self.privacy.model_dump(exclude={"unit"}) | {"exportable": True},
            **survival_fields(schema, source.options, support, warnings),
            cohort=model_cohort(schema, options),
            **outcome_fields(schema, options, validation),
            **limit_fields(schema, options.get("outcome"), None, self.layout),
        )


def checksum(document: dict[str, Any]) -> str:
    """Of all but itself, in a form that does not depend on spacing or the order of keys."""
    rest = {key: value for key, value in document.items() if key != "sha256"}
    return hashlib.sha256(
        json.dumps(rest, sort_keys=True, separators=(",", ":")).encode()
    ).hexdigest()


def _version_for(options: dict[str, Any], info: ModelInfo) -> int:
    if info.times:
        return VERSION
    groups = info.validation["calibration"] if info.validation else []
    needs_second = (
        any(options.get(name) is not None for name in ("event", "where", "columns"))
        or FAILED_SITE_CHECK in info.warnings
        or info.unused_columns
        or info.non_predictors
        or any("value" in group for group in groups)
    )
    return 2 if needs_second else 1


def _follow_up_entry(times: ModelTimes) -> dict[str, Any]:
    return {"horizon": times.horizon, "is_observed": times.is_observed}


def model_text(manifest: Manifest, parameters: Parameters) -> str:
    info = model_record(manifest)
    assert info.privacy is not None
    options = dict(info.options)
    if (
        info.outcome
        and info.event == Event.of(schema_from(manifest.schema_json), info.outcome).value
    ):
        options.pop("event", None)  # it is the default
    guarantee = _Guarantee(**{k: v for k, v in info.privacy.items() if k != "exportable"})
    document = {
        "format": FORMAT,
        "version": _version_for(options, info),
        "privacy": guarantee.model_dump(),
        "provenance": {
            "name": info.name,
            "version": info.version,
            "job": manifest.job_id,
            "created": datetime.isoformat(info.created),
            "dataset": info.dataset,
            "sites": info.trained_by,
            "holders": info.parties,
            "options": options,
        },
        "holdout_log_density": info.holdout_log_density,
        "validation": validation_record(manifest),
        **({"failed_site_check": True} if manifest.failed_site_check else {}),
        **({"follow_up": _follow_up_entry(info.times)} if info.times else {}),
        "schema": json.loads(manifest.schema_json),
        "log_weights": np.minimum(parameters.log_weights, 0).round(9).tolist(),
        "log_probabilities": np.minimum(parameters.log_leaves, 0).round(9).tolist(),
    }
    entries = document | {"sha256": checksum(document)}
    return "{\n" + ",\n".join(f'"{k}": {json.dumps(v)}' for k, v in entries.items()) + "\n}\n"


def read_model(path: Path) -> ModelFile:
    unknown = InputError(f"{path} is in a format that this release does not know; upgrade")
    try:
        with path.open("rb") as file:
            data = file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise unreadable(path, error) from None
    if len(data) > _MOST_BYTES:
        raise InputError(f"{path} is over the size limit of {_MOST_BYTES // 10**6} MB for a model")
    try:
        document = json.loads(data)
        if not isinstance(document, dict) or document.get("format") != FORMAT:
            refuse_other_kinds(data, str(path), Kind.MODEL)
            raise InputError(f"{path} is not a file of `fedspn models export`")
        if document.get("version") not in (1, 2, VERSION):
            raise unknown
        if document.pop("sha256", None) != checksum(document):
            raise InputError(f"{path} is damaged: it fails its checksum; export it again")
        model = parse(ModelFile, document, str(path))
        if model.version != _version_for(dict(model.provenance.options), model.info):
            raise unknown
        return model
    except InputError:
        raise
    except (ValueError, RecursionError):
        refuse_other_kinds(data, str(path), Kind.MODEL)
        raise InputError(f"{path} is damaged, or is not JSON; export it again") from None
