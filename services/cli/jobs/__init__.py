"""The commands that start jobs, one to a module.

A module NAME.py here defines NAME: a function, or a group of subcommands. It becomes `fedspn NAME`.
"""

import pkgutil


def places() -> dict[str, str]:
    """Return where each command is, as a dotted name within `services.cli`."""
    names = (module.name for module in pkgutil.iter_modules(__path__))
    return {name: f"jobs.{name}.{name}" for name in names}
