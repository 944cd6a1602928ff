"""Keeps the garbage collector away from modules, which are many objects and never garbage."""

import gc

_USUAL = gc.get_threshold()
_OBJECTS_WHILE_LOADING = 200_000


def start_loading() -> None:
    """Collect seldom, as a process that is importing has nothing to free."""
    gc.set_threshold(_OBJECTS_WHILE_LOADING)


def finish_loading() -> None:
    """Collect as usual from now on, but only among new objects."""
    gc.freeze()
    gc.set_threshold(*_USUAL)
