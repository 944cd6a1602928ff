"""The methods of `spn.learning.methods` on shares. They open masked values only.

Each `give_*` yields all that a site shares in a stage, in the order that the holders take it.
"""

from collections.abc import Iterator
from typing import Protocol

from smpc.algebra.field import Elements
from smpc.protocols.inputs import Inputs
from smpc.session import Session
from smpc.shares import Shared
from spn.learning.local_em import SiteFit
from spn.learning.plan import Plan


class Pooling(Protocol):
    """A method that pools what the sites have fitted alone."""

    def give_leaves(self, plan: Plan, site: int, fit: SiteFit) -> Iterator[Elements]: ...

    def give_weights(self, plan: Plan, site: int, fit: SiteFit) -> Iterator[Elements]: ...

    async def pool_leaves(self, session: Session, inputs: Inputs, plan: Plan) -> Shared: ...

    async def pool_weights(self, session: Session, inputs: Inputs, plan: Plan) -> Shared: ...
