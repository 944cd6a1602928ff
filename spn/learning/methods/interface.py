"""What a training method provides, and what it may read of the plan."""

from collections.abc import Sequence
from typing import Any, Protocol

from spn.encoding import Codes
from spn.hazard.layout import SurvivalLayout
from spn.learning.local_em import FitLimits
from spn.learning.options import Options
from spn.model.circuit import Circuit, Parameters
from spn.model.rat_spn import Structure


class MethodPlan(Protocol):
    """The attributes of `spn.learning.plan.Plan` that a method uses. They are described there.

    A plan asks its method for the model's structures, so a method cannot import `Plan` itself.
    """

    @property
    def sizes(self) -> tuple[int, ...]: ...

    @property
    def sites(self) -> int: ...

    @property
    def options(self) -> Options: ...

    @property
    def survival(self) -> SurvivalLayout | None: ...

    @property
    def components(self) -> int: ...

    @property
    def sampled_rows(self) -> int: ...

    @property
    def forest(self) -> tuple[Structure, ...]: ...

    @property
    def base_circuit(self) -> Circuit: ...


class Method(Protocol):
    """A training method: a module with these three functions."""

    def structures(self, plan: MethodPlan) -> tuple[Structure, ...]:
        """Return the structures that the method fits.

        Raises ValueError if the options do not suit the method. It must not read
        `plan.base_circuit`, which is built from its result.
        """

    def fit(self, plan: MethodPlan, site: int, codes: Codes, terms: FitLimits) -> Any:
        """Do one site's local work on its rows, `codes`, of which there must be at least four.

        Returns a dataclass of arrays and numbers, all private to the site.
        """

    def pool(self, plan: MethodPlan, fits: Sequence[Any]) -> Parameters:
        """Combine every site's result of `fit` into the parameters of `plan.base_circuit`."""
