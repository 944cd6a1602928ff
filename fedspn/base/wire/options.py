"""A job's options between a caller's values, the message `TrainingOptions`, and words for people.

That one message carries the options of every kind of job.
"""

import pkgutil
from collections.abc import Mapping
from functools import cache
from importlib import import_module
from typing import Any, TypeVar, cast

from google.protobuf.json_format import MessageToDict, ParseDict

import spn.options
from fedspn.base.files import parse
from fedspn.base.job_terms import TabulateTerms, TrainTerms
from fedspn.base.wire.refreshes import versions_text
from fedspn.base.wire.studies import step_requests
from fedspn.v1.job_pb2 import JOB_KIND_RESHARE, JOB_KIND_STRICT_RESHARE, JobKind, JobRequest
from fedspn.v1.model_pb2 import TrainingOptions
from spn.options.common import DEFAULT_DELTA
from spn.options.declaration import Option, OptionGroup, options_of
from spn.options.validation import Validated, validating_model
from spn.schema import number_text, value_text

Group = TypeVar("Group", bound=OptionGroup)
_TERMS = {
    name: options_of(TrainTerms, TabulateTerms)[name]
    for name in ("sites", "dataset", "by", "queriers")
}
_ALWAYS_SENT = ("method", "weighting", "seed")
"""Every release sends these with their defaults. Never add one: older services would refuse it."""


def _normalised(option: Option, value: Any) -> Any:
    """A caller may give one item for a list, and a column's value as a number or a boolean."""
    if option.is_list and isinstance(value, str | int | float):
        return (value,)
    if option.is_pairs and isinstance(value, Mapping):
        return {column: value_text(each) for column, each in value.items()}
    if option.refers_to == "value" and not option.is_list:
        return value_text(value)
    return value


def checked_options(group: type[Group], values: Mapping[str, Any], source: str) -> Group:
    """Validate a caller's values. None means not given. Keys that `group` lacks are passed over.

    Raises InputError, whose message starts with `source`.
    """
    given = {
        name: _normalised(option, values[name])
        for name, option in options_of(group).items()
        if values.get(name) is not None
    }
    return cast(Group, parse(validating_model(group), given, source))


def options_message(options: OptionGroup) -> TrainingOptions:
    """Defaults are left out, so that a service which lacks an option runs a job without it."""
    assert isinstance(options, Validated)
    fields = options.model_dump(mode="json", exclude_defaults=True)
    for name in type(options).model_fields:
        if name in _ALWAYS_SENT:
            fields[name] = getattr(options, name)
    return ParseDict(fields, TrainingOptions())


def sent_options(message: TrainingOptions) -> dict[str, Any]:
    """The fields that are set, as JSON values. They are not validated."""
    return MessageToDict(message, preserving_proto_field_name=True)


def read_options(group: type[Group], message: TrainingOptions) -> Group:
    """Validate a request's options. Raises InputError if it has any that `group` lacks."""
    return cast(Group, parse(validating_model(group), sent_options(message), "the job's options"))


def read_part(group: type[Group], message: TrainingOptions) -> Group:
    """Validate only the options of `group`, such as `PrivacyOptions`, of a job of any kind."""
    return checked_options(group, sent_options(message), "the job's options")


@cache
def all_options() -> dict[str, Option]:
    """The options of every kind of job, by name."""
    groups = []
    for entry in pkgutil.iter_modules(spn.options.__path__):
        for value in vars(import_module(f"spn.options.{entry.name}")).values():
            is_group = isinstance(value, type) and issubclass(value, OptionGroup)
            if is_group and not issubclass(value, Validated):
                groups.append(value)
    return options_of(*groups)


def option_text(value: Any) -> str:
    """An option's JSON value, for people."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return number_text(value)
    if isinstance(value, Mapping):
        return ", ".join(f"{key} = {option_text(each)}" for key, each in sorted(value.items()))
    if isinstance(value, list | tuple):
        items = [option_text(each) for each in value]
        return ("; " if any("," in item for item in items) else ", ").join(items)
    return str(value)


def describe_options(message: TrainingOptions) -> dict[str, str]:
    """Every option that a request sets, in words: `{"Outcome": "dead", "Epsilon": "0.5"}`.

    It goes by the message, so that no option can be hidden from an approver. Defaults that are
    sent with every request are left out, and the delta that goes with an epsilon is spelled out.
    """
    sent, declared = sent_options(message), all_options()
    if "epsilon" in sent:
        sent = {"epsilon": sent["epsilon"], "delta": DEFAULT_DELTA} | sent
    lines = {}
    for name, value in sent.items():
        option = declared.get(name)
        if option is None:
            lines[name] = option_text(value)
        elif not (name in _ALWAYS_SENT and value == option.default):
            lines[option.label] = option_text(value)
    return lines


def _describe_study(study: JobRequest) -> dict[str, str]:
    lines = {"Study": study.study.name}
    for number, step in enumerate(step_requests(study), 1):
        terms = [f"{key}: {text}" for key, text in describe_request(step).items() if key != "Study"]
        kind = JobKind.Name(step.kind).rpartition("_")[2].capitalize()
        lines[f"Step {number}"] = f"{kind}. {'. '.join(terms)}"
    return lines


def describe_request(request: JobRequest) -> dict[str, str]:
    """What a job was asked to do, in words: its terms, and then its options."""
    if request.HasField("study"):
        return _describe_study(request)
    lines = {}
    if request.HasField("step_of"):
        lines["Study"] = f"{request.step_of.name}, step {request.step_of.number}"
    for name, term in _TERMS.items():
        value = getattr(request, name)
        if value:
            lines[term.label] = option_text(list(value) if term.is_list else value)
    lines |= describe_options(request.options)
    if request.versions:
        return {"Versions": versions_text(request.versions)} | lines
    if request.kind in (JOB_KIND_RESHARE, JOB_KIND_STRICT_RESHARE):  # they read no data
        return lines
    lines.setdefault("Epsilon", "none, so no noise is added")
    return {"Sites": "all that offered data"} | lines
