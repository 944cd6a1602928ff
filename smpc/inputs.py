"""The sites' private arrays, as the holders of a run receive them.

A protocol comes in two halves: a generator of all that a site gives, and the holders' program,
which asks for the same arrays in the same order. Their shapes are public. One round for each.
"""

from collections.abc import Iterable, Sequence

from smpc.dealing import share_each, share_sum
from smpc.field import Elements, Shape
from smpc.session import Session
from smpc.shares import Shared


class Inputs:
    def __init__(self, session: Session, own: Iterable[Elements]) -> None:
        self._session, self._own = session, iter(own)
        self.sites = len(session.everyone)

    async def ragged(self, shapes: Sequence[Shape]) -> list[Shared]:
        """The next array of each site, which has that site's shape."""
        return await share_each(self._session, next(self._own), shapes)

    async def each(self, *shape: int) -> Shared:
        """The next array of each site, stacked."""
        return Shared.stack(await self.ragged([shape] * self.sites))

    async def total(self, *shape: int) -> Shared:
        """The sum of the sites' next arrays."""
        return await share_sum(self._session, next(self._own), shape)
