"""The commands that start jobs, one to a module.

A module NAME.py here defines NAME: a function, or a group of subcommands. It becomes `fedspn NAME`.
"""

import pkgutil
from importlib import import_module

import typer


def add_commands(app: typer.Typer) -> None:
    for module in pkgutil.iter_modules(__path__):
        command = getattr(import_module(f"{__name__}.{module.name}"), module.name)
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=module.name)
        else:
            app.command()(command)
