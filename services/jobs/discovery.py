"""Finds the classes in a folder, so that a new kind of job needs no entry in a list."""

import pkgutil
from importlib import import_module
from typing import TypeVar

T = TypeVar("T")


def classes_declaring(attribute: str, package: str, base: type[T]) -> list[type[T]]:
    """The subclasses of `base` in the package's modules that set `attribute` themselves."""
    found = []
    for entry in pkgutil.iter_modules(import_module(package).__path__, f"{package}."):
        for value in vars(import_module(entry.name)).values():
            is_own_class = isinstance(value, type) and value.__module__ == entry.name
            if is_own_class and issubclass(value, base) and attribute in vars(value):
                found.append(value)
    return found
