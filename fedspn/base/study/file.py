"""Reading a study file. Its keys are the declared options of its steps' kinds."""

import difflib
import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fedspn.base.document_kinds import Kind, require_kind
from fedspn.base.documents import parse_yaml
from fedspn.base.errors import InputError
from fedspn.base.files import read_document
from fedspn.base.job_terms import DataTerms, TabulateTerms, TrainTerms, ValidateTerms
from fedspn.base.wire.manifests import check_model_name, parse_reference
from fedspn.base.wire.options import checked_options
from fedspn.base.wire.studies import MAX_STEPS
from fedspn.v1 import job_pb2 as pb
from spn.options.declaration import Option, OptionGroup, options_of
from spn.options.regress import RegressOptions
from spn.options.tabulate import TabulateOptions
from spn.options.train import TrainOptions
from spn.options.validate import ValidateOptions

StudySource = str | os.PathLike[str] | Mapping[str, Any]
DEFAULT_HOLDOUT = 0.25
_WHOLE_STUDY = ("dataset", "deadline", "compute_limit")
"""Keys that cannot differ between steps."""
_AS_WRITTEN = ("name", "model", "event", "censored", "reference")
"""Keys whose values stay text, so that YAML does not read `no` as false, or `01` as 1."""


@dataclass(frozen=True)
class StepKind:
    wire_kind: pb.JobKind.ValueType
    options: type[OptionGroup]
    terms: type[OptionGroup]
    has_model: bool = False
    """Whether a step may name its model, with the key `model`."""

    @property
    def declared(self) -> dict[str, Option]:
        return options_of(self.options, self.terms)


KINDS = {
    "tabulate": StepKind(pb.JOB_KIND_TABULATE, TabulateOptions, TabulateTerms),
    "regress": StepKind(pb.JOB_KIND_REGRESS, RegressOptions, DataTerms),
    "train": StepKind(pb.JOB_KIND_STRICT_TRAIN, TrainOptions, TrainTerms, has_model=True),
    "validate": StepKind(pb.JOB_KIND_VALIDATE, ValidateOptions, ValidateTerms, has_model=True),
}


@dataclass
class PlannedStep:
    kind: str
    label: str
    """For messages: the file, and the step's number and kind."""
    values: dict[str, Any]
    """Its options and terms, with those for all steps. None means not given."""
    model_of: int | None = None
    """If it takes the model of an earlier step: that step's place, from 0."""


@dataclass(frozen=True)
class StudyFile:
    name: str
    terms: DataTerms
    steps: list[PlannedStep]


def _with_text(typed: Any, text: Any, depth: int = 0) -> Any:
    """`typed` and `text` are two readings of one document."""
    if depth > 3:
        return typed
    if isinstance(typed, list) and isinstance(text, list):
        return [_with_text(one, other, depth + 1) for one, other in zip(typed, text, strict=True)]
    if not (isinstance(typed, dict) and isinstance(text, dict)):
        return typed
    merged = {key: _with_text(value, text.get(key), depth + 1) for key, value in typed.items()}
    return merged | {k: text[k] for k in _AS_WRITTEN if k in text and typed.get(k) is not None}


def _document(path: Path) -> Any:
    data, source = read_document(path), str(path)
    typed = parse_yaml(data, source, kind=Kind.STUDY)
    require_kind(typed, Kind.STUDY, source)
    return _with_text(typed, parse_yaml(data, source, as_text=True))


def _require_known(given: object, known: Collection[str], what: str, source: str) -> None:
    if isinstance(given, str) and given in known:
        return
    nearest = difflib.get_close_matches(str(given), known, 1)
    hint = f"the nearest is {nearest[0]!r}" if nearest else f"give one of {', '.join(known)}"
    raise InputError(f"{source}: there is no {what} {str(given)[:60]!r}; {hint}")


def _keys(values: Mapping[Any, Any], source: str) -> dict[str, Any]:
    """A key may be spelled like its flag, as in `by-site`."""
    keys = {str(key).replace("-", "_"): value for key, value in values.items()}
    if len(keys) < len(values):
        raise InputError(f"{source}: a key is given twice, once with - and once with _")
    return keys


def _kind_and_keys(entry: Any, label: str) -> tuple[str, dict[str, Any]]:
    kind, own = entry, None
    if isinstance(entry, Mapping) and len(entry) == 1:
        ((kind, own),) = entry.items()
    if not isinstance(kind, str) or not isinstance(own, Mapping | None):
        raise InputError(f"{label}: write a step as `train`, or as `train: {{components: 50}}`")
    _require_known(kind, KINDS, "kind of step", label)
    return kind, _keys(own or {}, label)


def _as_list(value: Any) -> list[Any]:
    if value is None:
        return []
    return list(value) if isinstance(value, list | tuple) else [value]


def _settle_time(
    kind: str, values: dict[str, Any], own: Collection[str], shared: Mapping[str, Any], label: str
) -> None:
    """Changes a step's `values` for the keys at the top that depend on whether it has a time."""
    if values.get("time"):
        if kind == "train" and shared.get("censored") is not None and values.get("event") is None:
            raise InputError(
                f"{label}: it takes no 'censored', so its event could differ from the other "
                "steps'; give the 'event' too"
            )
        return
    unused = ["entry", "censored"] if "time" in own else []
    if kind == "tabulate":
        values.setdefault("by", shared.get("outcome"))
        unused += ["outcome", "event"]
    for key in unused:
        if key not in own:
            values.pop(key, None)


