"""The public interface as a set of facts, each of which a later release must keep true.

At a release, add its facts and protos: `python -m tests.interface.surface VERSION`.
Never change or remove an earlier release's files.
"""

import dataclasses
import inspect
import json
import re
import subprocess
import sys
import typing
from pathlib import Path

import prometheus_client
import pydantic
import typer
import yaml

import fedspn
from fedspn.base.profile import Profile
from services.cli.main import app
from services.common import metrics  # noqa: F401 (fills the registry)
from services.coordinator.config import CoordinatorConfig
from services.gateway.config import GatewayConfig
from services.party.config import PartyConfig
from services.relay.config import RelayConfig

ROOT = Path(__file__).parents[2]
RELEASED = Path(__file__).with_name("released")
BUF = Path(sys.executable).with_name("buf")


def broken(pinned, current):
    """The pinned facts that no longer hold. Requiring less breaks nothing."""
    required = dict(fact.split(" requires ") for fact in current if " requires " in fact)

    def is_relaxed(fact):
        name, _, before = fact.partition(" requires ")
        now = required.get(name) if before else None
        return now is not None and {*re.findall(r"[\w-]+", now)} <= {*re.findall(r"[\w-]+", before)}

    return sorted(fact for fact in pinned - current if not is_relaxed(fact))


def signature_facts(name, function):
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    required = [p.name for p in parameters if p.default is p.empty and "VAR" not in p.kind.name]
    yield f"{name} requires ({', '.join(required)})"
    if inspect.iscoroutinefunction(function):
        yield f"{name} is awaited"
    for place, parameter in enumerate(parameters):
        default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
        yield f"{name} takes {parameter.name}{default}"
        if parameter.kind is not parameter.KEYWORD_ONLY:
            yield f"{name} takes {parameter.name} at {place}"


def sdk_facts(package):
    for name in package.__all__:
        value, name = getattr(package, name), f"sdk {name}"
        yield name
        if not inspect.isclass(value):
            yield from signature_facts(name, value)
        elif issubclass(value, BaseException):
            yield from (f"{name} is a {base.__name__}" for base in value.__mro__[1:-2])
        else:
            if dataclasses.is_dataclass(value):
                yield from signature_facts(name, value)
            for key, member in inspect.getmembers(value):
                if not key.startswith("_") or key.endswith(("enter__", "exit__")):
                    yield f"{name}.{key}"
                    if inspect.isroutine(member):
                        yield from signature_facts(f"{name}.{key}", member)


def command_facts(command, name="command fedspn"):
    yield f"{name} requires ({', '.join(p.opts[0] for p in command.params if p.required)})"
    for place, parameter in enumerate(p for p in command.params if p.opts[0][0] != "-"):
        yield f"{name} takes {parameter.name} at {place}"
    for parameter in command.params:
        for flag in (*parameter.opts, *parameter.secondary_opts):
            yield f"{name} {flag}"
            yield from setting_facts(parameter.type_descriptor.annotation, f"{name} {flag}")
    for key, child in getattr(command, "commands", {}).items():
        yield from command_facts(child, f"{name} {key}")


def setting_facts(annotation, name):
    if typing.get_origin(annotation) is typing.Literal:
        yield from (f"{name} may be {value}" for value in typing.get_args(annotation))
    elif inspect.isclass(annotation) and issubclass(annotation, pydantic.BaseModel):
        fields = {field.alias or key: field for key, field in annotation.model_fields.items()}
        yield f"{name} requires ({', '.join(k for k, f in fields.items() if f.is_required())})"
        for key, field in fields.items():
            plain = isinstance(field.default, str | int | float | tuple)
            yield f"{name}.{key}" + (f"={field.default!r}" if plain else "")
            yield from setting_facts(field.annotation, f"{name}.{key}")
    else:
        for inner in typing.get_args(annotation):
            yield from setting_facts(inner, name)


def value_facts(values, name):
    for key, value in values.items() if isinstance(values, dict) else ():
        yield f"{name}.{key}"
        yield from value_facts(value, f"{name}.{key}")


def value_schema_facts(schema, name):
    if isinstance(schema, dict):
        yield from (f"{name} may be {value}" for value in schema.get("enum", ()))
        yield from value_schema_facts(schema.get("additionalProperties"), f"{name}.*")
        for key, inner in schema.get("properties", {}).items():
            yield f"{name}.{key}"
            yield from value_schema_facts(inner, f"{name}.{key}")


def chart_facts(chart):
    name = f"chart {chart.name}"
    yield from value_facts(yaml.safe_load((chart / "values.yaml").read_text()), name)
    yield from value_schema_facts(json.loads((chart / "values.schema.json").read_text()), name)


def metric_facts(registry):
    for metric in registry._collector_to_names:
        yield f"metric {metric._name} is a {metric._type} by ({', '.join(metric._labelnames)})"


def facts():
    settings = (PartyConfig, CoordinatorConfig, GatewayConfig, RelayConfig, Profile)
    return {
        *sdk_facts(fedspn),
        *command_facts(typer.main.get_command(app)),
        *(fact for model in settings for fact in setting_facts(model, f"setting {model.__name__}")),
        *(fact for chart in (ROOT / "helm").glob("fedspn-*") for fact in chart_facts(chart)),
        *metric_facts(prometheus_client.REGISTRY),
    }


if __name__ == "__main__":
    with (RELEASED / f"{sys.argv[1]}.txt").open("x") as file:
        file.writelines(f"{fact}\n" for fact in sorted(facts()))
    image = RELEASED / f"{sys.argv[1]}.binpb"
    subprocess.run(
        [BUF, "build", ROOT / "protos", "--exclude-source-info", "-o", image], check=True
    )
