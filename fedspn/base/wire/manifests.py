"""Between the messages that describe a model and the objects that compute with it."""

import hashlib
import json
import re
import secrets
from collections.abc import Sequence
from fnmatch import fnmatchcase
from functools import lru_cache
from typing import Any

import numpy as np
from google.protobuf.json_format import MessageToDict
from google.protobuf.message import Message

from fedspn.base.errors import InputError
from fedspn.base.events import Event
from fedspn.base.files import parse
from fedspn.base.schemas.lookup import column_position
from fedspn.base.survival.request import follow_up_spec
from fedspn.base.wire.options import options_message
from fedspn.v1 import job_pb2, model_pb2
from spn.dp.statistics import CrossTabulation
from spn.hazard.layout import SurvivalLayout
from spn.learning.options import Options
from spn.learning.plan import Plan
from spn.model.circuit import Circuit, Frame
from spn.model.frame import with_frame
from spn.model.rat_spn import RatShape, Structure, build_circuit
from spn.options.common import PrivacyOptions, TimeOptions
from spn.schema import Schema

MODEL_NAME = r"[A-Za-z0-9][A-Za-z0-9_.-]{0,62}"
MOST_WORDS = 1000
"""Characters of a purpose or a reason."""
MOST_EPSILON = 70283.05093360283 / 2
"""The noise is found by a search up to a rho of twice epsilon. At any delta, OpenDP overflows on a
rho above the number here."""
_MOST_COUNTS = 100_000


def new_id() -> str:
    return secrets.token_hex(16)


def check_id(text: str) -> str:
    if not re.fullmatch(r"[0-9a-f]{32}", text):
        raise InputError("an id must be 32 hex digits")
    return text


def check_model_name(name: str) -> str:
    if not re.fullmatch(MODEL_NAME, name):
        raise InputError(
            f"{name[:80]!r} cannot name a model: use up to 63 letters, digits, '.', '_' and '-'"
        )
    return name


def parse_reference(reference: str) -> model_pb2.ModelVersion:
    """NAME or NAME@VERSION."""
    name, at, version = reference.partition("@")
    if at and not re.fullmatch(r"[1-9][0-9]{0,8}", version):
        raise InputError(f"the version in {reference!r} must be a number from 1 up")
    return model_pb2.ModelVersion(name=check_model_name(name), version=int(version or 0))


def reference_text(model: model_pb2.ModelVersion | model_pb2.Manifest) -> str:
    return f"{model.name}@{model.version}" if model.version else model.name


def digest(message: Message) -> bytes:
    return hashlib.sha256(message.SerializeToString(deterministic=True)).digest()


def _plain(message: Message) -> dict[str, Any]:
    return MessageToDict(message, preserving_proto_field_name=True)


def options_from(message: model_pb2.TrainingOptions) -> Options:
    return parse(Options, _plain(message), "training options")


def training_kind(request: job_pb2.JobRequest) -> job_pb2.JobKind.ValueType:
    if request.options.epsilon:
        return job_pb2.JOB_KIND_PRIVATE_TRAIN
    options = request.options
    strict = (
        options.outcome or options.where or options.columns or request.sites or request.queriers
    )
    if strict or options.structure or request.HasField("step_of"):
        return job_pb2.JOB_KIND_STRICT_TRAIN
    return job_pb2.JOB_KIND_TRAIN


def check_words(text: str, what: str) -> str:
    if len(text) > MOST_WORDS:
        raise InputError(f"a {what} has at most {MOST_WORDS:,} characters")
    return text


def check_terms(request: job_pb2.JobRequest) -> None:
    check_words(request.purpose, "purpose")
    if len(request.queriers) > 100:
        raise InputError("give at most 100 patterns for who may query")
    for pattern in request.queriers:
        if not pattern.isprintable() or len(pattern) > 130 or not {"/", "*"} & set(pattern):
            raise InputError(
                f"{pattern[:60]!r} matches nobody: give MEMBER/NAME, with * as a wildcard"
            )


def check_queriers(patterns: Sequence[str], members: Sequence[str]) -> None:
    """Refuse patterns that would leave a model which no client of today's members can query."""

    def could_match(pattern: str) -> bool:
        member, slash, name = pattern.partition("/")
        if not slash:  # its wildcard may stand for the slash and the name
            member = pattern.partition("*")[0] + "*"
        return "/" not in name and any(fnmatchcase(each, member) for each in members)

    if patterns and not any(map(could_match, patterns)):
        raise InputError(
            f"nobody could query the model: {patterns[0][:60]!r} in --queriers matches no client "
            f"of a member; the members include {', '.join(members[:10])}"
        )


