"""Gives a command the flags for options that are declared in `spn.options`."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from fedspn.base.errors import InputError
from fedspn.base.option_text import read_pairs, split_commas
from spn.options.declaration import Option, OptionGroup, options_of

Command = Callable[..., None]


def flag_for(option: Option) -> Any:
    return typer.Option(option.flag, metavar=option.metavar, help=option.help)


def _typed_as(option: Option) -> Any:
    """The type that Typer is to parse."""
    if option.from_file:
        return Path
    if option.commas or option.is_pairs:
        return list[str]
    if option.is_list:
        return list[option.item_type]  # type: ignore[name-defined]
    return option.type


def _parameter(option: Option) -> inspect.Parameter:
    return inspect.Parameter(
        option.name,
        inspect.Parameter.KEYWORD_ONLY,
        default=inspect.Parameter.empty if option.required else option.default,
        annotation=Annotated[_typed_as(option), flag_for(option)],
    )


def _for_sdk(option: Option, value: Any) -> Any:
    if option.commas:
        return [item for text in value for item in split_commas(text)]
    if option.is_pairs:
        try:
            return read_pairs(value)
        except InputError as error:
            raise InputError(f"{option.flag}: {error}") from None
    return value


def takes_options(*groups: type[OptionGroup]) -> Callable[[Command], Command]:
    """Replace a command's parameter `options` by one flag for each option of the groups.

    The command is called with `options`: a dict of those that differ from their defaults, which
    the SDK takes as keywords.
    """
    declared = options_of(*groups)

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def run(**arguments: Any) -> None:
            given = {}
            for name, option in declared.items():
                value = arguments.pop(name)
                if value != option.default:
                    given[name] = _for_sdk(option, value)
            command(**arguments, options=given)

        parameters = []
        for own in inspect.signature(command).parameters.values():
            if own.name == "options":
                parameters += [_parameter(option) for option in declared.values()]
            else:
                parameters.append(own.replace(kind=own.KEYWORD_ONLY))
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {each.name: each.annotation for each in parameters}
        return run

    return decorate
