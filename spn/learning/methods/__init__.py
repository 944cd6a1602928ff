"""The training methods, in plain floats.

`fit` is what a site does with its own rows. `pool` is the float twin of what the holders then do
on shares. It is the reference for tests and quality sweeps, and gives no privacy.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Protocol

from spn.encoding import Codes
from spn.learning.local_em import FitLimits
from spn.learning.methods import average, joint, stack
from spn.model.circuit import Parameters
from spn.model.rat_spn import Structure

if TYPE_CHECKING:
    from spn.learning.plan import Plan


class Method(Protocol):
    def structures(self, plan: Plan) -> tuple[Structure, ...]:
        """Raises ValueError if the options do not suit the method."""

    def fit(self, plan: Plan, site: int, codes: Codes, terms: FitLimits) -> Any:
        """A dataclass of arrays and numbers, all private to the site. It takes four rows."""

    def pool(self, plan: Plan, fits: Sequence[Any]) -> Parameters: ...


METHODS: dict[str, Method] = {"stack": stack, "average": average, "joint": joint}