def record_options(manifest: model_pb2.Manifest, options: model_pb2.TrainingOptions) -> None:
    manifest.options.CopyFrom(options)
    if options.method not in ("", "stack", "average"):
        manifest.method = options.method
        manifest.options.ClearField("method")


def recorded_options(manifest: model_pb2.Manifest) -> dict[str, Any]:
    """Not checked, so that a model of a method that is newer than this release can be listed."""
    defaults = _plain(options_message(Options()))
    given: dict[str, Any] = _plain(manifest.options) | (
        {"method": manifest.method} if manifest.method else {}
    )
    if "forest" in given:
        given["forest"] = [RatShape(**shape).model_dump() for shape in given["forest"]]
    merged = defaults | given
    return {key: merged[key] for key in Options.model_fields if key in merged}


def structure_message(structure: Structure) -> model_pb2.Structure:
    shape = model_pb2.Shape(**structure.shape.model_dump())
    return model_pb2.Structure(shape=shape, seed=structure.seed)


@lru_cache(maxsize=16)
def schema_from(schema_json: str) -> Schema:
    try:
        document = json.loads(schema_json)
    except (ValueError, RecursionError):
        raise InputError("the schema is not valid JSON") from None
    return parse(Schema, document, "schema")


def circuit_of(manifest: model_pb2.Manifest) -> Circuit:
    structures = [
        Structure(parse(RatShape, _plain(entry.shape), "shape"), entry.seed)
        for entry in manifest.structures
    ]
    frame = None
    if manifest.HasField("frame"):
        frame = Frame(manifest.frame.sums, manifest.frame.width, manifest.frame.products)
    return _circuit(schema_from(manifest.schema_json).sizes, tuple(structures), frame)


@lru_cache(maxsize=8)
def _circuit(
    sizes: tuple[int, ...], structures: tuple[Structure, ...], frame: Frame | None
) -> Circuit:
    circuit = build_circuit(sizes, structures)
    return with_frame(circuit, frame) if frame else circuit


def check_epsilon(options: PrivacyOptions) -> None:
    """For a new job. The option itself allows more, so that every stored job can be read."""
    if options.epsilon is not None and options.epsilon > MOST_EPSILON:
        raise InputError(
            f"no noise can be worked out for an epsilon of {options.epsilon:,.10g}; "
            f"give at most {int(MOST_EPSILON):,} (1 is usual)"
        )


def survival_layout(
    schema: Schema, options: TimeOptions | model_pb2.TrainingOptions
) -> SurvivalLayout | None:
    """None for options without a time. Raises InputError if they do not fit the schema."""
    if not options.time:
        return None
    spec = follow_up_spec(schema, options)
    try:
        return SurvivalLayout(
            schema.sizes, spec.time, spec.outcome, spec.entry, spec.event, spec.edges
        )
    except ValueError as error:
        raise InputError(str(error)) from None


def layout_of(manifest: model_pb2.Manifest) -> SurvivalLayout | None:
    """None unless it is a survival model."""
    return survival_layout(schema_from(manifest.schema_json), manifest.options)


def checked_plan(schema: Schema, sites: int, options: Options) -> Plan:
    """A plan whose model is within the limits, and whose outcome and event are in the schema."""
    check_epsilon(options)
    outcome = (
        None if options.outcome is None else column_position(schema, options.outcome, "the schema")
    )
    if options.outcome is not None:
        Event.of(schema, options.outcome, options.event)
    layout = survival_layout(schema, options)
    plan = Plan(schema.sizes, sites, options, None if layout else outcome, layout)
    try:
        _ = plan.circuit
    except ValueError as error:
        raise InputError(str(error)) from None
    return plan


def checked_table(schema: Schema, by: str) -> CrossTabulation:
    """What tabulating counts, if that is within the limits."""
    table = CrossTabulation(
        np.array(schema.sizes), column_position(schema, by, "the schema") if by else -1
    )
    if not len(table.columns):
        raise InputError(f"there is no column to count besides {by!r}")
    if table.size > _MOST_COUNTS:
        raise InputError(f"that makes {table.size:,} counts, and the limit is {_MOST_COUNTS:,}")
    return table


def export_objection(manifest: model_pb2.Manifest) -> str | None:
    name = reference_text(manifest)
    if not manifest.HasField("privacy"):
        return f"{name} was trained without noise, so it is never exported; train with --epsilon"
    return (
        None if manifest.privacy.exportable else f"the policy of a site of {name} forbids exports"
    )


def points_of(sharing: model_pb2.Sharing) -> dict[str, int]:
    return {holder: place + 1 for place, holder in enumerate(sharing.holders)}
