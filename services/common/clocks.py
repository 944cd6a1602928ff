"""Whose clock is wrong, when a site finds a client's request too old or from the future."""

import time

from fedspn.base.errors import FedSpnError, RefusedError, UnavailableError

_SIGNS = "too old or from the future", "check the client's clock"
"""Of this release's refusals, and of earlier ones'."""
_AGREEING_SECONDS = 120


def stale_request(created_at: int, now: float) -> RefusedError:
    """A site sees two clocks, and so cannot tell which is wrong."""
    side = "behind" if created_at < now else "ahead of"
    return RefusedError(
        f"the request is too old or from the future: the client's clock is "
        f"{abs(created_at - now):.0f} s {side} this site's; use NTP at both"
    )


def blaming_clock(error: FedSpnError, party: str, created_at: int) -> FedSpnError:
    """A gateway has a third clock. If that agrees with the client's, other holders may answer."""
    stale = isinstance(error, RefusedError) and any(sign in str(error) for sign in _SIGNS)
    if not stale or abs(created_at - time.time()) > _AGREEING_SECONDS:
        return error
    return UnavailableError(
        f"the clock of site {party} is wrong by minutes or more, as the client's and the "
        "gateway's agree; that site must use NTP",
        party=party,
    )
