"""How the holders ask the sites for sums, and how a site answers.

A question is a public array of floats, which follows from what has been opened. The questions come
in one fixed order, and neither their number nor their sizes depend on any row.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from smpc.algebra import field
from smpc.algebra.field import Elements
from smpc.functions.range_check import bounded_total, with_rows
from smpc.protocol_version import ProtocolVersion
from smpc.protocols.inputs import InputParty, Inputs
from smpc.session import Session
from smpc.shares import Shared
from spn.encoding import Floats
from spn.limits import MAX_SITE_ROWS
from spn.summaries.grids import search_steps
from spn.summaries.site import SiteNumbers


class Answers:
    """A site's half, in one copy of the computation."""

    def __init__(self, site: SiteNumbers, protocol: ProtocolVersion) -> None:
        self._rows, self._protocol = site.rows, protocol
        self._ready = deque[Elements]()
        self._to_come = deque[Callable[[Floats], list[int]]]([lambda nothing: site.counts()])
        if site.plan.cells:
            self._to_come.extend(site.below for _ in range(search_steps(exact=site.plan.exact)))
            self._to_come.extend([site.out_of_reach, site.moments])

    def _answer(self, question: bytes) -> Elements:
        sums = self._to_come.popleft()(np.frombuffer(question, "<f8"))
        return with_rows(self._protocol, field.from_integers(sums), self._rows)

    def prepare(self, question: bytes) -> None:
        """At a site that computes: work out what `prepared` yields next."""
        self._ready.append(self._answer(question))

    def prepared(self) -> Iterator[Elements]:
        while self._ready:
            yield self._ready.popleft()

    async def give_all(self, giver: InputParty) -> None:
        """At a site that does not compute: answer each question as it comes."""
        while self._to_come:
            giver.give(self._answer(await giver.announcement()))


@dataclass(frozen=True, repr=False)
class Sites:
    """All sites, as a holder asks them. If it is a site, `inputs` reads from `own.prepared()`."""

    session: Session
    inputs: Inputs
    own: Answers | None

    async def total(self, question: Floats, shape: tuple[int, ...], per_row: int = 1) -> Shared:
        """The sum of the answers. One row adds at most `per_row` to any entry."""
        payload, size = question.astype("<f8").tobytes(), math.prod(shape)
        self.inputs.announce(payload)
        if self.own:
            self.own.prepare(payload)
        length = per_row * math.sqrt(size)
        total = await bounded_total(self.session, self.inputs, size, length, MAX_SITE_ROWS)
        return total.reshape(*shape)
