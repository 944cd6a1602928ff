"""Reporting data that was damaged by accident."""

from collections.abc import Sequence

from fedspn.base.errors import UnavailableError
from services.common import metrics
from services.common.logs import log


def fault(what: str, suspects: Sequence[str], computing: Sequence[str] = ()) -> UnavailableError:
    """Counts and logs the fault, and returns an error that makes callers of any release try again.

    `what` has `{0}`, `{1}` and so on for the `suspects`. If there are none, all that were
    `computing` are suspects.
    """
    if suspects:
        named = what.format(*(f"site {name}" for name in suspects))
        message = f"{named}; test the memory and the disk of {' and '.join(suspects)}"
    else:
        message = f"{what}; the cause is at one of {', '.join(computing)}"
    metrics.FAULTS.inc()
    log.error("data was damaged: %s", message)
    likeliest = suspects[0] if suspects else None
    return UnavailableError(message, party=likeliest, suspects=tuple(suspects or computing))
