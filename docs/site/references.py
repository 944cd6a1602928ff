"""Writes the SDK, command and settings references as Markdown, from the code."""

import inspect
import json
from collections.abc import Iterator
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

import typer
from pydantic import BaseModel
from pydantic.fields import FieldInfo
from pydantic_core import to_jsonable_python
from sphinx.pycode import ModuleAnalyzer

import fedspn
import fedspn.sklearn
from fedspn.base.profile import Profile
from services.cli.main import app
from services.coordinator.config import CoordinatorConfig
from services.gateway.config import GatewayConfig
from services.party.config import PartyConfig
from services.relay.config import RelayConfig

_SETTINGS_FILES: dict[str, type[BaseModel]] = {
    "Party": PartyConfig,
    "Coordinator": CoordinatorConfig,
    "Gateway": GatewayConfig,
    "Relay": RelayConfig,
    "Client profile": Profile,
}
_TYPE_NAMES = {str: "text", int: "integer", float: "number", bool: "boolean", Path: "path"}
_BOUNDS = {"ge": "at least", "gt": "above", "le": "at most", "lt": "below"}


def _autodoc(module: str, name: str, value: Any) -> str:
    directive = f".. autofunction:: {module}.{name}"
    if inspect.isclass(value):
        options = [":members:", ":undoc-members:"]
        if issubclass(value, BaseException):
            options = [":show-inheritance:", ":members:"]
        directive = "\n   ".join([f".. autoclass:: {module}.{name}", *options])
    return f"```{{eval-rst}}\n{directive}\n```"


def sdk() -> str:
    public = {name: getattr(fedspn, name) for name in fedspn.__all__}
    errors = [n for n, v in public.items() if inspect.isclass(v) and issubclass(v, BaseException)]
    calls = ["Client", "Model", "load", "AsyncClient", "AsyncModel"]
    sections = {
        "Clients and models": calls,
        "Results": [name for name in public if name not in calls + errors],
        "Errors and warnings": errors,
    }
    blocks = []
    for title, names in sections.items():
        blocks += [f"## {title}", *(_autodoc("fedspn", name, public[name]) for name in names)]
    blocks += [
        "## scikit-learn",
        "```{eval-rst}\n.. automodule:: fedspn.sklearn\n   :members:\n```",
    ]
    return "\n\n".join(blocks)


def _command_blocks(command: Any, name: str, parent: Any = None) -> Iterator[str]:
    """Each command's `--help`, exactly as a terminal of 100 columns shows it."""
    context = command.context_class(command, info_name=name, parent=parent, terminal_width=100)
    depth = max(2, len(context.command_path.split()))
    yield f"{'#' * depth} {context.command_path}"
    yield f"```text\n{command.get_help(context)}\n```"
    for child_name, child in getattr(command, "commands", {}).items():
        if not child.hidden:
            yield from _command_blocks(child, child_name, context)


def commands() -> str:
    return "\n\n".join(_command_blocks(typer.main.get_command(app), "fedspn"))


def _alternatives(annotation: Any) -> list[Any]:
    """The types that a setting may have, other than None."""
    if get_origin(annotation) is Annotated:
        return _alternatives(get_args(annotation)[0])
    if get_origin(annotation) in (Union, UnionType):
        return [each for arg in get_args(annotation) for each in _alternatives(arg)]
    return [] if annotation is NoneType else [annotation]


def _is_section(annotation: Any) -> bool:
    return inspect.isclass(annotation) and issubclass(annotation, BaseModel)


def _type_name(annotation: Any) -> str:
    names = []
    for each in _alternatives(annotation):
        if get_origin(each) is Literal:
            names += [f"`{value}`" for value in get_args(each)]
        elif get_origin(each) in (tuple, list, frozenset):
            names.append(f"list of {_type_name(get_args(each)[0])}")
        elif get_origin(each) is dict or _is_section(each):
            names.append("mapping")
        else:
            names.append(_TYPE_NAMES.get(each) or each.__name__)
    return " or ".join(names)


def _allowed_values(field: FieldInfo) -> str:
    bounds = [
        f"{words} {getattr(constraint, bound)}"
        for constraint in field.metadata
        for bound, words in _BOUNDS.items()
        if hasattr(constraint, bound)
    ]
    return ", ".join([_type_name(field.annotation), *bounds])


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "Required."
    value = field.get_default(call_default_factory=True)
    if value is None or isinstance(value, BaseModel):
        return "Optional."
    return f"Default: `{json.dumps(to_jsonable_python(value))}`."


def _attribute_docstring(model: type[BaseModel], name: str) -> str:
    for owner in filter(_is_section, model.__mro__):
        docstrings = ModuleAnalyzer.for_module(owner.__module__).find_attr_docs()
        if lines := docstrings.get((owner.__qualname__, name)):
            return " ".join(lines)
    return ""


def _setting_items(model: type[BaseModel], prefix: str = "") -> Iterator[str]:
    for name, field in model.model_fields.items():
        key = prefix + (field.alias or name)
        meaning = field.description or _attribute_docstring(model, name)
        yield f"- **`{key}`** ({_allowed_values(field)}). {meaning} {_default(field)}"
        for each in _alternatives(field.annotation):
            if _is_section(each):
                yield from _setting_items(each, f"{key}.")
            elif get_origin(each) is dict and _is_section(get_args(each)[1]):
                yield from _setting_items(get_args(each)[1], f"{key}.NAME.")


def settings() -> str:
    blocks = []
    for title, model in _SETTINGS_FILES.items():
        blocks += [f"## {title}", "\n".join(_setting_items(model))]
    return "\n\n".join(blocks)


GENERATORS = {"sdk": sdk, "commands": commands, "settings": settings}