def _step(entry: Any, number: int, shared: Mapping[str, Any], source: str) -> PlannedStep:
    name, own = _kind_and_keys(entry, f"{source}: step {number}")
    kind, label = KINDS[name], f"{source}: step {number} ({name})"
    declared = kind.declared
    if "epsilon" in own and own["epsilon"] is None:
        own.setdefault("delta", None)
    for key, value in own.items():
        if key in _WHOLE_STUDY:
            raise InputError(f"{label}: {key!r} is the same for all steps; give it at the top")
        is_taken_back = value is None and key in (*shared, "delta")
        if not (is_taken_back or (key == "model" and kind.has_model)):
            _require_known(key, declared, "key", label)
    if shared.get("epsilon") and name in ("regress", "validate") and "epsilon" not in own:
        raise InputError(
            f"{label}: it cannot add noise, so the study's 'epsilon' would not cover it; "
            f"to run it without noise, write `{name}: {{epsilon: null}}`"
        )
    values = {key: value for key, value in shared.items() if key in declared} | own
    for key, option in declared.items():
        if option.commas and isinstance(values.get(key), str):
            values[key] = [item.strip() for item in values[key].split(",")]
    values["where"] = [*_as_list(shared.get("where")), *_as_list(own.get("where"))] or None
    _settle_time(name, values, own, shared, label)
    if name == "validate" and "by" not in own and values.get("by") == shared.get("outcome"):
        values["by"] = None
    checked_options(kind.terms, values, label)
    checked_options(kind.options, values, label)
    if not isinstance(values.get("model"), str | None):
        raise InputError(f"{label}: 'model' must be a model's name")
    return PlannedStep(name, label, values)


def _hold_rows_out(validation: PlannedStep, training: PlannedStep) -> None:
    """By default, sites that train the model score it only on rows that they keep back."""
    scoring, trained = validation.values, training.values
    sites = [set(_as_list(each.get("sites"))) for each in (scoring, trained)]
    share_a_site = not all(sites) or bool(sites[0] & sites[1])
    within_cohort = set(_as_list(trained["where"])) <= set(_as_list(scoring["where"]))
    if scoring.get("held_out") is None:
        scoring["held_out"] = share_a_site and within_cohort
    if scoring["held_out"] and share_a_site and not trained.setdefault("holdout", DEFAULT_HOLDOUT):
        raise InputError(
            f"{validation.label}: its model is trained with no 'holdout', so no rows are kept "
            "back; give one, or other 'sites', or `held_out: false`"
        )


def _link_models(name: str, steps: list[PlannedStep]) -> None:
    """Names each new model, and finds the one that each validation takes."""
    trained: dict[str, int] = {}
    for place, step in enumerate(steps):
        model = step.values.get("model")
        if step.kind == "train":
            model = model or (f"{name}-{len(trained) + 1}" if trained else name)
            if model in trained:
                raise InputError(f"{step.label}: an earlier step trains the 'model' {model!r}")
            step.values["model"], trained[model] = model, place
        elif step.kind == "validate":
            if not (model := model or next(reversed(trained), None)):
                raise InputError(f"{step.label}: put a `train` step before it, or give a 'model'")
            step.values["model"], step.model_of = model, trained.get(model)
        try:
            if model:
                (check_model_name if step.kind == "train" else parse_reference)(model)
        except InputError as error:
            raise InputError(f"{step.label}: model: {error}") from None


def _check_validation(validation: PlannedStep, training: PlannedStep) -> None:
    values = validation.values
    if not (target := values.get("target") or training.values.get("outcome")):
        raise InputError(f"{validation.label}: its model has no 'outcome'; give one, or a 'target'")
    if values.get("by") and (values["by"] == target or values.get("by_site")):
        raise InputError(f"{validation.label}: 'by' cannot be the outcome, or go with 'by_site'")
    _hold_rows_out(validation, training)


def read_study(given: StudySource) -> StudyFile:
    """From a file, or from what a file would hold. Raises InputError naming the key and step."""
    if isinstance(given, Mapping):
        document, source = given, "the study"
    else:
        document, source = _document(Path(given)), os.fspath(given)
    if not isinstance(document, Mapping):
        raise InputError(f"{source} must have keys, such as `name: my-study` and `steps: [train]`")
    shared = _keys(document, source)
    every_key = dict.fromkeys(key for kind in KINDS.values() for key in kind.declared)
    if "model" in shared:
        raise InputError(f"{source}: give 'model' within a step, as in `validate: {{model: NAME}}`")
    for key in shared:
        _require_known(key, ["name", "steps", *every_key], "key", source)
    name, entries = shared.pop("name", None), shared.pop("steps", None)
    try:
        check_model_name(name if isinstance(name, str) else "")
    except InputError:
        raise InputError(
            f"{source}: 'name' must be up to 63 letters, digits, '.', '_' and '-'"
        ) from None
    if not isinstance(entries, list | tuple) or not 1 <= len(entries) <= MAX_STEPS:
        raise InputError(f"{source}: 'steps' must list 1 to {MAX_STEPS} of {', '.join(KINDS)}")
    steps = [_step(entry, number, shared, source) for number, entry in enumerate(entries, 1)]
    taken = {"outcome", *(key for s in steps for key in KINDS[s.kind].declared if key in s.values)}
    if unused := [key for key in shared if key not in taken]:
        raise InputError(f"{source}: none of its steps takes the key {unused[0]!r}")
    _link_models(str(name), steps)
    for step in steps:
        if step.model_of is not None:
            _check_validation(step, steps[step.model_of])
    own_terms = {key: shared.get(key) for key in ("purpose", *_WHOLE_STUDY)}
    return StudyFile(str(name), checked_options(DataTerms, own_terms, source), steps)
