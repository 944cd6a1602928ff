"""Advice to glibc's allocator. Other C libraries have no such calls, and get none."""

import ctypes
import gc
from contextlib import suppress

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


def reuse_large_blocks() -> None:
    """One heap for all threads, from which a query's arrays come without a page fault each."""
    with suppress(AttributeError, OSError):
        advise = ctypes.CDLL(None).mallopt
        advise(_M_ARENA_MAX, 1)
        advise(_M_MMAP_THRESHOLD, 16 << 20)
        advise(_M_TRIM_THRESHOLD, 128 << 20)


def return_memory() -> None:
    """Give freed memory back to the system. A table's arrays would otherwise stay in free lists."""
    gc.collect()
    with suppress(AttributeError, OSError):
        ctypes.CDLL(None).malloc_trim(0)
