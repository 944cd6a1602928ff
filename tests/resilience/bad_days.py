"""A full disk and a data source that hangs, for one running service."""

import os
import resource
from contextlib import contextmanager

import pytest

needs_prlimit = pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux")


def _limit(bytes_):
    return bytes_, resource.RLIM_INFINITY


@contextmanager
def full_disk(federation, name):
    """A limit of 0 on the size of its files stands in: the process can write no byte to any."""
    pid = federation.process(name).pid
    resource.prlimit(pid, resource.RLIMIT_FSIZE, _limit(0))
    try:
        yield
    finally:
        resource.prlimit(pid, resource.RLIMIT_FSIZE, _limit(resource.RLIM_INFINITY))


def without_room():
    """The same for a command, as its `preexec_fn`."""
    resource.setrlimit(resource.RLIMIT_FSIZE, _limit(0))


@contextmanager
def hung_source(table, *, for_ever=False):
    """The table is a pipe that nobody writes to. Afterwards it is the table again.

    Reads that began meanwhile then get an empty table, or `for_ever` nothing.
    """
    kept, pipe = table.with_suffix(".kept"), table.with_suffix(".pipe")
    os.link(table, kept)
    os.mkfifo(pipe)
    os.link(pipe, swap := table.with_suffix(".swap"))
    swap.replace(table)
    try:
        yield
    finally:
        kept.replace(table)
        if not for_ever:
            os.close(os.open(pipe, os.O_RDWR))
        pipe.unlink()
