"""The public shape of a model, which follows from the schema and the training options."""

from dataclasses import dataclass
from functools import cached_property

from spn.hazard.layout import SurvivalLayout
from spn.learning.holdout import HOLDOUT_ROWS
from spn.learning.methods import METHODS
from spn.learning.methods.interface import Method
from spn.learning.options import Options
from spn.learning.structure import slots
from spn.limits import MAX_COMPONENTS
from spn.model.circuit import Circuit, Frame
from spn.model.frame import with_frame
from spn.model.rat_spn import Structure, build_circuit, mixtures
from spn.outcome.regression import Outcome

DEFAULT_COMPONENTS, DEFAULT_SURVIVAL_COMPONENTS = 300, 60
_FEWEST_SAMPLED, _MOST_SAMPLED, _SAMPLED_PER_SITE = 2304, 16_384, 256


@dataclass(frozen=True)
class Plan:
    """What every site knows about the model before it looks at its rows."""

    sizes: tuple[int, ...]
    """The number of values in each column."""
    sites: int
    """The number of sites that contribute rows."""
    options: Options
    outcome_column: int | None = None
    survival: SurvivalLayout | None = None
    """For a model of the time to an event, which has no `outcome_column`."""

    @property
    def method(self) -> Method:
        return METHODS[self.options.method]

    @cached_property
    def outcome(self) -> Outcome | None:
        return None if self.outcome_column is None else Outcome(self.sizes, self.outcome_column)

    @property
    def copies(self) -> int:
        """How many of the stored model's components each fitted one becomes."""
        if self.survival:
            return self.survival.blocks
        return self.outcome.classes if self.outcome else 1

    @property
    def components(self) -> int:
        """The number of components that the method fits, if the options give no forest."""
        usual = DEFAULT_SURVIVAL_COMPONENTS if self.options.time else DEFAULT_COMPONENTS
        if self.options.method == "stack" and not self.options.epsilon:
            usual = max(usual, self.sites)  # each site fits at least one component
        products = slots.MOST_PRODUCTS if self.options.structure == "learned" else 0
        return self.options.components or min(usual, (MAX_COMPONENTS - products) // self.copies)

    @property
    def sampled_rows(self) -> int:
        """How many rows each site submits to a step on shares, whatever its table's size."""
        total = min(max(_SAMPLED_PER_SITE * self.sites, _FEWEST_SAMPLED), _MOST_SAMPLED)
        return total // self.sites

    @property
    def holdout_rows(self) -> int:
        """The most rows that a site holds out. Each submits this many, padded with empty rows."""
        return min(HOLDOUT_ROWS, _MOST_SAMPLED // self.sites)

    @property
    def forest(self) -> tuple[Structure, ...]:
        """The structures that the options name, each with its own seed. It may be empty."""
        first_seed = self.options.seed * 256
        shapes = self.options.forest or ()
        return tuple(Structure(shape, first_seed + i) for i, shape in enumerate(shapes))

    @cached_property
    def of_predictors(self) -> "Plan":
        """For a survival model, the plan of a plain mixture of its predictors. Else this plan."""
        if self.survival is None:
            return self
        options = self.options.model_copy(update={"components": self.components})
        return Plan(self.survival.predictor_sizes, self.sites, options)

    @cached_property
    def _base_structures(self) -> tuple[Structure, ...]:
        if self.options.epsilon:
            # Under differential privacy one mixture is fitted to the sums, whatever the method.
            return mixtures(self.components, 1)
        return self.method.structures(self)

    @cached_property
    def base_circuit(self) -> Circuit:
        """The circuit that the method fits, before any outcome's regression is folded into it."""
        return build_circuit(self.sizes, self._base_structures)

    @cached_property
    def site_frames(self) -> tuple[Frame, ...]:
        """Each of the first sites' part of the frame. Empty unless the structure is learned."""
        if self.options.structure != "learned":
            return ()
        return slots.site_frames(self.sizes, self.sites, self.components, self.copies)

    @property
    def frame(self) -> Frame | None:
        return slots.whole_frame(self.site_frames, self.copies) if self.site_frames else None

    @cached_property
    def structures(self) -> tuple[Structure, ...]:
        """The structures of the stored model.

        With an outcome, each fitted component is copied once for each of the outcome's values, or
        for each block of a survival model. A frame's products count as flat components.
        Raises ValueError if the fitted circuit is not flat, or the copies would be too many.
        """
        products = self.frame.products if self.frame else 0
        if self.outcome is None and self.survival is None:
            return self._base_structures + (mixtures(products, 1) if products else ())
        most = (MAX_COMPONENTS - products) // self.copies
        is_stacked = self.options.method == "stack" and not self.options.epsilon
        if self.survival and is_stacked and most < self.sites:
            raise ValueError(
                f"{self.survival.intervals} intervals leave room for {most} components, which is "
                "fewer than the sites; give the time column fewer bins, or use --method joint"
            )
        if not self.base_circuit.is_flat:
            raise ValueError("an outcome needs a flat mixture; leave out the forest's deep shapes")
        if self.base_circuit.components > most:
            copied = f"for each of the outcome's {self.copies} values"
            if self.survival:
                copied = f"twice for each of {self.survival.intervals} intervals"
            raise ValueError(f"each component is copied {copied}, so there can be at most {most}")
        return mixtures(self.base_circuit.components * self.copies + products, 1)

    @cached_property
    def circuit(self) -> Circuit:
        """The circuit of the stored model. Raises ValueError if the plan cannot be carried out."""
        circuit = build_circuit(self.sizes, self.structures)
        return with_frame(circuit, self.frame) if self.frame else circuit
