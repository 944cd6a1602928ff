"""The public shape of a model, which follows from the schema and the training options."""

from dataclasses import dataclass
from functools import cached_property

from spn.learning.holdout import HOLDOUT_ROWS
from spn.learning.methods import METHODS, Method
from spn.learning.options import Options
from spn.limits import MAX_COMPONENTS
from spn.model.circuit import Circuit
from spn.model.rat_spn import Structure, build_circuit, mixtures
from spn.outcome.regression import Outcome

DEFAULT_COMPONENTS = 300
_FEWEST_SAMPLED, _MOST_SAMPLED, _SAMPLED_A_SITE = 2304, 16_384, 256


@dataclass(frozen=True)
class Plan:
    """What every site knows about the model before it looks at its rows."""

    sizes: tuple[int, ...]
    sites: int
    options: Options
    outcome_column: int | None = None

    @property
    def method(self) -> Method:
        return METHODS[self.options.method]

    @cached_property
    def outcome(self) -> Outcome | None:
        return None if self.outcome_column is None else Outcome(self.sizes, self.outcome_column)

    @property
    def components(self) -> int:
        """Of the mixture that the method fits, if no forest is given."""
        copies = self.outcome.classes if self.outcome else 1
        each_site = self.sites * (self.options.method == "stack" and not self.options.epsilon)
        usual = max(DEFAULT_COMPONENTS, each_site)
        return self.options.components or min(usual, MAX_COMPONENTS // copies)

    @property
    def sampled_rows(self) -> int:
        """What each site brings, whatever its size, to a step that needs rows on shares."""
        total = min(max(_SAMPLED_A_SITE * self.sites, _FEWEST_SAMPLED), _MOST_SAMPLED)
        return total // self.sites

    @property
    def holdout_rows(self) -> int:
        """The most that a site keeps back. Each submits this many, padded with empty ones."""
        return min(HOLDOUT_ROWS, _MOST_SAMPLED // self.sites)

    @property
    def forest(self) -> tuple[Structure, ...]:
        first, shapes = self.options.seed * 256, self.options.forest or ()
        return tuple(Structure(shape, first + i) for i, shape in enumerate(shapes))

    @cached_property
    def _fitted(self) -> tuple[Structure, ...]:
        """With noise, the sums of all sites are fitted at once, whatever the method."""
        return (
            mixtures(self.components, 1) if self.options.epsilon else self.method.structures(self)
        )

    @cached_property
    def base_circuit(self) -> Circuit:
        """What the method fits."""
        return build_circuit(self.sizes, self._fitted)

    @cached_property
    def structures(self) -> tuple[Structure, ...]:
        if self.outcome is None:
            return self._fitted
        if not self.base_circuit.is_flat:
            raise ValueError("an outcome needs a flat mixture; leave out the forest's deep shapes")
        if self.base_circuit.components > (most := MAX_COMPONENTS // self.outcome.classes):
            raise ValueError(
                f"each component is copied for each of the outcome's {self.outcome.classes} "
                f"values, so there can be at most {most}"
            )
        return mixtures(self.base_circuit.components * self.outcome.classes, 1)

    @cached_property
    def circuit(self) -> Circuit:
        """What is stored. Raises ValueError if the plan cannot be carried out."""
        return build_circuit(self.sizes, self.structures)
